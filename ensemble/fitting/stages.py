"""The course of one fit, a stage at a time. Each stage follows from the state before it, whoever works it out.

search -> (temper) -> adapt, until the walkers stop drifting -> sample, and thin more until the diagnostics pass
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from ensemble.analysis.diagnostics import R_HAT, effective_size, r_hat
from ensemble.fitting import accuracy, chains
from ensemble.fitting.chains import Chain
from ensemble.fitting.target import Target, settings_of
from ensemble.model.batch import Array
from ensemble.model.grid import Plan

_JUDGED = 1000  # draws, at the least. With fewer, chance alone would keep some R-hat too high.
_LONGEST = 120  # moves in a stage
_MEMORY = 0.3  # the correlation that is aimed at between a walker's draws
_FALSE_ALARMS = 0.05  # the chance that walkers who have settled are taken to be drifting


@dataclass(frozen=True)
class Order:
    """What each chain is to do in a stage."""

    kind: str  # "search", "temper", "adapt" or "sample"
    plan: Plan
    stage: int
    moves: int = 0


@dataclass(frozen=True)
class State:
    phase: str = "search"  # the next order's kind, or "done"
    stage: int = 0
    plan: Plan = field(default_factory=lambda: Plan(0.0))
    chains: list[Chain] = field(default_factory=list)
    gap: int = 18  # moves after which a walker has forgotten enough
    moved: int = 0  # since the latest snapshot
    forgotten: float = 0.0  # how many times the walkers' memory has fallen e-fold since they were placed
    snapshots: list[Array] = field(default_factory=list)  # (chain, walker, coordinate + 1): scores and log-likelihood
    history: list[Array] = field(default_factory=list)  # of each snapshot since they were placed: `_moments`
    fresh: int = 0  # how many of the latest snapshots may be draws
    rounds: int = 0  # of sampling that have failed
    tempered: bool = False
    refined: int = 0  # how often the plan was changed
    errors: list[float] = field(default_factory=list)  # the latest `accuracy.Errors`

    @property
    def solves(self) -> int:
        return sum(chain.solves for chain in self.chains)


Fits = list[tuple[Target, State]]  # a whole study's, or each region's
Spread = Callable[[Order, list[Chain]], list[Chain]]  # has an order carried out for every chain


def carry_out(target: Target, order: Order, numbers: list[int], own: list[Chain]) -> list[Chain]:
    """For some of the chains."""
    with np.errstate(all="ignore"):
        if order.kind == "search":
            return chains.begin(target, order.plan, numbers)
        if order.kind == "temper":
            return chains.together(target, order.plan, [chains.temper(target, chain, order.stage) for chain in own])
        work = chains.adapt if order.kind == "adapt" else chains.sample
        return chains.together(target, order.plan, [work(target, chain, order.moves, order.stage) for chain in own])


def budget_of(target: Target) -> int:
    settings = settings_of(target.spec)
    return settings.budget or 75 * (target.size + 20) * max(settings.draws, 2000)


def _may_temper(target: Target, state: State) -> bool:
    """Once, as a way out, and only in few dimensions."""
    return not state.tempered and target.size <= 40


def is_over(target: Target, state: State) -> bool:
    return state.phase == "done" or (state.solves >= budget_of(target) and bool(state.snapshots))


def _length(target: Target) -> int:
    """Of each chain, as it is judged."""
    settings = settings_of(target.spec)
    return math.ceil(max(settings.draws, _JUDGED) / settings.chains)


def snapshots_for(target: Target) -> int:
    return max(math.ceil(_length(target) / chains.walkers_for(target)), 2)


def _judged(target: Target, state: State) -> Array:
    """(chain, draw, coordinate + 1). A walker's draws stand together, so their dependence shows as in any chain."""
    count = snapshots_for(target)
    latest = np.stack((state.snapshots[:1] * count + state.snapshots)[-count:], axis=2)
    return latest.reshape(len(latest), -1, latest.shape[-1])[:, : _length(target)]


def _passes(draws: Array) -> bool:
    return bool(np.nanmax(r_hat(draws)) < R_HAT and np.nanmin(effective_size(draws)) > draws[..., 0].size / 2)


def draws_of(target: Target, state: State) -> Array:
    """Those that are kept. If fewer than were judged, they are a random part: one that passes too, if any does."""
    settings, judged = settings_of(target.spec), _judged(target, state)
    if (kept := math.ceil(settings.draws / settings.chains)) == judged.shape[1]:
        return judged
    random = np.random.default_rng(settings.seed)
    parts = [judged[:, np.sort(random.permutation(judged.shape[1])[:kept])] for _ in range(20)]
    return next(filter(_passes, parts if state.phase == "done" else []), parts[0])


def advance(target: Target, state: State, spread: Spread) -> State:
    """Take one stage."""
    with np.errstate(all="ignore"):
        step = {"search": _search, "temper": _temper, "adapt": _adapt, "sample": _sample}[state.phase]
        return replace(step(target, state, spread), stage=state.stage + 1)


def _snapshot(target: Target, own: list[Chain]) -> Array:
    return np.array(
        [np.c_[chain.coordinates.scores(target, chain.positions)[0], chain.log_likelihood] for chain in own]
    )


def _with_snapshot(target: Target, state: State) -> State:
    latest = _snapshot(target, state.chains)
    return replace(
        state,
        snapshots=[*state.snapshots, latest][-snapshots_for(target) :],
        history=[*state.history, _moments(latest)],
    )


