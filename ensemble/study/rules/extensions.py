"""The rules that tie `[strains]`, `[demography]` and `trace` to the rest of a study."""

import re
from itertools import combinations

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, listed
from ensemble.study import names
from ensemble.study.rules.checks import check_names, check_risk_targets
from ensemble.study.sections.disease import Exit, Immunity, Strain
from ensemble.study.sections.interventions import Intervention, Trace
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.context import at
from ensemble.study.values.delays import Distribution
from ensemble.study.values.expressions import Expression
from ensemble.study.values.group_curves import ByStrain


def _check_strain(strain: Strain, spec: Spec) -> None:
    classes = [*spec.immunity, SUSCEPTIBLE]
    check_names("recovery", strain.recovery, classes, "class")
    check_risk_targets(strain.risk, spec)
    if not spec.stages:
        if strain.pace is not None:
            raise KeyProblem("pace", "goes with [stages]; give the strain a generation_interval")
        infectiousness = spec.disease.infectiousness
        if strain.generation_interval and isinstance(infectiousness, Expression) and not infectiousness.products:
            cause = "does not go with a disease.infectiousness that does not factor in t and tau"
            raise KeyProblem("generation_interval", f"{cause}; write that as a sum of products")
        return
    for key in strain.given("generation_interval", "removal"):
        raise KeyProblem(key, "does not go with [stages]; give the strain a `pace`")
    if strain.recovery and not any(target in classes for stage in spec.stages.values() for target in stage.to):
        raise KeyProblem(
            "recovery", "replaces the class that an exit leads to, and none leads to one; add such an exit"
        )


def _beyond_one_dose(campaign: Intervention) -> list[str]:
    """Return the keys that make a campaign more than one all-or-nothing dose of the susceptible."""
    from_others = set(campaign.sources or ()) - {SUSCEPTIBLE}
    return [*campaign.given("into", "again_every"), *(["from"] if from_others else [])]


def _check_campaigns(spec: Spec) -> None:
    """Refuse an efficacy by strain wherever those whom it partly protects would have to be dosed again."""
    all_or_nothing = {name: dose for name, dose in spec.interventions.items() if dose.protects_outright}
    for name, dose in spec.interventions.items():
        if isinstance(dose.efficacy, ByStrain) and (other_keys := _beyond_one_dose(dose)):
            cure = "give `into` a class whose protection differs by strain, and one efficacy"
            raise KeyProblem(
                ("interventions", name, "efficacy"), f"cannot differ by strain beside {other_keys[0]}; {cure}"
            )
    for scenario in spec.scenarios.values():
        acting = [name for name in scenario.interventions if name in all_or_nothing]
        for pair in combinations(acting, 2):
            first, second = (set(all_or_nothing[name].groups or spec.population.size) for name in pair)
            differing = [name for name in pair if isinstance(all_or_nothing[name].efficacy, ByStrain)]
            if differing and first & second:
                cause = f"differs by strain, so {listed(pair)} cannot dose the same groups"
                raise KeyProblem(("interventions", differing[0], "efficacy"), f"{cause}; join them, or use `into`")


def check_strains(spec: Spec) -> None:
    with at("strains"):
        limits.within(len(spec.strains), limits.STRAINS, "strains")
    with at("initial"):
        check_names("strains", spec.initial.strains if spec.initial else None, spec.strains)
    for name, measure in spec.interventions.items():
        with at("interventions", name):
            check_names("strain", measure.strain, spec.strains)
            if spec.strains and measure.imports is not None and measure.strain is None:
                raise KeyProblem("strain", f"is missing; say which of {listed(spec.strains)} is imported")
    if not spec.strains:
        return
    if spec.disease.r_effective is not None:
        raise KeyProblem(("disease", "r_effective"), "does not go with [strains], which each have an R; give r0")
    for name, outcome in spec.outcomes.items():
        if outcome.flow_in is not None:
            raise KeyProblem(("outcomes", name, "flow_in"), "does not go with [strains]; give `enter`")
    for name, strain in spec.strains.items():
        with at("strains", name):
            if not re.fullmatch(r"[^\W_][\w -]{0,31}", name):
                raise InputError("this name becomes part of the series' names; use up to 32 letters, digits, _ and -")
            if [other.casefold() for other in spec.strains].count(name.casefold()) > 1:
                raise InputError("differs from another strain's name only in case; choose another")
            _check_strain(strain, spec)
    _check_campaigns(spec)


def _differs_by_group(exit_: Exit) -> bool:
    values = [*exit_.after.numbers.values()] if isinstance(exit_.after, Distribution) else []
    return any(isinstance(value, list) and len(set(value)) > 1 for value in [*values, exit_.probability])


def _forgets_its_time(immunity: Immunity) -> bool:
    """Say whether a class has one exit, which is exponential, and nothing else depends on the time spent in it."""
    delays = [exit_.after for exit_ in immunity.to.values()]
    is_exponential = len(delays) == 1 and isinstance(delays[0], Distribution) and delays[0].dist == "exponential"
    return is_exponential and not immunity.depends_on_its_time


def check_demography(spec: Spec) -> None:
    if spec.demography is None:
        for name, measure in spec.interventions.items():
            if measure.at_birth is not None:
                raise KeyProblem(("interventions", name, "at_birth"), "needs births; add a [demography] section")
        return
    with at("demography"):
        check_names("born_into", spec.demography.born_into, [*spec.immunity, SUSCEPTIBLE], "class")
    for name, immunity in spec.immunity.items():
        for target, exit_ in immunity.to.items():
            if _differs_by_group(exit_) and not _forgets_its_time(immunity):
                cause = "differs by group, which does not go with [demography], where people change group on the way"
                raise KeyProblem(
                    ("immunity", name, "to", target), f"{cause}; give all groups the same, or a class each"
                )


def _check_index_cases(name: str, trace: Trace, spec: Spec) -> None:
    """Refuse a trace, called `name`, of anything but interventions that isolate or screen."""
    cure = "name an intervention that has `isolate` or `screen`"
    starters = [other for other in names.finders(spec) if not spec.interventions[other].trace]
    for other in trace.of:
        if other == name:
            raise KeyProblem("of", f"names {name} itself, and being traced starts no further tracing; {cure}")
        if other in spec.interventions and other not in starters:
            raise KeyProblem("of", f"{other} cannot start any tracing; {cure}")
        if not starters:
            raise KeyProblem("of", f"there is no intervention {brief(other)}; {cure}")
    check_names("of", trace.of, starters, "intervention")


def check_tracing(spec: Spec) -> None:
    traces = {name: measure.trace for name, measure in spec.interventions.items() if measure.trace}
    for name, trace in traces.items():
        with at("interventions", name, "trace"):
            _check_index_cases(name, trace, spec)
            if spec.noise:
                cause = "does not go with [noise], as the chance of an outbreak depends on who infected whom"
                raise InputError(f"{cause}; remove [noise], or keep only `isolate` and `screen`")
            if spec.mobility:
                raise InputError(
                    "does not go with [mobility], as no contact is traced in another region; remove either"
                )
    for label, scenario in spec.scenarios.items():
        if len(acting := [name for name in scenario.interventions if name in traces]) > 1:
            cure = "keep one, whose `of` may name several interventions, or put each in a scenario of its own"
            raise KeyProblem(
                ("interventions", acting[1], "trace"), f"{label} already has the trace {acting[0]}; {cure}"
            )
