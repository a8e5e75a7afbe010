"""How a delay is written."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from ensemble.errors import InputError
from ensemble.readers.shapes.series import DelaySource, read_delay
from ensemble.section import Section
from ensemble.study.values.context import Points, Reading, as_file, section
from ensemble.study.values.fields import AgeCurve, Curve, PerGroup, Reads, curve

_FORMS = {
    "exponential": [{"mean"}],
    "gamma": [{"mean", "sd"}, {"mean", "shape"}],
    "lognormal": [{"mean", "sd"}],
    "weibull": [{"mean", "sd"}],
    "beta": [{"max", "a", "b"}, {"max", "mean", "sd"}],
    "uniform": [{"low", "high"}],
    "fixed": [{"value"}],
}


def check_form(dist: str, given: set[str], forms: list[set[str]]) -> None:
    """Refuse a distribution whose keys are not exactly one of its parameterisations."""
    if given not in forms:
        wanted = ", or ".join(" and ".join(sorted(form)) for form in forms)
        raise InputError(f"{dist} takes {wanted}" + (f"; it was given {' and '.join(sorted(given))}" if given else ""))


class Distribution(Section):
    dist: Literal["exponential", "gamma", "lognormal", "weibull", "beta", "uniform", "fixed"]
    mean: PerGroup | None = None
    sd: PerGroup | None = None
    shape: PerGroup | None = None
    max: PerGroup | None = None
    a: PerGroup | None = None
    b: PerGroup | None = None
    low: PerGroup | None = None
    high: PerGroup | None = None
    value: PerGroup | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_form(self.dist, set(self.given(*type(self).model_fields)) - {"dist"}, _FORMS[self.dist])
        return self


class Hazard(Section):
    hazard: AgeCurve


def _delay(raw: Any, reading: Reading) -> Distribution | Hazard | Curve:
    if options := as_file(raw):
        source = section(DelaySource, options, reading)
        with reading.table(source) as table:
            return Points(points=list(read_delay(table, source)))
    if isinstance(raw, dict) and "points" not in raw:
        return section(Hazard, raw, reading) if "hazard" in raw else section(Distribution, raw, reading)
    if isinstance(raw, dict) or (isinstance(raw, str) and "tau" in raw):
        return curve(raw, reading, ("tau",))
    raise InputError('must be a delay, such as { dist = "gamma", mean = 5, sd = 2 } or { dist = "fixed", value = 5 }')


AnyDelay = Distribution | Hazard | Curve
Delay = Annotated[AnyDelay, Reads("delay", _delay)]
