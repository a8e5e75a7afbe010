"""The rules that tie `[metrics]` and `[sweep]` to the rest of a study."""

import math

from ensemble.errors import InputError, KeyProblem, unknown
from ensemble.study import catalogue, names
from ensemble.study.catalogue import Kind
from ensemble.study.rules.checks import check_acyclic, check_names
from ensemble.study.sections.settings import Metric
from ensemble.study.spec import Spec
from ensemble.study.values.context import at
from ensemble.study.values.expressions import Expression, check_usable_name
from ensemble.study.values.priors import Prior

# The headings of the tables of answers, beside which each swept parameter gets a column.
_HEADINGS = {"output", "statistic", "value", "mc_error", "members", "measure", "threshold", "chance", "index", "low"}
_HEADINGS |= {"high", "expected", "chance_best", "regret", "coverage", "density", "region", "draw", "replicate"}


def _is_walk(name: str, spec: Spec) -> bool:
    prior = spec.parameters.get(name)
    return isinstance(prior, Prior) and prior.is_walk


def check_expression(expression: Expression, spec: Spec, parameters: list[str]) -> None:
    """Refuse an expression that is not one of metrics and of parameters that are single numbers."""
    metrics = catalogue.metrics(spec)
    for name in sorted(expression.names):
        if name in metrics and name in parameters:
            raise InputError(f"{name} is both a metric and a parameter; rename the parameter")
        if name not in metrics and name in catalogue.series(spec):
            raise InputError(f"{name} is a series; take a number from it in [metrics], or use its total or peak")
        if name not in metrics and name not in parameters:
            raise InputError(unknown("metric", name, [*metrics, *parameters]))
        if _is_walk(name, spec) or name in expression.calls:
            raise InputError(f"{name} must stand for one number here, so it can be no walk and no function of t")


def _check_window(metric: Metric, spec: Spec) -> None:
    """Refuse a metric whose `start` or `end` is no output time, or that leaves no time between them."""
    first, every, last = spec.output.start or 0.0, spec.output.every, spec.time.days
    for key in metric.given("start", "end"):
        day = getattr(metric, key)
        outputs = (day - first) / every
        if not first <= day <= last:
            raise KeyProblem(key, f"is day {day:g}, and the outputs run from day {first:g} to day {last:g}")
        if day != last and not math.isclose(outputs, round(outputs), abs_tol=1e-5):
            before, after = first + every * math.floor(outputs), min(first + every * math.ceil(outputs), last)
            raise KeyProblem(key, f"is day {day:g}, which is no output time; take day {before:g} or {after:g}")
    if (first if metric.start is None else metric.start) >= (last if metric.end is None else metric.end):
        raise KeyProblem("end" if metric.end is not None else "start", "leaves no time; end must come after start")


def _check_series(metric: Metric, spec: Spec, regions: list[str]) -> None:
    """Refuse a metric whose series is unknown, or cannot be taken with its groups, regions, weights or total."""
    series = metric.series
    check_names("series", series, catalogue.series(spec), "series")
    check_names("regions", metric.regions, regions)
    observation = spec.observations.get(series)
    is_by_group = series in catalogue.countable(spec)
    if metric.weights != 1 and not is_by_group:
        raise KeyProblem("weights", f"needs a series by group, and {series} is none; multiply in an expression")
    groups = observation.bands if observation else spec.population.size if is_by_group else []
    check_names("groups", metric.groups, groups)
    if observation and observation.is_summed and metric.regions:
        raise KeyProblem("regions", f"does not go with {series}, which is of several regions together")
    if catalogue.series(spec)[series].kind is Kind.LEVEL and len(metric.regions or spec.regions) > 1:
        raise KeyProblem("regions", f"{series} cannot be summed over regions; name one")
    if observation and catalogue.counts_events(observation.series, spec) and metric.take == "total":
        period = observation.period or 1
        if period != spec.output.every:
            raise KeyProblem("series", f"a total of {series} needs output.every = {period:g}, which is its period")


def check_metrics(spec: Spec, parameters: list[str], regions: list[str]) -> None:
    """Refuse a metric with a name that is taken, with keys that do not fit the study, or that depends on itself."""
    taken = {*catalogue.built_in_metrics(spec), *catalogue.series(spec), *catalogue.reserved(spec), *parameters}
    for name, metric in spec.metrics.items():
        with at("metrics", name):
            check_usable_name(name)
            if name in taken:
                raise InputError("is already the name of a metric, a series or a parameter; choose another")
            if isinstance(metric, Expression):
                check_expression(metric, spec, parameters)
            else:
                _check_series(metric, spec, regions)
                _check_window(metric, spec)
    check_acyclic(names.metric_order, spec, "metrics", "a metric cannot depend on itself")


def check_sweep(spec: Spec) -> None:
    """Refuse a swept parameter that cannot be fixed, and names or labels that would collide in the results."""
    taken = {name.casefold() for name in (*catalogue.reserved(spec), *catalogue.series(spec), *_HEADINGS, "event_date")}
    swept_scenarios = {combination.scenario for combination in spec.combinations.values() if combination.values}
    for name in spec.swept:
        with at("sweep", name):
            if name.casefold() in taken:
                raise InputError("would share its name with an output or a column of the results; rename the parameter")
            if _is_walk(name, spec):
                raise InputError("is a walk, which cannot be fixed; sweep a parameter that multiplies it")
            for scenario in sorted(swept_scenarios):
                if name in spec.scenarios[scenario].parameters:
                    raise InputError(f"scenarios.{scenario} fixes it too; leave that scenario out with sweep.scenarios")
    for label, combination in spec.combinations.items():
        if combination.values and label in spec.scenarios:
            raise KeyProblem(("scenarios", label), "is also the label of a swept scenario; choose another name")
