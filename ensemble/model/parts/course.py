"""The course of an infection, from `[disease]` or `[stages]`: how infectious people are, and when they move on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ensemble.model.batch import PROBABILITY, Array, Batch
from ensemble.model.parts.passages import EVERYONE, Compartment, Passage, merged
from ensemble.model.parts.strains import REFERENCE, Variant
from ensemble.model.weights import delays, surfaces
from ensemble.model.weights.curves import ONE, Function, from_curve, window
from ensemble.model.weights.profiles import Profile
from ensemble.model.weights.surfaces import Term
from ensemble.status import Status
from ensemble.study.names import stage_order
from ensemble.study.sections.disease import Exit
from ensemble.study.values.context import Points
from ensemble.study.values.delays import AnyDelay
from ensemble.study.values.expressions import Value
from ensemble.study.values.fields import Curve, varies_in


class Stay(NamedTuple):
    """The time in a stage of those who leave by one exit."""

    probability: Array  # (member, group), of that exit
    written: AnyDelay
    key: str


@dataclass(frozen=True)
class Course:
    infected: Compartment
    stages: dict[str, Compartment]
    terms: list[Term]  # of the infectiousness
    recoveries: dict[str, list[Passage]] = field(default_factory=dict)  # those who leave for each class of immunity
    stays: dict[str, dict[str, Stay]] = field(default_factory=dict)  # by stage, in order, and by where an exit leads

    def of_plane(self, plane: int, is_impulse: bool) -> "Course":
        """Return the same passages for the cohorts of another plane, without the infectiousness."""
        moved: dict[Passage, Passage] = {}  # a passage that two compartments share stays shared

        def move(passages: list[Passage]) -> list[Passage]:
            return [moved.setdefault(passage, passage.of_plane(plane, is_impulse)) for passage in passages]

        infected = Compartment(move(self.infected.entering), move(self.infected.leaving))
        stages = {name: Compartment(move(stage.entering), move(stage.leaving)) for name, stage in self.stages.items()}
        recoveries = {name: move(passages) for name, passages in self.recoveries.items()}
        return Course(infected, stages, [], recoveries)

    def __add__(self, other: "Course") -> "Course":
        stages = {name: stage + other.stages[name] for name, stage in self.stages.items()}
        recoveries = {
            name: self.recoveries.get(name, []) + other.recoveries.get(name, [])
            for name in self.recoveries | other.recoveries
        }
        return Course(self.infected + other.infected, stages, self.terms + other.terms, recoveries)

    @property
    def for_good(self) -> list[Passage]:
        """The passages of those who are removed for good, and do not recover into a class."""
        recovering = {passage for passages in self.recoveries.values() for passage in passages}
        return [passage for passage in self.infected.leaving if passage not in recovering]

    @cached_property
    def removal(self) -> Profile:
        """The density of the age at removal."""
        delay = merged(self.infected.leaving).delay
        assert delay is not None
        return delay

    @cached_property
    def infectiousness(self) -> Profile:
        """The infectiousness by infection age at time 0, without interventions."""
        if len(self.terms) == 1 and self.terms[0].time is ONE:
            return self.terms[0].profile
        return Profile.sum([term.at_start() for term in self.terms])


def course_of(
    batch: Batch, strain: Variant = REFERENCE, risks: dict[str, Array] | None = None, source: str = ""
) -> Course:
    """Return the course of a strain in those infected from the class `source`, whose `risks` act on some stages."""
    if not batch.spec.stages:
        return _without_stages(batch, strain)
    return _in_stages(batch, strain, strain.times_risks(risks or {}), f"immunity.{source}" if source else strain.key)


def absent_stages(batch: Batch, course: Course) -> list[Compartment]:
    """Return the stages of a course whose people do not mix."""
    return [stage for name, stage in course.stages.items() if not batch.spec.stages[name].mixes]


def disease_delay(
    batch: Batch, delay: AnyDelay, key: str, infectiousness: Curve | list[Value] | None = None
) -> Profile:
    """Return a delay's density. An infectiousness that changes with age decides how far its tail is followed."""
    envelope = None
    if infectiousness is not None and not isinstance(infectiousness, list) and varies_in("tau", infectiousness):
        envelope = surfaces.envelope(batch, infectiousness, key)
    return delays.density(batch, delay, key, batch.grid.disease_cut, envelope)


