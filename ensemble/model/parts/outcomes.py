"""The `[outcomes]` that are given by delays or by a signal. Those given by flows are in flows.py."""

from collections.abc import Collection
from dataclasses import dataclass, field

from ensemble.model.batch import ANYTHING, PROBABILITY, Array, Batch, stack
from ensemble.model.parts.immunity.strata import Stratification, Stratum, StratumPlane
from ensemble.model.parts.passages import EVERYONE, Compartment, Passage
from ensemble.model.weights import delays
from ensemble.model.weights.curves import ONE, Function, by_group
from ensemble.model.weights.lasting import Signal, signal_of
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study import names
from ensemble.study.values.fields import varies_in
from ensemble.study.values.group_curves import curves_in

_CROSSING = 0.01  # `leave` may outrun `enter` by this share: the far tails of most pairs of delays cross a little
Curves = tuple[Function, ...]  # by group


@dataclass(frozen=True)
class _Path:
    """How the infected reach an outcome, through any that it follows."""

    share: Array  # (member, group), but for `curves` and risks
    curves: Curves  # the part of the share that changes with the day of infection, if any
    through: dict[str, Array]  # each outcome on the path, with its greatest probability
    enter: Profile | None  # the density of the infection age at entry; None is at infection
    leave: Profile | None = None  # and at leaving; None is never
    signal: Signal | None = None  # what each person counts for, in an outcome that has that in place of delays


_FROM_INFECTION = _Path(EVERYONE, curves=(), through={}, enter=None)


@dataclass
class OutcomePaths:
    batch: Batch
    stratification: Stratification
    by_outcome: dict[str, _Path]
    # The planes of the cohorts that hold another plane times some curves. Each is added when it is first needed.
    timed: dict[tuple[int, Curves], int] = field(default_factory=dict)

    def compartment(self, name: str, sources: Collection[str] | None = None, strain: int | None = None) -> Compartment:
        """Return an outcome's passages, for those infected from some classes and by one strain, or for everyone."""
        path = self.by_outcome[name]
        compartment = Compartment()
        for share, plane, is_impulse in self.shares(name, sources, strain):
            compartment.entering.append(Passage(share, path.enter).of_plane(plane, is_impulse))
            if path.leave:
                compartment.leaving.append(Passage(share, path.leave).of_plane(plane, is_impulse))
        return compartment

    def shares(
        self, name: str, sources: Collection[str] | None = None, strain: int | None = None
    ) -> list[tuple[Array, int, bool]]:
        """Return the share (member, group) of each plane that has an outcome, the plane, and if it is an impulse."""
        path = self.by_outcome[name]
        shares = []
        for stratum, plane, is_impulse in self._planes_for(path, sources, strain):
            if path.curves:
                plane = self.timed.setdefault((plane, path.curves), self.stratification.planes + len(self.timed))
            shares.append((self._share(path, stratum), plane, is_impulse))
        return shares

    @property
    def signals(self) -> dict[str, Signal]:
        return {name: path.signal for name, path in self.by_outcome.items() if path.signal}

    def _planes_for(self, path: _Path, sources: Collection[str] | None, strain: int | None) -> list[StratumPlane]:
        """Return the strata's planes or, if all strata take the path alike, the fewer planes of the courses."""
        strata = self.stratification.strata
        if sources is not None or path.curves or any(path.through.keys() & stratum.risks.keys() for stratum in strata):
            return self.stratification.planes_of(sources, strain)
        return self.stratification.course_planes(strain)

    def _key_of_risk(self, stratum: Stratum, outcome: str) -> str:
        """Return the key to blame for a stratum's risk of an outcome: its class's if that has one, or its strain's."""
        spec = self.batch.spec
        if stratum.source in spec.immunity and outcome in spec.immunity[stratum.source].risk:
            return f"immunity.{stratum.source}.risk.{outcome}"
        return f"strains.{list(spec.strains)[stratum.strain]}.risk.{outcome}"

    def _share(self, path: _Path, stratum: Stratum) -> Array:
        """Return the share (member, group) of a stratum that takes a path, with the stratum's risks along it."""
        share = path.share
        for name, probability in path.through.items():
            if name in stratum.risks:
                raised = probability * stratum.risks[name]
                key = self._key_of_risk(stratum, name)
                cure = "takes its probability to {}; lower it"
                self.batch.require_at_most_one(raised, key, cure)
                share = share * stratum.risks[name]
        return share


def paths_of(batch: Batch, stratification: Stratification) -> OutcomePaths:
    """Return the path from infection to each outcome that is given by delays or by a signal."""
    paths: dict[str, _Path] = {}
    for name in names.outcome_order(batch.spec):
        outcome = batch.spec.outcomes[name]
        if outcome.flow_in is None:
            paths[name] = _path(batch, name, paths[outcome.follows] if outcome.follows else _FROM_INFECTION)
    return OutcomePaths(batch, stratification, paths)


def _multiplied(earlier: Curves, later: list[Function]) -> Curves:
    """Return each group's product of two curves, where `earlier` may be empty. Like pairs share one product."""
    pairs = list(zip(earlier or [ONE] * len(later), later, strict=True))
    products = {(first, second): first * second for first, second in dict.fromkeys(pairs)}
    return tuple(products[pair] for pair in pairs)


def _leave(batch: Batch, name: str, enter: Profile) -> Profile | None:
    """Return the density of the infection age at which people leave an outcome, if they do."""
    outcome, key = batch.spec.outcomes[name], f"outcomes.{name}"
    cut = batch.grid.outcome_cut
    if outcome.stay is not None:
        return delays.chained(batch, enter, delays.density(batch, outcome.stay, f"{key}.stay", cut), cut)
    if outcome.leave is None:
        return None
    leave = delays.density(batch, outcome.leave, f"{key}.leave", cut)
    inside = Profile.sum([(1.0, leave.survival), (-1.0, enter.survival)]).array()[..., 0] / batch.grid.step
    cure = "comes before enter; both count from infection, so make it later, or give stay instead"
    batch.require(inside > -_CROSSING, Status.BAD_DELAY, f"{key}.leave", cure)
    return leave


def _path(batch: Batch, name: str, before: _Path) -> _Path:
    """Return the path to an outcome, which goes on from the path `before` it."""
    outcome, key = batch.spec.outcomes[name], f"outcomes.{name}"
    share, curves = before.share, before.curves
    if any(varies_in("t", curve) for curve in curves_in(outcome.probability)):
        functions = by_group(batch, outcome.probability, "t", f"{key}.probability", ANYTHING)
        values = stack([function.at(batch.grid.step_times[None]) for function in functions], axis=1)
        greatest = batch.check(values, f"{key}.probability", PROBABILITY).max(axis=2)
        curves = _multiplied(curves, functions)
    else:
        greatest = batch.numbers(outcome.probability, f"{key}.probability", PROBABILITY)  # type: ignore[arg-type]
        share = greatest if share is EVERYONE else share * greatest
    if outcome.signal is not None:
        return _Path(share, curves, {name: greatest}, None, signal=signal_of(batch, outcome.signal, f"{key}.signal"))
    assert outcome.enter is not None
    cut = batch.grid.outcome_cut
    enter = delays.chained(batch, before.enter, delays.density(batch, outcome.enter, f"{key}.enter", cut), cut)
    return _Path(share, curves, before.through | {name: greatest}, enter, _leave(batch, name, enter))
