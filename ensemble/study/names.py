"""The names of what a study produces."""

from graphlib import TopologicalSorter

from ensemble.study.reading import Spec

COORDINATES = ("scenario", "member", "time", "date", "group", "tau", "parameter", "metric")
FIXED = ("susceptible", "infected", "removed", "protected", "infections", "r_effective", "density")
BOOKKEEPING = ("parameters", "summary", "status")


def stage_order(spec: Spec) -> list[str]:
    """The stages, each after all that lead to it."""
    sources = {name: [other for other, stage in spec.stages.items() if name in stage.to] for name in spec.stages}
    return list(TopologicalSorter(sources).static_order())


def compartments(spec: Spec) -> list[str]:
    return [*spec.stages, *spec.outcomes]


def triggered(spec: Spec) -> list[str]:
    return [name for name, intervention in spec.interventions.items() if intervention.when]


def group_series(spec: Spec) -> list[str]:
    vaccinated = any(intervention.coverage is not None for intervention in spec.interventions.values())
    own = [series for name in compartments(spec) for series in (name, f"{name}_new")]
    return ["susceptible", "infected", "removed", *["protected"] * vaccinated, "infections", *own]


def all_series(spec: Spec) -> list[str]:
    return [*group_series(spec), "r_effective", *(f"{name}_active" for name in triggered(spec))]


def kept_series(spec: Spec) -> list[str]:
    return [name for name in all_series(spec) if spec.output.series is None or name in spec.output.series]


def metrics(spec: Spec) -> list[str]:
    own = [f"{name}_{metric}" for name in compartments(spec) for metric in ("total", "peak", "peak_day")]
    return [
        "infections_total",
        "infected_peak",
        "infected_peak_day",
        *own,
        *(f"{name}_days" for name in triggered(spec)),
    ]


def is_flow(series: str, spec: Spec) -> bool:
    """Whether a series counts events since the previous output, and not people at a time."""
    return series == "infections" or (series.endswith("_new") and series[:-4] in compartments(spec))


def behind_metrics(spec: Spec) -> list[str]:
    """The series whose totals and peaks are the metrics."""
    return ["infections", "infected", *(series for name in compartments(spec) for series in (name, f"{name}_new"))]


def is_final(name: str, spec: Spec) -> bool:
    """Whether nobody leaves a stage or an outcome."""
    outcome = spec.outcomes.get(name)
    return not (outcome.given("stay", "leave", "flow_out") if outcome else spec.stages[name].to)


def headline(spec: Spec) -> list[str]:
    """The outcomes that a reader wants first. Stages before the last few are means to an end."""

    def is_outcome(name: str) -> bool:
        """Whether a stage is neither where everyone starts nor, like `recovered`, where most ways lead."""
        ways_in = sum(name in stage.to for stage in spec.stages.values())
        return ways_in > 0 and (not is_final(name, spec) or not spec.stages[name].mixes or ways_in == 1)

    return list(spec.outcomes)[:4] or [name for name in stage_order(spec) if is_outcome(name)][-3:]


def headline_counts(spec: Spec) -> list[str]:
    """The main metrics that count people. The peak of what nobody leaves would only repeat its total."""
    kinds = {name: ["total"] if is_final(name, spec) else ["total", "peak"] for name in headline(spec)}
    return ["infections_total", "infected_peak", *(f"{name}_{kind}" for name in kinds for kind in kinds[name])]


def headline_metrics(spec: Spec) -> list[str]:
    counts = headline_counts(spec)
    return [*counts[:2], "infected_peak_day", *counts[2:], *(f"{name}_days" for name in triggered(spec))]
