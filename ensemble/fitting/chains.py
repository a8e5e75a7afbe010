"""A chain is a population of walkers that share a proposal. It knows nothing of the other chains.

Its work is written as generators, which yield the scores that they need solved and are sent the log-likelihoods. So the
solves of several chains can go into one batch, and a chain's result does not depend on which those are.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ensemble.fitting import search
from ensemble.fitting.bend import Bend, bend_about
from ensemble.fitting.coordinates import Coordinates
from ensemble.fitting.proposals import Mixture
from ensemble.fitting.starts import starts_for
from ensemble.fitting.target import Target, settings_of
from ensemble.fitting.warp import warp_about
from ensemble.model.batch import Array
from ensemble.model.grid import Plan
from ensemble.status import Status

_ACCEPTED = 0.3  # the share of local moves that a stride is tuned for
_SNAPSHOTS = 6  # of the walkers, that a proposal is fitted to
TEMPERED = 5  # coordinates, up to which a fit always starts by tempering
_PARTICLES = 256  # in tempering


@dataclass(frozen=True)
class Chain:
    number: int
    coordinates: Coordinates
    modes: Mixture  # from the search. If there are several, they stay in every proposal, so that none is forgotten.
    fitted: Mixture
    positions: Array  # (walker, coordinate)
    log_likelihood: Array  # (walker); NaN until it is solved under the present plan
    stride: float = 0.5
    accepted: float = 0.0  # the share of its latest moves
    solves: int = 0
    failed: int = 0  # of the solves since it was last tuned
    tried: int = 0

    @property
    def proposal(self) -> Mixture:
        return self.fitted if len(self.modes.weights) == 1 else self.fitted.beside(self.modes, 0.1)


Work = Generator[Array, tuple[Array, Array], Chain]  # is sent the log-likelihoods, and where the model failed


def walkers_for(target: Target) -> int:
    return 128 if target.size <= 40 else 256


def random_for(target: Target, chain: int, stage: int) -> np.random.Generator:
    region = list("".join(target.spec.regions[:1]).encode())
    return np.random.default_rng([settings_of(target.spec).seed, chain, stage, *region])


def together(target: Target, plan: Plan, works: list[Work]) -> list[Chain]:
    """Run some chains' work to its end."""
    asked, done = {i: next(work) for i, work in enumerate(works)}, {}
    while asked:
        logs, fates = target.log_likelihood(plan, np.concatenate(list(asked.values())))
        ends = np.cumsum([len(scores) for scores in asked.values()])[:-1]
        for i, *answer in zip(
            list(asked), np.split(logs, ends), np.split(fates.status != Status.SOLVED, ends), strict=True
        ):
            try:
                asked[i] = works[i].send((answer[0], answer[1]))
            except StopIteration as end:
                done[i] = end.value
                del asked[i]
    return [done[i] for i in range(len(works))]


def begin(target: Target, plan: Plan, numbers: list[int]) -> list[Chain]:
    """Each searches from its own starts, and spreads its walkers about the modes that it finds."""
    randoms = [random_for(target, number, 0) for number in numbers]
    starts, spent = zip(*(starts_for(target, plan, random) for random in randoms), strict=True)
    modes, solves = search.climb(target, plan, np.concatenate(starts))
    ends = np.cumsum([0, *map(len, starts)])
    return [
        _about(
            target,
            plan,
            number,
            search.different(modes[ends[i] : ends[i + 1]]),
            randoms[i],
            spent[i] + sum(solves[ends[i] : ends[i + 1]]),
        )
        for i, number in enumerate(numbers)
    ]


def _about(
    target: Target, plan: Plan, number: int, modes: list[search.Mode], random: np.random.Generator, solves: int
) -> Chain:
    # A bend holds near one mode only. With few coordinates, a mixture follows any shape.
    bend, more = (
        bend_about(target, plan, modes[0], random)
        if len(modes) == 1 and target.size > TEMPERED
        else (Bend.none(target.size), 0)
    )
    warp, traced = warp_about(target, plan, modes[0])
    coordinates, clouds, walkers = Coordinates.about(target, modes[0], bend, warp), [], walkers_for(target)
    for mode in modes:
        noise = random.standard_normal((max(2000, 100 * target.size), target.size))
        values, vectors = np.linalg.eigh(mode.covariance)
        points = mode.point + noise @ (vectors * np.sqrt(np.maximum(values, 0))).T * ~target.only_sets_steps
        clouds.append(np.nan_to_num(coordinates.positions(target, points)))
        clouds[-1][:, warp.coordinates] = random.standard_normal((len(noise), len(warp.coordinates)))
    masses = np.array([mode.log_mass for mode in modes])
    mixture = Mixture.of(clouds, np.exp(masses - masses.max()) + 0.02)
    homes = random.choice(len(modes), walkers, p=mixture.weights)
    # A little inside the approximation, where it is most likely to hold.
    positions = mixture.means[homes] + 0.8 * (np.array(clouds)[homes, np.arange(walkers)] - mixture.means[homes])
    return Chain(
        number, coordinates, mixture, mixture, positions, np.full(walkers, np.nan), solves=solves + more + traced
    )


def _solved(target: Target, chain: Chain) -> Work:
    if not np.isnan(chain.log_likelihood).any():
        return chain
    logs, _ = yield chain.coordinates.scores(target, chain.positions)[0]
    return replace(chain, log_likelihood=logs, solves=chain.solves + len(logs))


