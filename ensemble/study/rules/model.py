"""The rules that tie a study's sections together."""

import re

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.study import catalogue, names
from ensemble.study.rules.answers import check_metrics, check_sweep
from ensemble.study.rules.checks import check_acyclic, check_names, check_risk_targets
from ensemble.study.rules.extensions import check_demography, check_strains, check_tracing
from ensemble.study.sections.disease import Exit, Immunity
from ensemble.study.sections.interventions import Intervention, When
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.context import Points, at
from ensemble.study.values.expressions import Expression
from ensemble.study.values.fields import varies_in
from ensemble.study.values.group_curves import curves_in

_CURVED_RISKS = 3  # the most risks of one class that may vary with tau


def check_rules(spec: Spec, parameters: list[str], regions: list[str]) -> None:
    """Raise at the first broken rule. `regions` includes those that `population.regions` leaves out."""
    _check_timing(spec)
    if spec.stages:
        _check_stages(spec)
    elif spec.noise and spec.noise.stages:
        raise KeyProblem(("noise", "stages"), "needs [stages]; write the disease as stages, or give noise.dispersion")
    _check_outcomes(spec)
    _check_classes(spec)
    check_strains(spec)
    _check_outputs(spec)
    _check_interventions(spec, regions)
    _check_observations(spec, regions)
    _check_mobility(spec)
    check_demography(spec)
    check_tracing(spec)
    check_metrics(spec, parameters, regions)
    check_sweep(spec)
    for name, scenario in spec.scenarios.items():
        with at("scenarios", name):
            check_names("interventions", scenario.interventions, spec.interventions)
            check_names("parameters", scenario.parameters, parameters)
    if spec.initial is None and all(measure.imports is None for measure in spec.interventions.values()):
        cure = "give incidence, infected, cases, density or history, or start from imports"
        raise KeyProblem("initial", f"is missing; {cure}")
    with at("initial"):
        check_names("groups", spec.initial.groups if spec.initial else None, spec.population.size)
        check_names("from", spec.initial.sources if spec.initial else None, [*spec.immunity, SUSCEPTIBLE], "class")
    if spec.fit and spec.fit.scenario is not None and spec.fit.scenario not in spec.scenarios | spec.combinations:
        raise KeyProblem(("fit", "scenario"), unknown("scenario", spec.fit.scenario, spec.scenarios))


def _check_timing(spec: Spec) -> None:
    """Refuse a study that does not say in exactly one way when the infected are infectious."""
    disease = spec.disease
    given = disease.given("generation_interval", "infectiousness")
    if spec.stages:
        given.append("[stages]")
    if len(given) != 1:
        instead = f", not {' and '.join(given)}" if given else ""
        raise KeyProblem("disease", f"give exactly one of generation_interval, infectiousness and [stages]{instead}")
    if disease.infectiousness is not None and disease.removal is None:
        raise KeyProblem(("disease", "removal"), "is missing; infectiousness is per person still infected, so needs it")
    if spec.stages and disease.removal is not None:
        raise KeyProblem(("disease", "removal"), "does not go with [stages], whose final stages are the removed")


def _check_exits(exits: dict[str, Exit], known: list[str], noun: str) -> None:
    """Refuse an exit to anything but the `known` targets, which are called `noun`, and two that take the rest."""
    for target in exits:
        if target not in known:
            raise KeyProblem(("to", target), unknown(noun, target, known))
    rest = [target for target in exits if exits[target].probability is None]
    if len(rest) > 1:
        raise KeyProblem("to", f"{listed(rest)} have no probability; only one exit may take the rest")


