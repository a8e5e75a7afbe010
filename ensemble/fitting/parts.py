"""Split a study into fits that do not depend on each other."""

from dataclasses import dataclass

from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target, rows_of
from ensemble.study.definition import Definition


@dataclass(frozen=True)
class Part:
    """A fit that depends on no other: a whole study's, or one region's."""

    study: Definition
    sites: Sites


def _check_names(study: Definition) -> None:
    """Refuse parameters or observations whose names would clash in a fit's tree on some file system.

    A run keeps them apart, so only a fit refuses them.
    """
    spec, sampler = study.spec, study.sampler
    uncertain = [name for name in sampler.names if sampler.dependencies([name]) & set(sampler.priors)]
    dimensions = [
        f"{name}_knot" if prior.is_walk else "weekday" for name, prior in sampler.priors.items() if sampler.parts(name)
    ]
    if spec.regions:
        dimensions.append("region")
    observed = [name for name, observation in spec.observations.items() if observation.data]
    labels = [f"{name}_{key}" for name in observed for key in ("row", "day", "date", "trials", "group", "region")]
    for section, names, reserved in (("parameters", uncertain, dimensions), ("observations", observed, labels)):
        taken = {name.casefold(): name for name in ("chain", "draw", *reserved)}
        for name in names:
            if name.casefold() in taken:
                cause = f"would share its place in a fit with {taken[name.casefold()]!r}"
                raise study.error(f"{section}.{name}: {cause}; choose another name")
            taken[name.casefold()] = name


def parts_of(study: Definition) -> list[Part]:
    """Return a part for each region with data if the regions share nothing, and otherwise one for all."""
    whole = Target(study)
    _check_names(study)
    if len(study.spec.regions) < 2 or whole.couplings or whole.shared:
        parts = [Part(study, Sites(whole))]
    else:
        regions = study.of_regions(study.spec.regions)
        parts = [Part(region, Sites(Target(region))) for region in regions if rows_of(region.spec, held_out=False)]
    for part in parts:
        part.sites.check_size()
    return parts


def description(parts: list[Part]) -> str:
    """Say how many numbers are fitted, and how."""
    sites = parts[0].sites
    numbers = f"{sites.target.size:,} numbers"
    if len(parts) > 1:
        return f"{numbers} in each of {len(parts):,} regions"
    if sites.is_pooled:
        return f"{numbers}, of which {sites.count:,} regions share {sites.shared.stop}"
    return numbers
