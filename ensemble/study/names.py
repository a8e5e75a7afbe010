"""The names of what a study produces."""

from functools import lru_cache
from graphlib import TopologicalSorter
from typing import NamedTuple

from ensemble.study.sections.settings import Metric
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.expressions import Expression

COORDINATES = ("scenario", "member", "time", "date", "group", "tau", "parameter", "metric")
FIXED = ("susceptible", "infected", "removed", "protected", "infections", "r_effective", "density")
BOOKKEEPING = ("parameters", "summary", "status")
POPULATION, BIRTHS, OTHER_DEATHS = OF_DEMOGRAPHY = ("population", "births", "other_deaths")
DAY_TAKES = ("peak_day", "first_above")  # the values of a metric's `take` that give a day
_HEADLINE_OUTCOMES = 4  # the most that a summary leads with
_HEADLINE_STAGES = 3  # the most that stand in for them, in a study without outcomes


def reserved(spec: Spec) -> set[str]:
    """Return the names that a store uses itself, and that a study therefore cannot give to anything."""
    taken = {*COORDINATES, *FIXED, *BOOKKEEPING, *(name.casefold() for name in reproduction_numbers(spec))}
    if spec.regions:
        taken |= {"region", "summary_by_region"}
    if spec.noise:
        taken |= {"draw", "replicate"}
    if spec.demography:
        taken |= set(OF_DEMOGRAPHY)
    return taken


def stage_order(spec: Spec) -> list[str]:
    """Return the stages, each after all that lead to it."""
    sources = {name: [other for other, stage in spec.stages.items() if name in stage.to] for name in spec.stages}
    return list(TopologicalSorter(sources).static_order())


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
    return [*spec.stages, *spec.outcomes]


def of_flow_outcomes(spec: Spec) -> set[str]:
    """Return the series of the outcomes that have `flow_in`."""
    return {
        series
        for name, outcome in spec.outcomes.items()
        if outcome.flow_in is not None
        for series in (name, f"{name}_new")
    }


def triggered(spec: Spec) -> list[str]:
    """Return the interventions that a trigger switches."""
    return [name for name, intervention in spec.measures.items() if intervention.when]


def _compartment_series(spec: Spec) -> list[str]:
    return [series for name in compartments(spec) for series in (name, f"{name}_new")]


class Part(NamedTuple):
    """A series that counts only some of those in another."""

    whole: str
    source: str | None = None  # the class that they were infected from
    strain: str | None = None


@lru_cache(maxsize=32)
def parts(spec: Spec) -> dict[str, Part]:
    """Return the series that count only those infected from one class, or by one strain, or both."""
    wholes = ["infections", "infected", *_compartment_series(spec)]
    if spec.demography:  # the removed age together, wherever they came from
        wholes = [name for name in wholes if name not in final_stages(spec) or not spec.stages[name].mixes]
    sources = [SUSCEPTIBLE, *spec.immunity] if spec.immunity else []
    by_class = {f"{name}_from_{source}": Part(name, source) for source in sources for name in wholes}
    wholes += [f"{name}_new" for name in spec.immunity] + ([] if spec.demography else ["removed"])
    divisible = {name: Part(name) for name in wholes} | by_class
    return by_class | {
        f"{name}_of_{strain}": part._replace(strain=strain)
        for strain in spec.strains
        for name, part in divisible.items()
    }


def part_of(series: str, spec: Spec) -> Part:
    """Return what a series counts, which is all of itself unless it is one of `parts`."""
    return parts(spec).get(series) or Part(series)


def reproduction_numbers(spec: Spec) -> list[str]:
    """Return the name of R(t), and then those of each strain's."""
    return ["r_effective", *(f"r_effective_of_{strain}" for strain in spec.strains)]


def _default_series(spec: Spec) -> list[str]:
    """Return the series by group that a run has without being asked."""
    series = [SUSCEPTIBLE, "infected", "removed"]
    if any(measure.protects_outright for measure in spec.interventions.values()):
        series.append("protected")
    series += ["infections", *_compartment_series(spec)]
    for name in spec.immunity:
        series += [name, f"{name}_new", f"infections_from_{name}"]
    series += [f"infections_of_{strain}" for strain in spec.strains]
    return [*series, *OF_DEMOGRAPHY] if spec.demography else series