def _check_stages(spec: Spec) -> None:
    if spec.disease.recovery is not None:
        raise KeyProblem(("disease", "recovery"), "does not go with [stages]; lead an exit of a stage to the class")
    for name, stage in spec.stages.items():
        with at("stages", name):
            _check_exits(stage.to, [*spec.stages, *spec.immunity, SUSCEPTIBLE], "stage")
            if not stage.to and stage.infectiousness != 0:
                raise KeyProblem("infectiousness", "a stage without exits counts as removed; give it an exit")
    check_acyclic(names.stage_order, spec, "stages", "remove one of these exits")
    entry_stages = [name for name, sources in names.stage_sources(spec).items() if not sources]
    if len(entry_stages) > 1:
        raise KeyProblem(
            "stages", f"nothing leads to {listed(entry_stages)}; the infected need exactly one entry stage"
        )
    profiles = [stage.infectiousness for stage in spec.stages.values()]
    if all(profile == 0 or (isinstance(profile, list) and not any(profile)) for profile in profiles):
        raise KeyProblem("stages", "no stage is infectious; give one an infectiousness above 0")


def _check_outcomes(spec: Spec) -> None:
    delayed = [name for name, outcome in spec.outcomes.items() if outcome.enter is not None]
    for name, outcome in spec.outcomes.items():
        with at("outcomes", name):
            if outcome.follows in names.signals(spec):
                raise KeyProblem(
                    "follows", f"{outcome.follows} is a signal, which nobody enters; name one with `enter`"
                )
            check_names("follows", outcome.follows, delayed, "outcome")
            if outcome.flow_in is not None and any(varies_in("t", curve) for curve in curves_in(outcome.probability)):
                raise KeyProblem("probability", "cannot change with time beside flow_in; put the change into that")
            if outcome.flow_in is not None and (spec.immunity or (spec.initial and spec.initial.cases is not None)):
                other = "[immunity]" if spec.immunity else "initial.cases"
                raise KeyProblem(
                    "flow_in", f"does not go with {other}; give `enter`, with a probability that is a curve"
                )
    check_acyclic(names.outcome_order, spec, "outcomes", "remove one `follows`")


def _check_risks(immunity: Immunity, spec: Spec) -> None:
    curved = sum(any(varies_in("tau", curve) for curve in curves_in(risk)) for risk in immunity.risk.values())
    limits.within(curved, _CURVED_RISKS, "risks that are curves", "make the others numbers")
    check_risk_targets(immunity.risk, spec)


def _check_protection(immunity: Immunity) -> None:
    """Refuse a class's protection that is an expression of any form but a(t) + u(t) * p(tau)."""
    for curve in curves_in(immunity.protection):
        if isinstance(curve, Expression):
            terms = curve.products
            if not terms or sum("tau" in age.names for _, age in terms) > 1:
                raise KeyProblem("protection", "with both t and tau it must have the form a(t) + u(t) * p(tau)")


def _check_classes(spec: Spec) -> None:
    known = [*spec.immunity, SUSCEPTIBLE]
    with at("disease"):
        check_names("recovery", spec.disease.recovery, known, "class")
    for name, immunity in spec.immunity.items():
        with at("immunity", name):
            _check_exits(immunity.to, known, "class")
            _check_risks(immunity, spec)
            _check_protection(immunity)
    check_acyclic(names.class_order, spec, "immunity", "people can come back only through infection or a dose")


def _check_outputs(spec: Spec) -> None:
    """Refuse names that would collide in the store, unknown series, and too many steps."""
    taken, parts = catalogue.reserved(spec), catalogue.parts(spec)
    counted = ("stages", "outcomes", "immunity")
    claims = [(key, name, [name, f"{name}_new"]) for key in counted for name in getattr(spec, key)]
    claims += [("observations", name, [name, f"{name}_group"]) for name in spec.observations]
    claims += [("interventions", name, [f"{name}_active"]) for name in names.triggered(spec)]
    claims += [("interventions", name, [f"{name}_new"]) for name in names.finders(spec)]
    for key, name, outputs in claims:
        with at(key, name):
            if not re.fullmatch(r"[^\W_][\w -]{0,63}", name):
                raise InputError("this name becomes a folder in the store; use up to 64 letters, digits, _ and -")
            for output in outputs:
                if output.casefold() in taken or output in parts:
                    raise InputError(f"collides with the output {output!r}; choose another name")
                taken.add(output.casefold())
    with at("output"):
        check_names("series", spec.output.series, catalogue.series(spec), "series")
    if spec.output.start is not None:
        if not 0 <= spec.output.start < spec.time.days:
            cause = f"is day {spec.output.start:g}; give one from 0 to before the study's last, {spec.time.days:g}"
            raise KeyProblem(("output", "start"), cause)
        if spec.output.start and names.of_flow_outcomes(spec):
            raise KeyProblem(("output", "start"), "does not go with an outcome's flow_in; give that outcome `enter`")
    with at("output", "every"):
        limits.within(spec.time.days / spec.output.every, limits.STEPS, "output times", "raise it")
    for citation, length in ((("solver", "step"), spec.solver.step), (("output", "tau_step"), spec.output.tau_step)):
        with at(*citation):
            limits.within(spec.time.days / (length or 1), limits.STEPS, "steps", "raise it")