def _without_stages(batch: Batch, strain: Variant) -> Course:
    """Return a strain's course from its generation interval, or else from its infectiousness and its removal."""
    disease, key = batch.spec.disease, "disease.infectiousness"
    written_interval, interval_key = strain.delay("generation_interval", disease)
    written_removal, removal_key = strain.delay("removal", disease)
    if written_interval is not None:
        interval = disease_delay(batch, written_interval, interval_key)
        removal = interval if written_removal is None else disease_delay(batch, written_removal, removal_key)
        terms = _split_by_age(batch, interval, frozenset())
    else:
        assert disease.infectiousness is not None and written_removal is not None
        removal = disease_delay(batch, written_removal, removal_key, disease.infectiousness)
        terms = [
            replace(term, measures=measures)
            for ages, measures in _age_ranges(batch, frozenset())
            for term in surfaces.terms(batch, disease.infectiousness, key, removal.survival, ages)
        ]
    leaving = [Passage(EVERYONE, removal)]
    recovery = strain.written.recovery or disease.recovery
    recoveries = {recovery: leaving} if recovery else {}
    return Course(Compartment([Passage(EVERYONE, None)], leaving), stages={}, terms=terms, recoveries=recoveries)


def _in_stages(batch: Batch, strain: Variant, risks: dict[str, Array], owner: str) -> Course:
    """Return a strain's course by chaining the stays along every path through the stages.

    `risks` (member, group) multiply the exits to some stages, and `owner` is the key that a message blames for them.
    """
    order = stage_order(batch.spec)
    cut = batch.grid.disease_cut
    infected = Compartment([Passage(EVERYONE, None)])
    stages = {name: Compartment() for name in batch.spec.stages}
    stages[order[0]].entering += infected.entering
    infectious: dict[frozenset[str], list[tuple[Array, Profile]]] = {}
    recoveries: dict[str, list[Passage]] = {}
    by_stage: dict[str, dict[str, Stay]] = {}
    stages_of: dict[frozenset[str], tuple[str, ...]] = {}
    for name in order:
        stage, compartment = batch.spec.stages[name], stages[name]
        if not stage.to:
            infected.leaving += compartment.entering
            continue
        arrival = merged(compartment.entering)
        probabilities = exit_probabilities(batch, stage.to, f"stages.{name}.to")
        stays = []
        for target, probability in _at_risk(batch, name, probabilities, risks, owner).items():
            written, key = strain.paced(stage.to[target].after, f"stages.{name}.to.{target}.after")
            by_stage.setdefault(name, {})[target] = Stay(probability, written, key)
            stay = disease_delay(batch, written, key, stage.infectiousness)
            passage = Passage(arrival.share * probability, delays.chained(batch, arrival.delay, stay, cut))
            compartment.leaving.append(passage)
            if target in stages:
                stages[target].entering.append(passage)
            else:
                recoveries.setdefault(strain.written.recovery or target, []).append(passage)
                infected.leaving.append(passage)
            stays.append((passage.share, stay))
        if stage.infectiousness != 0:
            # Stages that the same interventions act on share one term, and so one sum over the history.
            acting = frozenset(key for key, measure in batch.interventions.items() if name in (measure.stages or ()))
            infectious.setdefault(acting, []).extend(_infectiousness(batch, name, compartment, arrival, stays))
            stages_of[acting] = (*stages_of.get(acting, ()), name)
    terms = []
    for acting, parts in infectious.items():
        by_age = _split_by_age(batch, Profile.sum(parts).trimmed(cut), acting)
        terms += [replace(term, stages=stages_of[acting]) for term in by_age]
    return Course(infected, stages, terms, recoveries, by_stage)


