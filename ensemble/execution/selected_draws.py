"""A study that runs on the draws of another run's members, which are usually a selection."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ensemble.errors import listed, warn
from ensemble.store.metadata import study_from
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import Sampler


def _columns(sampler: Sampler, members: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each uncertain number of some members, before any scenario changes it: its parameter, label and values."""
    distinct, position = np.unique(members, return_inverse=True)
    draws = sampler.draws_of(distinct)
    for name in sampler.uncertain:
        values = np.broadcast_to(draws[name], (len(distinct), *draws[name].shape[1:]))[position]
        labels = sampler.element_labels(name) if name in sampler.priors else {name: (0,) * (values.ndim - 1)}
        for label, index in labels.items():
            yield name, label, np.moveaxis(values, 0, -1)[index]


def with_members_draws(study: Definition, results: xr.Dataset) -> Definition:
    """Return the study with the draws of some results' members as its design. Its other priors are drawn anew."""
    earlier, design = study_from(results.attrs, "the Dataset"), study.spec.design
    members = np.atleast_1d(results["member"].values)
    if "run" not in results.attrs:
        raise study.error("draws: these members are of no design; give results from ensemble.run or ensemble.open")
    if design.method not in ("sobol", "lhs", "random") and design != earlier.spec.design:
        raise study.error(f"design.method: {design.method} does not go with the draws of a run; remove it")
    if earlier.spec.time.start != study.spec.time.start:
        raise study.error(
            f"time.start: the run's is {earlier.spec.time.start}, and its days count from there; use the same"
        )
    columns, unused = {}, set()
    for name, label, values in _columns(earlier.sampler, members):
        is_whole = label == name and name in study.sampler.names and not study.sampler.parts(name)
        if label in study.sampler.part_labels or (
            is_whole and (name in study.sampler.uncertain or name not in study.spec.parameters)
        ):
            columns[label] = values.tolist()
        else:
            unused.add(name)
    if not columns:
        raise study.error(
            "parameters: none is uncertain both here and in the run whose draws are given; give them priors"
        )
    if unused:
        warn(
            f"the study has no prior like that of {listed(sorted(unused))} in the run, so those draws are not all used"
        )
    on_draws = study.replace(design={"method": "table", "seed": design.seed, "draws": columns})
    return replace(on_draws, origin=study.origin)
