"""Travellers between regions from a file: square, with homes in rows, or long."""

from ensemble.errors import InputError, listed
from ensemble.readers.tables.cell_types import is_total
from ensemble.readers.tables.rows import Row
from ensemble.readers.tables.source import Column, Source
from ensemble.readers.tables.table import Table

Travellers = dict[str, dict[str, float]]  # by home, and then by the place where they spend the day
_HOME = r"ori|^from|home|resid|source|^src"
_PLACE = r"dest|^to$|^to[ _.]|work|target"


class TravellerSource(Source):
    origin: Column | None = None
    destination: Column | None = None
    value: Column | None = None

    value_keys = ("value",)
    label_keys = ("origin", "destination")


def read_travellers(table: Table, source: TravellerSource, regions: list[str]) -> Travellers:
    """Return the travellers from each home to each place. `regions` are the population's, in its order."""
    known = set(regions)
    _leave_out_totals(table, known)
    top = table.header or table.rows[0].cells
    columns = table.free_columns
    labels = [top[i] for i in columns]
    # The first cell may head the homes. A square table has regions in at least half of the two or more after it.
    regions_on_top = sum(label in known for label in labels[1:])
    looks_square = len(labels[1:]) > 1 and regions_on_top >= len(labels[1:]) / 2
    if source.origin is None and source.destination is None and looks_square:
        rows = table.rows if table.header else table.rows[1:]
        if len(rows) == len(labels):  # a header, and no column of labels
            return _read_square(table, dict(zip(labels, rows, strict=True)), dict(zip(labels, columns, strict=True)))
        homes = {row.cells[0]: row for row in rows}
        if len(rows) == len(labels) - 1 and set(homes) == set(labels[1:]):
            return _read_square(table, homes, dict(zip(labels[1:], columns[1:], strict=True)))
    if table.header is None and len(table.rows) == table.width == len(regions) and not known & set(table.texts(0)[1:]):
        return _read_square(
            table, dict(zip(regions, table.rows, strict=True)), dict(zip(regions, columns, strict=True))
        )
    return _read_long(table, source)


def _leave_out_totals(table: Table, regions: set[str]) -> None:
    """Leave out the rows and columns that are labelled as totals, unless a region has that name."""

    def names_total(label: str) -> bool:
        return table.source.totals and label not in regions and is_total(label)

    labels = [i for i in table.free_columns if i == 0 or table.column_type(i) == "text"]
    totals = {row.line for row in table.rows if any(names_total(row.cells[i]) for i in labels)}
    if 0 < len(totals) < len(table.rows):
        table.notes.append(f"totals skipped in rows {listed(sorted(totals), 4)}")
        table.drop_lines(totals)
    if table.header and regions & set(table.header):
        table.filtered |= {i for i, heading in enumerate(table.header) if names_total(heading)}


def _read_square(table: Table, homes: dict[str, Row], places: dict[str, int]) -> Travellers:
    """Read a table in which each of `homes` has a row, and each of `places` a column."""
    table.notes.append(f"{len(homes)} x {len(places)}, homes in rows")
    return {home: {place: table.value(row, column) for place, column in places.items()} for home, row in homes.items()}


def _read_long(table: Table, source: TravellerSource) -> Travellers:
    """Read a table with a row for each pair of a home and a place."""

    def column_of_regions(named: Column | None, pattern: str) -> int:
        column = table.named_or_headed(named, pattern, list(range(table.width)))
        if column is None:
            cause = "is no square table of the study's regions"
            raise InputError(f"{cause}; for a long one, give `origin` and `destination`, the columns of regions")
        return column

    home, place = column_of_regions(source.origin, _HOME), column_of_regions(source.destination, _PLACE)
    value = table.value_column(source.value, besides=[home, place], noun="travellers")
    travellers: Travellers = {}
    for row in table.rows:
        from_home = travellers.setdefault(row.cells[home], {})
        if row.cells[place] in from_home:
            pair = f"{row.cells[home]} to {row.cells[place]}"
            cure = table.cure_for_repeats([home, place, value, *table.filtered])
            raise InputError(f"row {row.line} repeats {pair}; {cure}")
        from_home[row.cells[place]] = table.value(row, value)
    table.notes.append(f"long form, from {table.name(home)} to {table.name(place)}")
    return travellers