def countable(spec: Spec) -> list[str]:
    """Return every series that counts people by group, including those that must be asked for."""
    return list(dict.fromkeys([*_default_series(spec), *parts(spec)]))


def group_series(spec: Spec) -> list[str]:
    """Return the series by group that a run has: the default ones, and those that `output.series` adds."""
    return list(
        dict.fromkeys([*_default_series(spec), *(name for name in spec.output.series or () if name in parts(spec))])
    )


def ungrouped(spec: Spec) -> list[str]:
    """Return the series of the model that have no axis of groups."""
    return [*reproduction_numbers(spec), *(f"{name}_active" for name in triggered(spec))]


def all_series(spec: Spec) -> list[str]:
    """Return every series that a run can give as the study stands."""
    return [*group_series(spec), *ungrouped(spec), *spec.observations]


def known_series(spec: Spec) -> list[str]:
    """Return every series that `output.series` may name."""
    return [*countable(spec), *ungrouped(spec), *spec.observations]


def kept_series(spec: Spec) -> list[str]:
    """Return the series that a run keeps in its results."""
    return [name for name in all_series(spec) if spec.output.series is None or name in spec.output.series]


def metrics(spec: Spec) -> list[str]:
    """Return the names of the numbers that sum up each member."""
    return [*built_in_metrics(spec), *spec.metrics]


def metric_order(spec: Spec) -> list[str]:
    """Return the user's metrics, each after those that it uses."""
    uses = {name: metric.names if isinstance(metric, Expression) else () for name, metric in spec.metrics.items()}
    return [name for name in TopologicalSorter(uses).static_order() if name in uses]


def _taken_as(spec: Spec, *takes: str) -> list[str]:
    return [name for name, metric in spec.metrics.items() if isinstance(metric, Metric) and metric.take in takes]


def additive_metrics(spec: Spec) -> list[str]:
    """Return the metrics whose value for some regions is the sum of their values in each."""
    of_people = [name for name in _taken_as(spec, "total", "last") if spec.metrics[name].series not in ungrouped(spec)]  # type: ignore[union-attr]
    return [*(name for name in built_in_metrics(spec) if name.endswith("_total")), *of_people]


def day_metrics(spec: Spec) -> list[str]:
    """Return the metrics whose value is a day of the study."""
    return [*(name for name in built_in_metrics(spec) if name.endswith("_day")), *_taken_as(spec, *DAY_TAKES)]


def built_in_metrics(spec: Spec) -> list[str]:
    names = ["infections_total", "infected_peak", "infected_peak_day"]
    names += [f"{name}_{metric}" for name in compartments(spec) for metric in ("total", "peak", "peak_day")]
    names += [f"{name}_days" for name in triggered(spec)]
    if spec.noise:
        names.append("last_infection_day")
    return names


def is_flow(series: str, spec: Spec) -> bool:
    """Return whether a series counts events since the previous output, and not people at a time."""
    series = part_of(series, spec).whole
    if series.endswith("_new"):
        return series.removesuffix("_new") in [*compartments(spec), *spec.immunity]
    return series == "infections" or (bool(spec.demography) and series in (BIRTHS, OTHER_DEATHS))


def metric_series(spec: Spec) -> list[str]:
    """Return the series whose totals and peaks are the metrics, and those that show whether a strain died out."""
    return ["infections", "infected", *_compartment_series(spec), *(f"infected_of_{name}" for name in spec.strains)]


def is_final(name: str, spec: Spec) -> bool:
    """Return whether nobody leaves a stage or an outcome."""
    outcome = spec.outcomes.get(name)
    return not (outcome.given("stay", "leave", "flow_out") if outcome else spec.stages[name].to)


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
        counts.append(f"{name}_total")
        if not is_final(name, spec):  # the peak of what nobody leaves would only repeat its total
            counts.append(f"{name}_peak")
    return counts


def headline_metrics(spec: Spec) -> list[str]:
    """Return the main metrics, with the day of the peak, the days for which each trigger is on, and the user's."""
    counts = headline_counts(spec)
    return [*counts[:2], "infected_peak_day", *counts[2:], *(f"{name}_days" for name in triggered(spec)), *spec.metrics]
