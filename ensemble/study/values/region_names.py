"""`population.names`: what a report calls each region."""

from typing import Any

from ensemble.errors import InputError, KeyProblem, brief, listed
from ensemble.readers.tables.source import Column, Source
from ensemble.study.values.context import Reading, as_file, section


class NameSource(Source):
    region: Column
    column: Column

    def label_columns(self) -> list[Column | None]:
        return [self.region, self.column]


def _from_file(options: dict[str, Any], reading: Reading) -> dict[str, str]:
    source = section(NameSource, options, reading)
    with reading.table(source) as table:
        column = table.find(source.column)
        names = {}
        for label, rows in table.split(source.region).items():
            given = list(dict.fromkeys(rows.texts(column)))
            if len(given) > 1:
                raise InputError(f"gives {label} several names: {listed(given, 3)}; check `column`")
            names[label] = given[0]
    return names


def read_names(raw: Any, size_file: dict[str, Any] | None, reading: Reading) -> dict[str, str]:
    """Read a table by label, a file, or the heading of a column in the file of `population.size`."""
    regions = reading.regions.groups
    if not regions:
        raise InputError("names regions, and the study has none; give population.size by region")
    if options := as_file(raw):
        raw = _from_file(options, reading)
    elif isinstance(raw, str) and size_file:
        shared = {key: value for key, value in size_file.items() if key in NameSource.model_fields}
        raw = _from_file(shared | {"column": raw}, reading)
    if not isinstance(raw, dict):
        raise InputError(f'must be a table like {{ "06" = "California" }}, or a file\'s column, not {brief(raw)}')
    for label, name in raw.items():
        if not isinstance(name, str):
            raise KeyProblem(label, f"must be text in quotes, not {brief(name)}")
    if unnamed := [label for label in regions if not raw.get(label)]:
        reading.warnings.append(f"population.names: has nothing for {listed(unnamed, 6)}, so reports show its label")
    return {label: raw[label] for label in regions if raw.get(label)}
