"""The `[mobility]` section."""

from typing import Annotated, Any

from ensemble.errors import InputError, KeyProblem, brief, listed, unknown
from ensemble.readers.shapes.travellers import Travellers, TravellerSource, read_travellers
from ensemble.section import Names, Section
from ensemble.study.values.context import Reading, as_file, section
from ensemble.study.values.fields import Number, Reads, is_matrix
from ensemble.study.values.regional import unknown_regions

_MOST_TRAVELLERS = 1e15  # far above any population; the bound is there to refuse infinity and overflow


def _as_written(raw: Any, reading: Reading) -> tuple[dict[str, Any], str]:
    """Return the travellers by home and destination, and a prefix for messages that names any file."""
    regions = reading.regions.named
    if options := as_file(raw):
        source = section(TravellerSource, options, reading)
        with reading.table(source) as table:
            return read_travellers(table, source, regions), f"{source.file}: "
    if isinstance(raw, dict) and all(isinstance(row, dict) for row in raw.values()):
        return raw, ""
    for labels in (regions, list(reading.regions.groups)):
        if is_matrix(raw, len(labels), len(labels)):
            return {home: dict(zip(labels, row, strict=True)) for home, row in zip(labels, raw, strict=True)}, ""
    raise InputError(
        f"must be a file, or a matrix of {len(regions)} rows of {len(regions)} numbers, with homes in rows"
    )


def _travellers(raw: Any, reading: Reading) -> Travellers:
    """Read the travellers, and keep only the links that someone takes between regions of the study."""
    kept = reading.regions.groups
    if not kept:
        raise InputError("needs regions; give population.size by region")
    given, citation = _as_written(raw, reading)
    labels = list(dict.fromkeys([*given, *(label for row in given.values() for label in row)]))
    if unrecognised := unknown_regions(labels, reading):
        raise InputError(citation + unknown("region", unrecognised[0], kept))
    missing = sorted(kept.keys() - set(labels))
    if citation and missing:
        reading.warnings.append(
            f"{citation}has nothing for {listed(missing, 6)}, so nobody travels there or from there"
        )
    for home, row in given.items():
        for label, count in row.items():
            if type(count) not in (int, float) or not 0 <= count < _MOST_TRAVELLERS:
                cure = "it must be a number, 0 or more; for an uncertain one, use mobility.scale"
                raise KeyProblem((home, label), f"is {brief(count)}, and {cure}")
    return {
        home: {label: float(count) for label, count in given[home].items() if count and label != home and label in kept}
        for home in kept
        if home in given
    }


class Mobility(Section):
    travellers: Annotated[Travellers, Reads("travellers", _travellers)]
    scale: Number = 1.0
    groups: Names | None = None
    layers: Names | None = None
