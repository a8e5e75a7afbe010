"""How a delay is written."""

from typing import Annotated, Any, Self

from pydantic import model_validator

from ensemble.errors import InputError
from ensemble.readers.shapes.series import DelaySource, read_delay
from ensemble.section import OneOf, Section
from ensemble.study.values.context import Points, Reading, as_file, section
from ensemble.study.values.delay_families import DELAY_FAMILIES, Form
from ensemble.study.values.expressions import NAME, Value, parse
from ensemble.study.values.fields import AgeCurve, Curve, PerGroup, Reads, curve


def check_form(dist: str, given: set[str], forms: list[set[str]]) -> None:
    """Refuse a distribution whose keys are not exactly one of its parameterisations."""
    if given not in forms:
        wanted = ", or ".join(" and ".join(sorted(form)) for form in forms)
        raise InputError(f"{dist} takes {wanted}" + (f"; it was given {' and '.join(sorted(given))}" if given else ""))


class Distribution(Section):
    dist: Annotated[str, OneOf(DELAY_FAMILIES)]
    mean: PerGroup | None = None
    sd: PerGroup | None = None
    shape: PerGroup | None = None
    scale: PerGroup | None = None
    rate: PerGroup | None = None
    meanlog: PerGroup | None = None
    sdlog: PerGroup | None = None
    max: PerGroup | None = None
    a: PerGroup | None = None
    b: PerGroup | None = None
    low: PerGroup | None = None
    high: PerGroup | None = None
    value: PerGroup | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_form(self.dist, set(self.numbers), [set(form.keys.split()) for form in DELAY_FAMILIES[self.dist]])
        return self

    @property
    def numbers(self) -> dict[str, Value | list[Value]]:
        """The keys that are given, with their values."""
        return {key: value for key, value in self if key != "dist" and value is not None}

    @property
    def form(self) -> Form:
        """The way of writing its family that the delay's keys match."""
        given = self.numbers.keys()
        return next(form for form in DELAY_FAMILIES[self.dist] if given == set(form.keys.split()))

    def numbers_of_distinct_groups(self) -> list[dict[str, Value]]:
        """Return the keys with their values for each group, once for all the groups that share them."""
        columns = [value if isinstance(value, list) else [value] for value in self.numbers.values()]
        groups = max(map(len, columns))
        rows = {tuple(column[group % len(column)] for column in columns) for group in range(groups)}
        return [dict(zip(self.numbers, row, strict=True)) for row in sorted(rows, key=str)]

    def worked_out(self, formula: str) -> Value | list[Value]:
        """Return a formula of the delay's keys as a value of the study, which is a list if it differs by group."""
        used = {key: value for key, value in self.numbers.items() if key in NAME.findall(formula)}
        groups = max((len(value) for value in used.values() if isinstance(value, list)), default=0)

        def in_group(group: int) -> Value:
            values = {key: value[group] if isinstance(value, list) else value for key, value in used.items()}
            if formula in values:
                return values[formula]
            expression = parse(NAME.sub(lambda word: f"({values[word[0]]})" if word[0] in values else word[0], formula))
            return expression if expression.names else float(expression({}))

        return [in_group(group) for group in range(groups)] if groups else in_group(0)


class Hazard(Section):
    hazard: AgeCurve


def _delay(raw: Any, reading: Reading) -> Distribution | Hazard | Curve:
    """Read a delay: a file of its density, a hazard, a named distribution, or a density as a curve in tau."""
    if options := as_file(raw):
        source = section(DelaySource, options, reading)
        with reading.table(source) as table:
            return Points(points=list(read_delay(table, source)))
    entries = list(raw.values()) if isinstance(raw, dict) else raw
    if isinstance(entries, list) and entries and all(isinstance(entry, dict) and "dist" in entry for entry in entries):
        cure = 'give one, whose numbers differ, such as { dist = "gamma", mean = [3, 4], sd = 2 }'
        raise InputError(f"has a distribution for each group; {cure}")
    if isinstance(raw, dict) and "points" not in raw:
        return section(Hazard, raw, reading) if "hazard" in raw else section(Distribution, raw, reading)
    if isinstance(raw, dict) or (isinstance(raw, str) and "tau" in raw):
        return curve(raw, reading, ("tau",))
    raise InputError('must be a delay, such as { dist = "gamma", mean = 5, sd = 2 } or { dist = "fixed", value = 5 }')


AnyDelay = Distribution | Hazard | Curve
Delay = Annotated[AnyDelay, Reads("delay", _delay)]
