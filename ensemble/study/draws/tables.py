"""Parameter values that a caller gives in Python: for one member, or a table of many."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble import limits
from ensemble.errors import InputError, brief, listed, unknown
from ensemble.study.definition import Definition
from ensemble.study.draws.parameters import Values
from ensemble.study.values.context import Reading, as_date
from ensemble.study.values.expressions import Array
from ensemble.study.values.fields import day


def _column(study: Definition, name: Any, given: Any) -> Array:
    """Return one parameter's given value or values as floats, with dates as days."""
    sampler = study.sampler
    if name not in sampler.names and name not in sampler.part_labels:
        raise InputError(unknown("parameter", name, [*sampler.names, *sorted(sampler.part_labels)]))
    if sampler.parts(name):
        raise InputError(
            f"the parameter {name} has several numbers; give each as {next(iter(sampler.element_labels(name)))!r} is"
        )
    try:
        array = np.asarray(given)
        if array.dtype.kind == "M":
            array = array.astype("datetime64[s]").astype(object)
        if array.dtype.kind in "OU":  # dates stand for days
            reading = Reading(start=study.spec.time.start)
            array = np.reshape([day(value, reading) if as_date(value) else value for value in array.flat], array.shape)
        if array.ndim > 1 or array.dtype.kind not in "biuf":
            raise TypeError
    except InputError as error:
        raise InputError(f"the parameter {name}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(
            f"the parameter {name} must be a finite number or a list of them, not {brief(given)}"
        ) from None
    return array.astype(float)


def one_member(study: Definition, given: Mapping[str, Any] | None) -> dict[str, float]:
    """Return the values that are given for one member, each checked to be one finite number."""
    columns = {name: _column(study, name, value) for name, value in dict(given if given is not None else {}).items()}
    for name, value in columns.items():
        if value.ndim or not np.isfinite(value):
            raise InputError(f"the parameter {name} must be a finite number, not {brief(value.tolist())}")
    return {name: float(value) for name, value in columns.items()}


def is_table(given: Any) -> bool:
    """Return whether the given parameters are those of many members, and not of one."""
    if given is None:
        return False
    if hasattr(given, "columns") or not hasattr(given, "keys"):  # a DataFrame, or a list of dicts
        return True
    return any(np.ndim(given[name]) for name in given.keys())  # noqa: SIM118


def many_members(study: Definition, given: Any) -> tuple[Values, int]:
    """Return the values and the number of members in a DataFrame, a dict of arrays or a list of dicts.

    A single number in a dict holds for every member.
    """
    if not hasattr(given, "keys"):
        rows = list(given)
        for i, row in enumerate(rows):
            if not hasattr(row, "keys") or set(row.keys()) != set(rows[0].keys()):
                wanted = f"a dict with the keys {listed(rows[0].keys())}" if i else "a dict of values by parameter"
                raise InputError(f"row {i} of the parameters must be {wanted}, not {brief(row)}")
        given = {name: [row[name] for row in rows] for name in rows[0].keys()} if rows else {}  # noqa: SIM118
    columns = {name: _column(study, name, given[name]) for name in given.keys()}  # noqa: SIM118
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    size = max(lengths.values(), default=0)
    if not size or len(set(lengths.values())) != 1:
        counts = listed(f"{name} has {length}" for name, length in lengths.items()) or "there are none"
        raise InputError(f"the parameters must each have the same number of values, one or more, but {counts}")
    limits.within(size, limits.MEMBERS, "members")
    return {name: np.atleast_1d(column) for name, column in columns.items()}, size