def _at_risk(
    batch: Batch, stage: str, probabilities: dict[str, Array], risks: dict[str, Array], owner: str
) -> dict[str, Array]:
    """Return a stage's exit probabilities times any `risks`, both (member, group) by target.

    The exit that is written without a probability makes up the difference. A message blames the key `owner`.
    """
    changed = {target: risks[target] * probabilities[target] for target in probabilities if target in risks}
    if not changed:
        return probabilities
    probabilities = probabilities | changed
    rest = next(target for target, exit_ in batch.spec.stages[stage].to.items() if exit_.probability is None)
    total = sum((probabilities[target] for target in probabilities if target != rest), np.zeros((1, 1)))
    cure = f"takes the probabilities of stages.{stage}.to to {{}}, above 1; lower it"
    batch.require_at_most_one(total, f"{owner}.risk", cure)
    return probabilities | {rest: np.maximum(1 - total, 0)}


def exit_probabilities(batch: Batch, exits: dict[str, Exit], key: str) -> dict[str, Array]:
    """Return each exit's probability (member, group), by target. An exit that is given none takes the rest."""
    given = {
        target: batch.numbers(exit_.probability, f"{key}.{target}.probability", PROBABILITY)
        for target, exit_ in exits.items()
        if exit_.probability is not None
    }
    total = sum(given.values(), np.zeros((1, 1)))
    if len(given) == len(exits):
        cure = "the probabilities sum to {}, not 1; leave one out, and it takes the rest"
        batch.require(abs(total - 1) < 1e-6, Status.BAD_PROBABILITY, key, cure, total)
        return {target: probability / total for target, probability in given.items()}
    batch.require_at_most_one(total, key, "the probabilities sum to {}, above 1")
    return {target: given.get(target, np.maximum(1 - total, 0)) for target in exits}


def _infectiousness(
    batch: Batch, name: str, compartment: Compartment, arrival: Passage, stays: list[tuple[Array, Profile]]
) -> list[tuple[Array, Profile]]:
    """Return a stage's part of the infectiousness, as profiles in infection age with scales (member, group).

    `arrival` is the passage into the stage. `stays` has each exit's share of the infected, and the density of its stay.
    """
    written, key = batch.spec.stages[name].infectiousness, f"stages.{name}.infectiousness"
    if isinstance(written, list) or not varies_in("tau", written):
        assert not isinstance(written, Points)
        scale = batch.numbers(written, key)
        return [(scale * share, profile) for share, profile in compartment.occupancy()]
    function = from_curve(batch, written, "tau", key)
    weighted = [(share, stay.survival.times(function)) for share, stay in stays]
    return [(share, arrival.delay.then(profile) if arrival.delay else profile) for share, profile in weighted]


def _split_by_age(batch: Batch, profile: Profile, measures: frozenset[str]) -> list[Term]:
    """Return an infectiousness as a term for each set of ages that interventions treat alike.

    `measures` names the interventions that act on the stages which the profile comes from.
    """
    ranges = _age_ranges(batch, measures)
    return [
        Term(ONE, profile if ages is ONE else profile.times(ages), measures=acting, ages=ages)
        for ages, acting in ranges
    ]


def _age_ranges(batch: Batch, on_stage: frozenset[str]) -> list[tuple[Function, frozenset[str]]]:
    """Split infection age into sets, each as a function that is 1 in it, with the interventions that act there.

    `on_stage` names the interventions on the stages in question, some of which may act only at certain ages.
    """
    windows = {}
    for name, measure in batch.interventions.items():
        if measure.tau is not None and (measure.stages is None or name in on_stage):
            key = f"interventions.{name}.tau"
            low, high = batch.numbers(measure.tau, key).T
            batch.require(low <= high, Status.BAD_NUMBER, key, "must be [from, to], in order")
            windows[name] = window(low, high)
    pieces = [(ONE, on_stage - set(windows))]
    for name, inside in windows.items():
        split = [(ages * inside, acting | {name}) for ages, acting in pieces]
        split += [(ages * inside.affine(1, -1), acting) for ages, acting in pieces]
        pieces = [(ages, acting) for ages, acting in split if not _is_empty(ages)]
    return pieces


def _is_empty(ages: Function) -> bool:
    """Return whether a step function of age is 0 everywhere."""
    return not ages.at(ages.breaks).any() and not ages.at_zero().any()
