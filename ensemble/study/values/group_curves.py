"""Values that may differ by strain, and curves that may differ by group: in a list, a table by label, or one file."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, cast

import numpy as np

from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.readers.shapes.series import read_curve
from ensemble.readers.tables.source import CurveSource, GroupCurveSource
from ensemble.section import Section
from ensemble.study.values.context import FileCurve, Points, Reading, as_file, at, read_each, section
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve, Reads, curve, number, per_group, points_in, without_split
from ensemble.study.values.regional import by_region, is_regional

GroupCurve = Curve | list[Curve]


class ByStrain(Section):
    strains: dict[str, Any]  # with a value for every strain of the study


def by_strain(read: Callable[[Any, Reading], Any]) -> Callable[[Any, Reading], Any]:
    """Let a reader of one kind of value take `{ strains = { NAME = ... }, others = ... }` too."""

    def reader(raw: Any, reading: Reading) -> Any:
        is_table = isinstance(raw, dict) and isinstance(raw.get("strains"), dict)
        if not is_table or (not reading.strains and "strains" in reading.groups.labels):
            return read(raw, reading)
        if not reading.strains:
            raise InputError("differs by strain, but the study has none; add a [strains.NAME] for each")
        ByStrain.check_keys(raw, "others")
        named = raw["strains"]
        for name in named:
            if name not in reading.strains:
                raise KeyProblem(("strains", name), unknown("strain", name, reading.strains))
        if (missing := [name for name in reading.strains if name not in named]) and "others" not in raw:
            raise InputError(f"has nothing for {listed(missing)}; give every strain, or `others`")
        values = {}
        for name in reading.strains:
            with at(*(("strains", name) if name in named else ("others",))):
                values[name] = read(named.get(name, raw.get("others")), reading)
        return ByStrain.model_construct(strains=values)

    return reader


def for_strain(value: Any, strain: str) -> Any:
    """Return one strain's part of a value, or the whole value if it does not differ by strain."""
    return value.strains[strain] if isinstance(value, ByStrain) else value


def of_each_strain(value: Any) -> list[Any]:
    """Return each strain's value, or the one that they share."""
    return list(value.strains.values()) if isinstance(value, ByStrain) else [value]


def _has_groups(options: dict[str, Any]) -> bool:
    """Return whether a file's options say that it has a curve for each group."""
    return "group" in options or isinstance(options.get("y"), dict)


def _from_file(options: dict[str, Any], reading: Reading, variable: str) -> dict[str, Points]:
    """Read a curve for each label, from a file with a column for each or with a column of labels."""
    source = section(GroupCurveSource, options, reading)
    curves = {}
    with reading.table(source) as table:
        parts: dict[str, tuple[Any, Any]]
        if isinstance(source.y, dict):
            parts = {label: (table.copy(source), column) for label, column in source.y.items()}
        else:
            parts = {label: (rows, source.y) for label, rows in table.split(source.group or "").items()}
        for label, (rows, column) in parts.items():
            curve_source = CurveSource.model_construct(**source.curve_options() | {"y": column})
            curves[label] = points_in(variable)(
                points=list(read_curve(rows, curve_source, reading.start, past=False)), hold=source.is_in_steps
            )
            reading.curves.append(FileCurve(curves[label], curve_source, rows.heading, in_study=curves[label]))
            table.warnings += rows.warnings
        table.notes.append(f"a curve for each of {listed(curves, 6)}")
    return curves


def _averaged(curves: list[Curve], shares: np.ndarray) -> Curve:
    """Return the mean of some numbers, or of curves with points on the same days, weighted by one share for each."""
    if all(isinstance(band, float) for band in curves):
        return float(shares @ np.array(curves))
    tables = [np.array(band.points, float) for band in curves if isinstance(band, Points)]
    if len(tables) < len(curves) or any(not np.array_equal(table[:, 0], tables[0][:, 0]) for table in tables):
        raise InputError("curves of finer bands can be merged only if they are points on the same days")
    days = tables[0][:, 0]
    means = shares @ np.array([table[:, 1] for table in tables])
    points = list(zip(days.tolist(), means.tolist(), strict=True))
    return cast(Points, curves[0]).model_copy(update={"points": points})


