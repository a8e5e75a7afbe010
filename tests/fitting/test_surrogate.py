"""The surrogate: what it gets exactly right, and that nothing is wrong when it is."""

from dataclasses import replace

import inputs
import numpy as np
import pytest
from scipy import special, stats
from support import gamma, simple, surrogate_errors, uniform

import ensemble
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.approximation.surrogate import WITH_OUTPUTS, Examples, surrogate_from
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import clustering, judging, scans, stages
from ensemble.fitting.sampling.state import State
from ensemble.model.grid import Plan
from ensemble.study.study import definition_of

PLAN = Plan(1.0, cells=40)
EACH = {"each": "region"}
STANDARD = {"dist": "normal", "mean": 0, "sd": 1}


def in_regions(count, parameters, y, **observation):
    """Return the sites of a fit whose epidemic is fixed. Each region has the weekly counts in its row of `y`."""
    labels, weeks = [f"r{r}" for r in range(count)], np.shape(y)[1]
    data = {
        "x": np.tile(7 * np.arange(1, weeks + 1), count),
        "y": np.ravel(y),
        "region": np.repeat(labels, weeks).tolist(),
    }
    study = simple(
        time={"days": 7 * weeks},
        population={"size": {"regions": dict.fromkeys(labels, 1e9)}},
        disease={"r0": 1, "generation_interval": gamma(5, 4)},
        parameters=parameters,
        observations={"seen": {"series": "infections", "period": 7, "data": data} | observation},
    )
    return Sites(Target(definition_of(study)))


@pytest.mark.parametrize("regions", [3, 14], ids=["one site", "pooled"])
@pytest.mark.parametrize(
    "noise", [{}, {"noise": "negative_binomial", "dispersion": "k"}, {"noise": "lognormal", "sd": "1 / k"}]
)
def test_products_of_bounded_numbers_are_exact_over_the_whole_prior(regions, noise):
    priors = {"a": uniform(0.1, 1), "b": {"dist": "beta", "mean": 0.5, "sd": 0.2} | EACH, "k": uniform(2, 9) | EACH}
    sites = in_regions(regions, priors, np.arange(3 * regions).reshape(-1, 3) + 80, scale="a * b", **noise)
    assert sites.is_pooled == (regions > 3 and bool(noise))
    errors, spreads = surrogate_errors(sites, PLAN, sites.from_prior(600, np.random.default_rng(0)))
    assert (errors < 1e-4 * spreads).all()


def test_a_site_with_too_few_examples_gives_no_surrogate():
    sites = in_regions(30, {"a": uniform(0.1, 1), "b": uniform(0.1, 1) | EACH}, np.full((30, 2), 80), scale="a * b")
    deviates = sites.from_prior(50, np.random.default_rng(0))
    solved, is_near = sites.solve(PLAN, deviates, WITH_OUTPUTS), np.ones((50, 30), bool)
    assert surrogate_from(sites, Examples.of(sites, deviates, solved, is_near))
    is_near[5:, 7] = False
    assert surrogate_from(sites, Examples.of(sites, deviates, solved, is_near)) is None


def test_the_search_finds_the_noise_that_restricted_likelihood_does():
    """With two counts and a free level in each region, the joint mode has half the variance."""
    logs = np.log(350) + 0.2 * np.random.default_rng(0).standard_normal((200, 2))
    priors = {"level": STANDARD | {"sd": 3} | EACH, "noise": {"dist": "lognormal", "meanlog": -1, "sdlog": 2}}
    sites = in_regions(200, priors, np.exp(logs), scale="exp(level)", noise="lognormal", sd="noise")
    with np.errstate(all="ignore"):
        (end,), _ = climb(sites, PLAN, np.zeros((1, sites.count, sites.size)))
    found = sites.target.drawn(sites.flattened(end.point[None]))["noise"].item()
    assert found == pytest.approx(np.sqrt(logs.var(axis=1, ddof=1).mean()), rel=0.04)


def test_only_a_direction_that_is_wider_than_the_chart_expects_is_stretched():
    points = np.random.default_rng(0).standard_normal((5000, 1, 4)) * [0.2, 1, 1.5, 4]
    sds = np.linalg.svd(clustering.stretched(points, 5000).roots[0, 0])[1]
    assert sds == pytest.approx([20, 1.5**3, 1, 0.2], rel=0.08)


def run_here(sites):
    return lambda job, argument_lists: [job(sites, *arguments) for arguments in argument_lists]