def _some(target: Target, state: State) -> Array:
    """Scores for a few walkers of every chain."""
    walkers = _snapshot(target, state.chains).swapaxes(0, 1).reshape(-1, target.size + 1)
    return walkers[np.argsort(np.isneginf(walkers[:, -1]), kind="stable")[: accuracy.MEMBERS], :-1]


def with_plan(state: State, plan: Plan) -> State:
    stale = [replace(chain, log_likelihood=np.full_like(chain.log_likelihood, np.nan)) for chain in state.chains]
    return replace(state, plan=plan, chains=stale)


def _checked(target: Target, state: State) -> tuple[State, bool]:
    """The state with its errors, and whether it had to take a finer plan for them."""
    errors = accuracy.errors_at(target, state.plan, scores := _some(target, state))
    state = replace(state, errors=[errors.series, errors.likelihood])
    if (errors.are_small(target, margin=2) and errors.series <= target.spec.solver.tolerance) or state.refined > 2:
        return state, False
    plan = accuracy.settled(target, scores)
    if replace(plan, error=0, cells=1) == replace(state.plan, error=0, cells=1):
        return state, False
    return replace(with_plan(state, plan), refined=state.refined + 1), True


def _search(target: Target, state: State, spread: Spread) -> State:
    plan = accuracy.for_search(target)
    state = replace(state, plan=plan, chains=spread(Order("search", plan, 0), []))
    if target.size <= chains.TEMPERED:
        return replace(state, phase="temper")
    centres = [
        replace(own, positions=(own.positions + own.modes.means[0]) / 2 if len(own.modes.means) == 1 else own.positions)
        for own in state.chains
    ]
    return replace(state, phase="adapt", plan=accuracy.settled(target, _some(target, replace(state, chains=centres))))


def _temper(target: Target, state: State, spread: Spread) -> State:
    state = replace(state, chains=spread(Order("temper", state.plan, state.stage), state.chains))
    state = with_plan(_with_snapshot(target, state), accuracy.settled(target, _some(target, state)))
    return replace(state, phase="adapt", tempered=True, gap=12, forgotten=0.0, history=[], fresh=0)


def _moments(snapshot: Array) -> Array:
    """(2, 2, coordinate): the mean and the spread of all walkers' scores, each with the variance of that figure."""
    scores = snapshot.reshape(-1, snapshot.shape[2])[:, :-1]
    both = np.array([scores, abs(scores - scores.mean(axis=0))])
    return np.stack([both.mean(axis=1), both.var(axis=1) / len(scores)])


def _is_drifting(state: State) -> bool:
    """Whether the latest third of the snapshots differs from the third before it.

    R-hat cannot see this. Chains that all still have to find the same far end of a posterior agree with each other.
    """
    if not (count := (len(state.history) + 1) // 3):
        return True
    earlier, later = (np.mean(own, axis=0) for own in (state.history[-2 * count : -count], state.history[-count:]))
    errors = np.sqrt((earlier[1] + later[1]) / (0.3 + 0.7 * count))  # snapshots are not quite independent
    return bool(np.any(abs(later[0] - earlier[0]) > -ndtri(_FALSE_ALARMS / 2 / errors.size) * errors))


def _adapt(target: Target, state: State, spread: Spread) -> State:
    before, moves = _snapshot(target, state.chains), min(state.gap, _LONGEST)
    moves = -(-max(moves, 12) // 6) * 6
    state = _with_snapshot(
        target, replace(state, chains=spread(Order("adapt", state.plan, state.stage, moves), state.chains))
    )
    after = state.snapshots[-1]
    if was_stale := bool(np.isnan(before).any()):
        before, after = before[..., :-1], after[..., :-1]
    memory = np.mean([chains.memory(*pair) for pair in zip(before, after, strict=True)], axis=0).max()
    rate = -math.log(float(np.clip(memory, 0.05, 0.995))) / moves
    state = replace(
        state, gap=min(math.ceil(-math.log(_MEMORY) / rate), 4 * state.gap), forgotten=state.forgotten + rate * moves
    )
    if was_stale or state.forgotten < 5 or not np.isfinite(after).all() or _is_drifting(state):
        is_stuck = state.stage > 20 and _may_temper(target, state)
        return replace(state, phase="temper" if is_stuck else "adapt")
    state, is_changed = _checked(target, state)
    return replace(state, phase="adapt" if is_changed else "sample", moved=0, fresh=1)


def _sample(target: Target, state: State, spread: Spread) -> State:
    moves, needed = min(state.gap - state.moved, _LONGEST), snapshots_for(target)
    state = replace(
        state, chains=spread(Order("sample", state.plan, state.stage, moves), state.chains), moved=state.moved + moves
    )
    if state.moved < state.gap:
        return state
    state = replace(_with_snapshot(target, state), moved=0, fresh=state.fresh + 1)
    if state.fresh < needed:
        return state
    if _passes(draws := _judged(target, state)):
        if _is_drifting(state):
            return replace(state, phase="adapt")
        state, is_changed = _checked(target, state)
        return replace(state, phase="adapt" if is_changed else "done")
    state = replace(state, rounds=state.rounds + 1)
    if np.nanmax(r_hat(draws)) > 1.1 and _may_temper(target, state):
        return replace(state, phase="temper")
    if state.rounds % 3 == 0:
        return replace(state, phase="adapt", forgotten=0.0)
    kept = state.snapshots[::-2][::-1]  # which are twice as far apart
    return replace(state, snapshots=kept, fresh=len(kept), gap=2 * state.gap)