def _by_label(raw: dict[str, Any], reading: Reading, variables: tuple[str, ...]) -> dict[str, Curve]:
    """Return the curves of those groups that a file or a table has, with finer age bands averaged by population."""
    written, split = without_split(raw)
    given: Mapping[str, Curve]
    if "file" in raw:
        given = _from_file(raw, reading, variables[0])
    else:
        given = read_each(curve, written, reading, variables=variables)
    groups = reading.groups
    covered = {label: groups.covered_by(label) for label in given}
    if all(len(indices) == 1 or (indices and split) for indices in covered.values()):
        by_group = {groups.labels[group]: given[label] for label, indices in covered.items() for group in indices}
        if len(by_group) < sum(map(len, covered.values())):
            raise InputError("gives a group twice; leave one out")
        return by_group
    shares = groups.merging(list(given), split).averaging  # (group, label)
    merged = {}
    for label, row in zip(groups.labels, shares, strict=True):
        bands = [band for band, share in zip(given.values(), row, strict=True) if share]
        merged[label] = bands[0] if len(bands) == 1 else _averaged(bands, row[row > 0])
    return merged


@by_region
def group_curve(
    raw: Any, reading: Reading, variables: tuple[str, ...], mostly_curve: bool = False, otherwise: float | None = None
) -> GroupCurve:
    """Read one curve for all groups, or one for each.

    A file without `x` or `y` is a curve if `mostly_curve`, and else a number for each group. Groups that are left out
    get `otherwise`, and are refused if that is None.
    """
    labels = reading.groups.labels
    options = as_file(raw)
    if options and not _has_groups(options):
        is_curve = mostly_curve or {"x", "y", "start"} & set(options)
        return curve(raw, reading, variables) if is_curve else cast(GroupCurve, per_group(raw, reading))
    if isinstance(raw, list):
        if len(raw) != len(labels) or any(isinstance(entry, list) for entry in raw):
            hint = "a single number" if not mostly_curve else "one curve, like { points = [[x, y], ...] }"
            raise InputError(f"has {len(raw)} values for {len(labels)} groups; give one for each, or {hint}")
        return read_each(curve, raw, reading, variables=variables)
    if not reading.is_by_label(raw):
        if isinstance(raw, dict) and "dist" in raw:
            return number(raw, reading)  # which says where a prior belongs
        if not isinstance(raw, dict) or {"points", "hold"} & set(raw):
            return curve(raw, reading, variables)
    by_group = _by_label(raw, reading, variables)
    missing = [label for label in labels if label not in by_group]
    if missing and otherwise is None:
        raise InputError(f"has nothing for {listed(missing)}; give every group")
    if missing and options:
        reading.notes.append(f"{options['file']}: nothing for {listed(missing)}, which get {otherwise:g}")
    return [by_group.get(label, otherwise or 0.0) for label in labels]


def curves_by_group(raw: Any, reading: Reading) -> dict[str, Curve]:
    """Read an intervention's factor for each group. In a region where a group has none, it has 1."""
    if not is_regional(raw):
        return _by_label(raw, reading, ("t",))
    factors = group_curve(raw, reading, ("t",), mostly_curve=True, otherwise=1.0)
    if isinstance(factors, list):
        return dict(zip(reading.groups.labels, factors, strict=True))
    return dict.fromkeys(reading.groups.labels, factors)


def curves_in(value: GroupCurve | dict[str, Curve] | ByStrain | None) -> list[Curve]:
    """Return the curves in a value, whether it is none, one, a list, a table or some by strain."""
    if value is None:
        return []
    if isinstance(value, ByStrain):
        return [curve for of_strain in value.strains.values() for curve in curves_in(of_strain)]
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else [value]


_DEFINITION = "per_group_or_curve"
GroupTimeCurve = Annotated[GroupCurve, Reads(_DEFINITION, partial(group_curve, variables=("t",)))]
GroupAgeCurve = Annotated[GroupCurve, Reads(_DEFINITION, partial(group_curve, variables=("tau",), mostly_curve=True))]
_BY_STRAIN = "per_strain_group_or_curve"
StrainAgeCurve = Annotated[
    GroupCurve | ByStrain, Reads(_BY_STRAIN, by_strain(partial(group_curve, variables=("tau",))))
]
StrainSurface = Annotated[
    GroupCurve | ByStrain, Reads(_BY_STRAIN, by_strain(partial(group_curve, variables=("tau", "t"))))
]
PerStrainAndGroup = Annotated[Value | list[Value] | ByStrain, Reads("per_strain_and_group", by_strain(per_group))]
Coverage = Annotated[
    GroupCurve, Reads(_DEFINITION, partial(group_curve, variables=("t",), mostly_curve=True, otherwise=0.0))
]