def _moved(
    target: Target, chain: Chain, moves: int, random: np.random.Generator, tune: bool, power: float = 1.0
) -> Work:
    """The likelihood is taken to `power`."""
    chain = yield from _solved(target, chain)
    positions, logs, stride, proposal = (
        chain.positions.copy(),
        chain.log_likelihood.copy(),
        chain.stride,
        chain.proposal,
    )
    priors, accepted, failed = chain.coordinates.scores(target, positions)[1], 0.0, 0
    for _ in range(moves):
        candidates, mixture_gain, is_local = proposal.propose(positions, stride, random)
        scores, new_priors = chain.coordinates.scores(target, candidates)
        new_logs, failures = yield np.nan_to_num(scores)
        taken = np.log(random.random(len(logs))) < power * (new_logs - logs) + (new_priors - priors) - mixture_gain
        positions[taken], logs[taken], priors[taken] = candidates[taken], new_logs[taken], new_priors[taken]
        accepted, failed = accepted + taken.mean(), failed + int(failures.sum())
        if tune:
            stride = float(np.clip(stride * np.exp(taken[is_local].mean() - _ACCEPTED), 1e-5, 1))
    return replace(
        chain,
        positions=positions,
        log_likelihood=logs,
        stride=stride,
        accepted=accepted / moves,
        solves=chain.solves + moves * len(logs),
        tried=0 if tune else chain.tried + moves * len(logs),
        failed=0 if tune else chain.failed + failed,
    )


def sample(target: Target, chain: Chain, moves: int, stage: int) -> Work:
    """With its proposal frozen."""
    return _moved(target, chain, moves, random_for(target, chain.number, stage), tune=False)


def memory(before: Array, after: Array) -> Array:
    """(coordinate): the correlation of the walkers' positions at two times. It is 1 where they do not move."""
    a, b = before - before.mean(axis=0), after - after.mean(axis=0)
    return np.nan_to_num((a * b).sum(axis=0) / np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0)), nan=1)


def adapt(target: Target, chain: Chain, moves: int, stage: int) -> Work:
    """Move, and then fit the proposal to where the walkers have been."""
    random, snapshots = random_for(target, chain.number, stage), []
    for _ in range(_SNAPSHOTS):
        chain = yield from _moved(target, chain, -(-moves // _SNAPSHOTS), random, tune=True)
        chain = _without_stragglers(target, chain, random)
        snapshots.append(chain.positions)
    kept = max(float(memory(*snapshots[-2:]).mean()), 0)
    independent = len(chain.positions) * (1 + (_SNAPSHOTS - 2) * (1 - kept) / (1 + kept))
    return replace(chain, fitted=chain.fitted.refitted(np.array(snapshots[1:]), independent, random))


def _without_stragglers(target: Target, chain: Chain, random: np.random.Generator) -> Chain:
    """One far less likely than any draw from the posterior would be joins another, to save its long way."""
    densities = chain.log_likelihood + chain.coordinates.scores(target, chain.positions)[1]
    lost = ~(
        densities > np.sort(np.nan_to_num(densities, nan=-np.inf))[len(densities) // 2] - 20 - 6 * target.size**0.5
    )
    if lost.all() or not lost.any():
        return chain
    walkers = np.where(lost, random.choice(np.flatnonzero(~lost), len(lost)), np.arange(len(lost)))
    return replace(chain, positions=chain.positions[walkers], log_likelihood=chain.log_likelihood[walkers])


def temper(target: Target, chain: Chain, stage: int) -> Work:
    """Start again from the prior, and bring in the likelihood by degrees. That needs no slopes, and no mode."""
    random, power, walkers = random_for(target, chain.number, stage), 0.0, len(chain.positions)
    scores = random.standard_normal((4 * _PARTICLES, target.size))
    positions = chain.coordinates.positions(
        target, chain.coordinates.bend.straightened(scores * target.prior_sds(scores))
    )
    whole = Mixture.of([np.nan_to_num(positions)], np.ones(1))
    cloud = yield from _solved(
        target, replace(chain, modes=whole, fitted=whole, positions=positions, log_likelihood=scores[:, 0] * np.nan)
    )
    for _ in range(200 * bool(np.isfinite(cloud.log_likelihood).any())):
        logs = cloud.log_likelihood - cloud.log_likelihood.max()
        raises = (1 - power) * np.geomspace(1, 1e-12, 200)
        weights = np.exp(raises[:, None] * logs)
        enough = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1) >= min(
            0.5 * _PARTICLES, 0.5 * np.isfinite(logs).sum()
        )
        chosen, power = weights[enough.argmax()] / weights[enough.argmax()].sum(), power + raises[enough.argmax()]
        kept = np.searchsorted(np.cumsum(chosen), (np.arange(_PARTICLES) + random.random()) / _PARTICLES).clip(
            0, len(logs) - 1
        )
        kept = kept[np.argsort(random.permutation(len(logs))[kept], kind="stable")]  # copies stay side by side
        fitted = cloud.fitted.refitted(cloud.positions[kept][None], 0.6 * _PARTICLES, random)
        cloud = replace(
            cloud, fitted=fitted, positions=cloud.positions[kept], log_likelihood=cloud.log_likelihood[kept]
        )
        cloud = yield from _moved(target, cloud, 4 + target.size, random, tune=True, power=power)
        if power > 1 - 1e-9:
            kept = random.permutation(_PARTICLES)[:walkers]
            return replace(
                cloud, modes=chain.modes, positions=cloud.positions[kept], log_likelihood=cloud.log_likelihood[kept]
            )
    return replace(chain, solves=cloud.solves)