@pytest.fixture(scope="module")
def sampling():
    """A fit that has begun to sample, exact draws of its posterior, and the CDF of its first number, `x`.

    Thirteen other numbers keep their priors.
    """
    others = {f"y{number}": STANDARD for number in range(13)}
    seen = {"series": "infections", "period": 10, "data": {"x": [10, 20], "y": [55, 70]}, "scale": 0.1}
    disease = {"r0": f"1.1 + 0.1 * x + 1e-9 * ({' + '.join(others)})", "generation_interval": gamma(5, 4)}
    study = simple(parameters={"x": STANDARD} | others, disease=disease, observations={"seen": seen})
    sites, state = Sites(Target(definition_of(study))), State()
    while state.phase != "sampling":
        state = stages.advance(sites, state, run_here(sites))
    column, grid = sites.columns["x"].start, np.linspace(-3, 3, 20_001)
    on_grid = np.zeros((len(grid), 1, sites.size))
    on_grid[:, 0, column] = grid
    weights = special.softmax(sites.log_likelihood(state.plan, on_grid)[:, 0] - grid**2 / 2)
    random = np.random.default_rng(0)
    draws = random.standard_normal((20_000, 1, sites.size))
    draws[:, 0, column] = random.choice(grid, len(draws), p=weights)
    return sites, state, draws, lambda deviates: np.interp(deviates[:, 0, column], grid, weights.cumsum())


def misled(state, shift=0.0, slope=1.0):
    """Return the state with a surrogate whose log counts are too high by `shift`, and `slope` times too steep."""
    right = state.surrogate
    wrong = replace(right, intercepts=right.intercepts + shift, coefficients=right.coefficients * np.float32(slope))
    return replace(state, surrogate=wrong)


@pytest.mark.parametrize("error", [{"shift": 0.1}, {"slope": 1.6}, {"slope": 0}, {"shift": np.nan}], ids=str)
def test_scans_on_a_wrong_surrogate_keep_the_posterior_and_its_tails(sampling, error):
    sites, state, draws, cdf = sampling
    walkers = judging.solve(sites, state.plan, draws)
    orders = scans.Orders(state.plan, state.bridge, misled(state, **error).surrogate, [10], tune=False, examples=0)
    with np.errstate(all="ignore"):
        (after,) = scans.scan(sites, walkers, state.proposals[0], orders, [3]).snapshots
    levels = cdf(after.deviates)
    assert (after.deviates != draws).any(axis=2).mean() > 0.4
    assert stats.kstest(levels, "uniform").pvalue > 0.002
    assert [(levels < 0.01).mean(), (levels > 0.99).mean()] == pytest.approx([0.01, 0.01], rel=0.25)


def test_a_surrogate_that_misleads_is_given_up(sampling):
    sites, state, draws, _ = sampling
    walkers = judging.solve(sites, state.plan, draws[:500])
    counts = []
    for surrogate in (state.surrogate, misled(state, shift=1).surrogate):
        moved = scans.scan(
            sites, walkers, state.proposals[0], scans.Orders(state.plan, state.bridge, surrogate, [20], True, 0), [0]
        )
        counts.append(moved.guesses)
        assert (moved.snapshots[0].deviates != walkers.deviates).any(axis=2).all()
    assert counts[1] < 0.15 * counts[0]


def verdict(sites, state, deviates):
    snapshots = [judging.solve(sites, state.plan, part) for part in np.split(deviates[:2000], 4)]
    with np.errstate(all="ignore"):
        return judging.judged(sites, replace(state, snapshots=snapshots), run_here(sites))


def test_scouts_with_a_wrong_surrogate_accept_exact_draws_from_few_solves(sampling):
    sites, state, draws, _ = sampling
    judged = verdict(sites, misled(state, slope=1.3), draws)
    assert judged.phase == "done" and judged.solves - state.solves == 4000


def test_scouts_find_a_thin_tail_that_the_surrogate_shares(sampling):
    """The draws are those of the surrogate's own posterior, so only the scouts that are solved can object."""
    sites, state, draws, _ = sampling
    state = misled(state, slope=1.4)
    guessed = state.surrogate.log_likelihood(sites, draws) - sites.log_likelihood(state.plan, draws)
    narrow = draws[np.random.default_rng(0).choice(len(draws), 2000, replace=False, p=special.softmax(guessed[:, 0]))]
    assert "importance check finds more in the tails of x " in verdict(sites, state, narrow).objection


def test_a_failed_check_adds_draws_and_keeps_those_that_there_are(sampling, monkeypatch):
    sites, state, _, _ = sampling
    judged = []

    def refuse(sites, state, run_jobs):
        judged.append((len(state.snapshots), state.gap, state.snapshots[0]))
        return state

    monkeypatch.setattr(judging, "judged", refuse)
    while len(judged) < 4:
        state = stages.advance(sites, state, run_here(sites))
    counts, gaps, firsts = zip(*judged, strict=True)
    assert [(count - 1) * gap // gaps[0] for count, gap in zip(counts, gaps, strict=True)] == [3, 5, 7, 10]
    assert firsts[2] is firsts[0] and max(counts) <= 8


def test_twenty_unknowns_take_few_solves():
    fit = ensemble.fit(ensemble.Study(**inputs.walk_fit()), workers=1)
    assert fit.attrs["converged"] and fit.attrs["solves"] < 25_000