def _check_interventions(spec: Spec, regions: list[str]) -> None:
    for name, measure in spec.measures.items():
        with at("interventions", name):
            check_names("layers", measure.layers, spec.contacts)
            check_names("groups", measure.groups, spec.population.size)
            check_names("stages", measure.stages, spec.stages)
            check_names("regions", measure.regions, regions)
            check_names("into", measure.into, spec.immunity, "class")
            check_names("from", measure.sources, [*spec.immunity, SUSCEPTIBLE], "class")
            if measure.again_every:
                _check_repeats(measure, measure.again_every, spec)
            if measure.travel is not None and spec.mobility is None:
                raise KeyProblem("travel", "needs a [mobility] section")
            if measure.when:
                with at("when"):
                    _check_trigger(measure.when, spec)


def _check_repeats(campaign: Intervention, period: float, spec: Spec) -> None:
    """Refuse a campaign that comes every `period` days too many times, or again before its coverage's last point."""
    with at("again_every"):
        limits.within(spec.time.days / period, limits.KNOTS, "campaigns", "raise it")
    for curve in curves_in(campaign.coverage):
        days = [day for day, _ in curve.points if isinstance(day, float)] if isinstance(curve, Points) else []
        if days and days[-1] - days[0] > period:
            cause = f"its points span {days[-1] - days[0]:g} days, which is more than again_every"
            raise KeyProblem("coverage", f"{cause}; give those of the first campaign, or an intervention for each")


def _check_trigger(when: When, spec: Spec) -> None:
    series = str(when.series)
    if series in {*catalogue.reproduction_numbers(spec), *names.of_flow_outcomes(spec), *spec.observations}:
        cure = "use a count of a stage, or of an outcome with `enter`"
        raise KeyProblem("series", f"cannot switch a measure; {cure}")
    check_names("series", series, catalogue.countable(spec), "series")
    check_names("groups", when.groups, spec.population.size)
    if (when.over or when.cumulative) and not catalogue.counts_events(series, spec):
        key = "over" if when.over else "cumulative"
        raise KeyProblem(key, f"needs a series of events, and {series} counts people at a time")
    with at("over"):
        limits.within(when.over or 0, limits.AGE, "days", "use cumulative = true")


def _check_observations(spec: Spec, regions: list[str]) -> None:
    for name, observation in spec.observations.items():
        with at("observations", name):
            check_names("series", observation.series, catalogue.countable(spec), "series")
            of_events = catalogue.counts_events(observation.series, spec)
            if observation.among is not None:
                check_names("among", observation.among, catalogue.countable(spec), "series")
                if catalogue.counts_events(observation.among, spec) and not of_events:
                    raise KeyProblem("among", f"counts events, and {observation.series} counts people; name people")
                if {observation.series, observation.among} & names.of_flow_outcomes(spec):
                    raise KeyProblem("among", "does not go with an outcome that has flow_in; give that outcome `enter`")
            check_names("groups", observation.groups, spec.population.size)
            check_names("regions", observation.regions, regions)
            if observation.period and not of_events:
                raise KeyProblem(
                    "period", f"needs a series of events, such as one that ends in _new, not {observation.series}"
                )
            if observation.weekday and spec.time.start is None:
                raise KeyProblem("weekday", "needs dates; set time.start")


def _check_mobility(spec: Spec) -> None:
    if spec.mobility:
        with at("mobility"):
            check_names("groups", spec.mobility.groups, spec.population.size)
            check_names("layers", spec.mobility.layers, spec.contacts)
