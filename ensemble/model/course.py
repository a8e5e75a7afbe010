"""The course of an infection. Stages, removal and outcomes all reduce to passages: who passes, and at what age."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ensemble.model import delays, surfaces
from ensemble.model.batch import PROBABILITY, Array, Batch, reciprocal
from ensemble.model.curves import ONE, Function, from_curve, window
from ensemble.model.profiles import Profile, instant
from ensemble.model.surfaces import Term
from ensemble.status import Status
from ensemble.study.expressions import parse
from ensemble.study.names import stage_order
from ensemble.study.schema import Outcome, Stage
from ensemble.study.values import Curve, Points, Value

_ALL = np.ones((1, 1))
_CROSSING = 0.01  # `leave` may outrun `enter` by this share: the far tails of most pairs of delays cross a little


@dataclass(frozen=True, eq=False)
class Passage:
    """A `share` (member, group) of the infected make it, at ages with the density `delay`. None is at infection."""

    share: Array
    delay: Profile | None


@dataclass
class Compartment:
    """Those in it are those yet to leave, less those yet to enter. One that nobody leaves starts empty."""

    entering: list[Passage] = field(default_factory=list)
    leaving: list[Passage] = field(default_factory=list)

    def balance(self) -> list[tuple[float, Passage]]:
        return [(1.0, passage) for passage in self.leaving] + [(-1.0, passage) for passage in self.entering]

    def occupancy(self) -> list[tuple[Array, Profile]]:
        """The terms of the filter that counts those in it, or for a final one minus those yet to enter."""
        return [(sign * passage.share, passage.delay.survival) for sign, passage in self.balance() if passage.delay]


class Course:
    def __init__(self, batch: Batch) -> None:
        self.batch, spec = batch, batch.spec
        self._cut = batch.grid.disease_cut
        self.infected = Compartment([Passage(_ALL, None)])
        self.stages = {name: Compartment() for name in spec.stages}
        self.terms = self._staged() if spec.stages else self._unstaged()
        self.outcomes = {
            name: self._outcome(name, each) for name, each in spec.outcomes.items() if each.enter is not None
        }

    @cached_property
    def removal(self) -> Profile:
        """The density of the age at removal."""
        delay = _merged(self.infected.leaving).delay
        assert delay is not None
        return delay

    @cached_property
    def infectiousness(self) -> Profile:
        """A(0, tau), without interventions."""
        first = self.terms[0]
        return (
            first.profile
            if len(self.terms) == 1 and first.time is ONE
            else Profile.sum([t.at_start() for t in self.terms])
        )

    @cached_property
    def absence(self) -> Profile | None:
        """The net flow into the stages that do not mix."""
        flows = [
            pair
            for name, each in self.stages.items()
            if not self.batch.spec.stages[name].mixes
            for pair in each.balance()
        ]
        return (
            Profile.sum([(-sign * way.share, way.delay or instant(self.batch)) for sign, way in flows])
            if flows
            else None
        )

    @cached_property
    def cells(self) -> int:
        """The length of the longest profile."""
        everywhere = [self.infected, *self.stages.values(), *self.outcomes.values()]
        passages = [passage.delay for each in everywhere for _, passage in each.balance() if passage.delay]
        return max(profile.cells for profile in [*passages, *(term.profile for term in self.terms)])

    def _by_tau(self, infectiousness: Curve | list[Value] | None) -> Function | None:
        """The size of an infectiousness that changes with age, which decides how far a delay's tail is followed."""
        if isinstance(infectiousness, list) or not depends_on_age(infectiousness):
            return None
        assert infectiousness is not None
        return surfaces.envelope(self.batch, infectiousness, "infectiousness")

    def _unstaged(self) -> list[Term]:
        batch, disease = self.batch, self.batch.spec.disease
        interval = None
        if disease.generation_interval is not None:
            interval = delays.density(batch, disease.generation_interval, "disease.generation_interval", self._cut)
        removal = (
            interval
            if disease.removal is None
            else delays.density(
                batch, disease.removal, "disease.removal", self._cut, self._by_tau(disease.infectiousness)
            )
        )
        assert removal is not None
        self.infected.leaving.append(Passage(_ALL, removal))
        if interval is not None:
            return self._by_age(interval, frozenset())
        assert disease.infectiousness is not None
        return [
            replace(term, measures=measures)
            for ages, measures in self._age_ranges(frozenset())
            for term in surfaces.terms(batch, disease.infectiousness, "disease.infectiousness", removal.survival, ages)
        ]

    def _staged(self) -> list[Term]:
        batch, order = self.batch, stage_order(self.batch.spec)
        self.stages[order[0]].entering += self.infected.entering
        parts: dict[frozenset[str], list[tuple[Array, Profile]]] = {}
        for name in order:
            stage, compartment = batch.spec.stages[name], self.stages[name]
            if not stage.to:
                self.infected.leaving += compartment.entering
                continue
            arrival, stays = _merged(compartment.entering), []
            for target, probability in self._probabilities(name, stage).items():
                key = f"stages.{name}.to.{target}.after"
                stay = delays.density(batch, stage.to[target].after, key, self._cut, self._by_tau(stage.infectiousness))
                passage = Passage(
                    arrival.share * probability,
                    arrival.delay.then(stay).trimmed(self._cut) if arrival.delay else stay,
                )
                compartment.leaving.append(passage)
                self.stages[target].entering.append(passage)
                stays.append((passage.share, stay))
            if stage.infectiousness != 0:
                # Stages that the same interventions act on share one term, and so one sum over the history.
                measures = frozenset(key for key, each in batch.interventions.items() if name in (each.stages or ()))
                parts.setdefault(measures, []).extend(self._infectious(name, arrival, stays))
        return [term for key, part in parts.items() for term in self._by_age(Profile.sum(part).trimmed(self._cut), key)]

    def _probabilities(self, name: str, stage: Stage) -> dict[str, Array]:
        key = f"stages.{name}.to"
        given = {
            target: self.batch.numbers(way.probability, f"{key}.{target}.probability", PROBABILITY)
            for target, way in stage.to.items()
            if way.probability is not None
        }
        total = sum(given.values(), np.zeros((1, 1)))
        if len(given) == len(stage.to):
            cure = "the probabilities sum to {}, not 1; leave one out, and it takes the rest"
            self.batch.require(abs(total - 1) < 1e-6, Status.BAD_PROBABILITY, key, cure, total)
            return {target: probability / total for target, probability in given.items()}
        self.batch.require(
            total < 1 + 1e-12, Status.BAD_PROBABILITY, key, "the probabilities sum to {}, above 1", total
        )
        return {target: given.get(target, np.maximum(1 - total, 0)) for target in stage.to}

    def _infectious(
        self, name: str, arrival: Passage, stays: list[tuple[Array, Profile]]
    ) -> list[tuple[Array, Profile]]:
        level, key = self.batch.spec.stages[name].infectiousness, f"stages.{name}.infectiousness"
        if isinstance(level, list) or not depends_on_age(level):
            assert not isinstance(level, Points)
            scale = self.batch.numbers(level, key)
            return [(scale * share, profile) for share, profile in self.stages[name].occupancy()]
        function = from_curve(self.batch, level, "tau", key)
        weighted = [(share, stay.survival.times(function)) for share, stay in stays]
        return [(share, arrival.delay.then(profile) if arrival.delay else profile) for share, profile in weighted]

    def _by_age(self, profile: Profile, measures: frozenset[str]) -> list[Term]:
        ranges = self._age_ranges(measures)
        return [Term(ONE, profile if ages is ONE else profile.times(ages), None, acting) for ages, acting in ranges]

    def _age_ranges(self, on_stage: frozenset[str]) -> Iterator[tuple[Function, frozenset[str]]]:
        """Split infection age into the sets on which the same interventions act."""
        windows = {}
        for name, each in self.batch.interventions.items():
            if each.tau is not None and (each.stages is None or name in on_stage):
                low, high = self.batch.numbers(each.tau, f"interventions.{name}.tau").T
                self.batch.require(
                    low <= high, Status.BAD_NUMBER, f"interventions.{name}.tau", "must be [from, to], in order"
                )
                windows[name] = window(low, high, np.zeros(1))
        pieces = [(ONE, on_stage - set(windows))]
        for name, inside in windows.items():
            split = [
                piece
                for ages, acting in pieces
                for piece in ((ages * inside, acting | {name}), (ages * inside.affine(1, -1), acting))
            ]
            pieces = [
                (ages, acting)
                for ages, acting in split
                if ages.at(ages.breaks).any() or ages.at(np.zeros((1, 1))).any()
            ]
        yield from pieces

    def _outcome(self, name: str, outcome: Outcome) -> Compartment:
        batch, key, cut = self.batch, f"outcomes.{name}", self.batch.grid.outcome_cut
        assert outcome.enter is not None
        share = batch.numbers(outcome.probability, f"{key}.probability", PROBABILITY)
        enter = delays.density(batch, outcome.enter, f"{key}.enter", cut)
        leaving = []
        if outcome.stay is not None:
            leaving = [enter.then(delays.density(batch, outcome.stay, f"{key}.stay", cut)).trimmed(cut)]
        elif outcome.leave is not None:
            leaving = [delays.density(batch, outcome.leave, f"{key}.leave", cut)]
            inside = Profile.sum([(1.0, leaving[0].survival), (-1.0, enter.survival)]).array()[..., 0] / batch.grid.step
            cure = "comes before enter; both count from infection, so make it later, or give stay instead"
            batch.require(inside > -_CROSSING, Status.BAD_DELAY, f"{key}.leave", cure)
        return Compartment([Passage(share, enter)], [Passage(share, delay) for delay in leaving])


def depends_on_age(curve: Curve | list[Value] | None) -> bool:
    return isinstance(curve, Points) or (isinstance(curve, str) and "tau" in parse(curve).names)


def _merged(passages: list[Passage]) -> Passage:
    if len(passages) == 1:
        return passages[0]
    total = sum((passage.share for passage in passages), np.zeros((1, 1)))
    parts = [(passage.share * reciprocal(total), passage.delay) for passage in passages if passage.delay]
    return Passage(total, Profile.sum(parts))
