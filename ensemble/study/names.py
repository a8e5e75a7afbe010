"""The names of a study's stages, outcomes, classes and triggers: their orders, and which a reader wants first."""

from graphlib import TopologicalSorter

from ensemble.study.sections.interventions import Finder
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.conditions import Condition
from ensemble.study.values.expressions import Expression

POPULATION, BIRTHS, OTHER_DEATHS = OF_DEMOGRAPHY = ("population", "births", "other_deaths")
_HEADLINE_OUTCOMES = 4  # the most that a summary leads with
_HEADLINE_STAGES = 3  # the most that stand in for them, in a study without outcomes


def stage_sources(spec: Spec) -> dict[str, list[str]]:
    """Return, for each stage, the stages that have an exit to it."""
    return {name: [other for other, stage in spec.stages.items() if name in stage.to] for name in spec.stages}


def stage_order(spec: Spec) -> list[str]:
    """Return the stages, each after all that lead to it."""
    return list(TopologicalSorter(stage_sources(spec)).static_order())


def outcome_order(spec: Spec) -> list[str]:
    """Return the outcomes, each after the one that it follows."""
    earlier = {name: [outcome.follows] if outcome.follows else [] for name, outcome in spec.outcomes.items()}
    return list(TopologicalSorter(earlier).static_order())


def class_order(spec: Spec) -> list[str]:
    """Return `susceptible` and the classes of immunity, each after all that wane into it."""
    classes = [SUSCEPTIBLE, *spec.immunity]
    sources = {name: [other for other, immunity in spec.immunity.items() if name in immunity.to] for name in classes}
    return list(TopologicalSorter(sources).static_order())


def needs_classes(spec: Spec) -> bool:
    """Return whether the people who are not infected must be held in classes, if only in that of the susceptible."""
    return spec.has_immunity or bool(spec.demography or spec.strains)


def final_stages(spec: Spec) -> list[str]:
    return [name for name, stage in spec.stages.items() if not stage.to]


def compartments(spec: Spec) -> list[str]:
    """Return the stages, and the outcomes that people enter."""
    return [*spec.stages, *(name for name, outcome in spec.outcomes.items() if outcome.signal is None)]


def signals(spec: Spec) -> list[str]:
    """Return the outcomes that are a curve in infection age, summed over everyone who was ever infected."""
    return [name for name, outcome in spec.outcomes.items() if outcome.signal is not None]


def of_flow_outcomes(spec: Spec) -> set[str]:
    """Return the series of the outcomes that have `flow_in`."""
    return {
        series
        for name, outcome in spec.outcomes.items()
        if outcome.flow_in is not None
        for series in (name, f"{name}_new")
    }


def finders(spec: Spec) -> list[str]:
    """Return the interventions that find infected people: by isolation, screening or tracing."""
    return [name for name, intervention in spec.interventions.items() if isinstance(intervention, Finder)]


def triggered(spec: Spec) -> list[str]:
    """Return the interventions that a trigger switches."""
    return [name for name, intervention in spec.measures.items() if intervention.when]


def metric_order(spec: Spec) -> list[str]:
    """Return the user's metrics, each after those that it uses."""
    uses = {name: metric.names if isinstance(metric, Expression) else () for name, metric in spec.metrics.items()}
    return [name for name in TopologicalSorter(uses).static_order() if name in uses]


def conditions(spec: Spec) -> list[str]:
    """Return the user's metrics that are 1 where something holds and 0 where not, so that their mean is its chance."""
    return [name for name, metric in spec.metrics.items() if isinstance(metric, Condition)]


def is_final(name: str, spec: Spec) -> bool:
    """Return whether nobody leaves a stage or an outcome."""
    outcome = spec.outcomes.get(name)
    return not (outcome.given("stay", "leave", "flow_out", "signal") if outcome else spec.stages[name].to)


def observed_regions(name: str, spec: Spec) -> list[str]:
    """Return the regions that an observation covers."""
    listed = spec.observations[name].regions
    return [label for label in spec.regions if listed is None or label in listed]


def headline(spec: Spec) -> list[str]:
    """Return the outcomes that a reader wants first, or without any the last stages that are like outcomes."""

    def is_outcome(name: str) -> bool:
        """Return whether a stage is neither where everyone starts nor, like `recovered`, where most exits lead."""
        entrances = sum(name in stage.to for stage in spec.stages.values())
        return entrances > 0 and (not is_final(name, spec) or not spec.stages[name].mixes or entrances == 1)

    if spec.outcomes:
        return list(spec.outcomes)[:_HEADLINE_OUTCOMES]
    return [name for name in stage_order(spec) if is_outcome(name)][-_HEADLINE_STAGES:]


def headline_counts(spec: Spec) -> list[str]:
    """Return the main metrics that count people."""
    counts = ["infections_total", "infected_peak"]
    for name in headline(spec):
        if name not in signals(spec):
            counts.append(f"{name}_total")
        if not is_final(name, spec):  # the peak of what nobody leaves would only repeat its total
            counts.append(f"{name}_peak")
    return counts


def headline_metrics(spec: Spec) -> list[str]:
    """Return the main metrics, with the day of the peak, the days for which each trigger is on, and the user's."""
    counts = headline_counts(spec)
    return [*counts[:2], "infected_peak_day", *counts[2:], *(f"{name}_days" for name in triggered(spec)), *spec.metrics]
