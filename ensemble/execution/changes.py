"""Whether a study may go on in a store that another, or an earlier form of itself, began."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.errors import InputError, brief, listed
from ensemble.store.layout import Layout, first_draws
from ensemble.study.designs import EXTENDABLE
from ensemble.study.study import Study, to_json

_ELSEWHERE = "choose another path, or pass --overwrite to discard it"


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        if set(old) == set(new) and list(old) != list(new):
            yield f"{key} (their order)"
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        if old is None or new is None:
            yield f"{key} ({'added' if old is None else 'removed'})"
        else:
            yield (
                key
                if isinstance(old, list | dict) or isinstance(new, list | dict)
                else f"{key} (from {brief(old)} to {brief(new)})"
            )


def continued(layout: Layout, study: Study, name: str) -> Layout:
    """The stored layout, extended if the study has more members. Any other change is refused."""
    old, new, design = json.loads(to_json(layout.study)), json.loads(to_json(study)), study._spec.design
    size_key = str(design.size_key)
    for sections in (old, new) if design.method != "table" else ():
        sections["design"].pop(size_key, None)
    if changes := list(_differences(old, new, "")):
        raise InputError(f"{name}: holds another study, which differs in {listed(changes, 6)}; {_ELSEWHERE}")
    sizes = f"holds {layout.study.members:,} members, and design.{size_key} now gives {study.members:,}"
    if study.members < layout.study.members:
        raise InputError(f"{name}: {sizes}; a store cannot shrink, so {_ELSEWHERE}")
    if study.members > layout.study.members and design.method not in EXTENDABLE:
        raise InputError(
            f"{name}: {sizes}; {design.method} cannot be extended ({listed(EXTENDABLE)} can), so {_ELSEWHERE}"
        )
    if not np.allclose(first_draws(study), layout.first_draws, rtol=1e-9, atol=0):
        raise InputError(f"{name}: this NumPy or SciPy draws other members than those stored; use the store's versions")
    return layout if study.members == layout.study.members else layout.with_study(study)
