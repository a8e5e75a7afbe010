"""Each piece of the sampler by itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from support import gamma, simple, uniform

import ensemble
from ensemble.fitting import jobs
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import PriorSlopes, Quadratic, step_to_mean, tiers_of
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import clustering, judging, stages, tempering
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.state import State
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.model.grid import Plan
from ensemble.study.study import definition_of

EACH = {"each": "region"}
REGIONS = 7


def pooled_sites(parameters, scale="share", **observation):
    labels = [f"r{r}" for r in range(REGIONS)]
    counts = [round(35 * (2 + r / 5) ** week) for r in range(REGIONS) for week in range(3)]
    data = {"x": [7, 14, 21] * REGIONS, "y": counts, "region": np.repeat(labels, 3).tolist()}
    study = simple(
        time={"days": 21},
        population={"size": {"regions": dict.fromkeys(labels, 1e6)}},
        parameters=parameters,
        disease={"r0": "r0", "generation_interval": gamma(5, 4), "modulation": "exp(common + drift)"},
        outcomes={"cases": {"probability": scale, "enter": gamma(2, 4)}},
        observations={"seen": {"series": "cases_new", "period": 7, "data": data} | observation},
    )
    return Sites(Target(definition_of(study)))


ALL_TIERS = {
    "centre": {"dist": "normal", "mean": 1.7, "sd": 0.2},
    "spread": {"dist": "exponential", "mean": 0.1},
    "common": {"dist": "walk", "every": 14, "sd": "spread"},
    "r0": {"dist": "normal", "mean": "centre", "sd": "spread"} | EACH,
    "volatility": {"dist": "exponential", "mean": 0.05} | EACH,
    "drift": {"dist": "walk", "every": 14, "sd": "volatility"} | EACH,
    "share": uniform(0.01, 0.9) | EACH,
    "k": {"dist": "loguniform", "low": 20, "high": 500} | EACH,
}


def in_turn(sites):
    return lambda job, argument_lists: [jobs.call(job, sites, arguments) for arguments in argument_lists]


@pytest.fixture(scope="module")
def searched():
    sites = pooled_sites(ALL_TIERS, noise="negative_binomial", dispersion="k")
    return sites, stages.advance(sites, State(), in_turn(sites))


def test_numbers_are_ordered_in_tiers(searched):
    sites, _ = searched
    assert list(sites.columns) == ["centre", "spread", "common", "volatility", "k", "r0", "drift", "share"]
    assert [tier.stop for tier in sites.tiers] == [2, 4, 6, 10]
    assert sorted(set(sites.numbers.ravel())) == list(range(4 + 6 * REGIONS))


def test_every_chart_inverts_and_knows_its_jacobian(searched):
    sites, state = searched
    charts, random = state.approximation.charts, np.random.default_rng(0)
    assert charts[-1].bend and charts[-1].rescaling and charts[-1].noise
    for chart in charts:
        flat = 0.5 * random.standard_normal(sites.target.size)
        nudged = flat + 1e-6 * np.eye(len(flat) + 1, len(flat), -1)
        located = chart.at_coordinates(sites, nudged[:, sites.numbers])
        back = chart.at_deviates(sites, located.deviates)
        assert np.allclose(back.coordinates, located.coordinates, atol=1e-7)
        deviates = sites.flattened(located.deviates)
        exact = np.linalg.slogdet((deviates[1:] - deviates[0]) / 1e-6)[1] - 0.5 * (deviates[0] ** 2).sum()
        for claimed in (located, back):
            assert claimed.local_prior[0].sum() + claimed.shared_prior[0] == pytest.approx(exact, abs=5e-3)


def test_tiers_give_the_dense_gaussian_posterior():
    """With fixed scales and a quadratic likelihood, the chart makes the posterior exactly standard normal."""
    fixed = {"spread": 0.1, "volatility": 0.05}
    sites = pooled_sites({name: prior for name, prior in (ALL_TIERS | fixed).items() if name != "k"})
    random, size = np.random.default_rng(1), sites.size
    roots, slope = random.standard_normal((REGIONS, size, size)), random.standard_normal((REGIONS, size))
    point = sites.centred_from(0.3 * sites.from_prior(1, random))[0]
    mode, prior = Quadratic(point, np.zeros(REGIONS), slope, roots @ roots.mT, roots), PriorSlopes.at(sites, point)

    def log_likelihood(deviates):
        offsets = (sites.centred_from(deviates) - point) / prior.scale
        return np.einsum("wbi,bi->w", offsets, slope) - 0.5 * (np.einsum("wbi,bij->wbj", offsets, roots) ** 2).sum(
            (1, 2)
        )

    coordinates = sites.from_prior(20, random)
    coordinates[0] = 0
    located = Chart.about(sites, mode).at_coordinates(sites, coordinates)
    density = log_likelihood(located.deviates) + located.local_prior.sum(axis=1) + located.shared_prior
    assert np.ptp(density + 0.5 * (sites.flattened(coordinates) ** 2).sum(axis=1)) < 1e-6
    step = step_to_mean(tiers_of(sites, prior, slope, mode.information), np.zeros(0))
    assert np.allclose(point + step * prior.scale, sites.centred_from(located.deviates)[0], atol=1e-8)


def test_a_region_that_fails_leaves_the_others_as_they_were():
    sites = pooled_sites(ALL_TIERS | {"share": uniform(0, 1.5) | EACH})
    deviates = 0.1 * sites.from_prior(5, np.random.default_rng(0)) - 0.2
    sound = sites.log_likelihood(Plan(1.0, cells=40), deviates)
    deviates[[1, 3], [2, 6], sites.columns["share"]] = 2
    sound[[1, 3], [2, 6]] = -np.inf
    assert np.array_equal(sites.log_likelihood(Plan(1.0, cells=40), deviates), sound)
    assert np.isfinite(sound).sum() == 5 * REGIONS - 2


def test_a_state_comes_back_from_its_bytes_and_goes_on_alike(searched):
    sites, state = searched
    first, second = (stages.advance(sites, start, in_turn(sites)) for start in (state, from_bytes(to_bytes(state))))
    assert np.array_equal(first.snapshots[-1].deviates, second.snapshots[-1].deviates)


MIXTURE = Mixture(
    np.array([[0.8, 0.2]]),
    np.array([[[0.0, 0.0], [3.0, 1.0]]]),
    np.array([[[[1.0, 0.0], [0.5, 0.4]], [[0.3, 0.2], [0.0, 2.0]]]]),
    np.array([4.0, 12.0]),
)


def test_a_mixtures_density_is_scipys():
    points = 3 * np.random.default_rng(0).standard_normal((50, 1, 2))
    parts = zip(MIXTURE.weights[0], MIXTURE.means[0], MIXTURE.roots[0], MIXTURE.freedom, strict=True)
    exact = sum(w * stats.multivariate_t(m, root @ root.T, df).pdf(points[:, 0]) for w, m, root, df in parts)
    assert np.allclose(MIXTURE.log_density(points)[:, 0], np.log(exact))


@pytest.mark.parametrize("stride", [0.3, 1.0, np.inf])
def test_proposals_with_their_correction_keep_another_distribution_and_its_tails(stride):
    random = np.random.default_rng(0)
    points = random.laplace(size=(60_000, 1, 2))
    for _ in range(6):
        proposed, correction = MIXTURE.propose(points, np.full((len(points), 1), stride), random)
        is_taken = np.log(random.random(correction.shape)) < (abs(points) - abs(proposed)).sum(axis=2) + correction
        points = np.where(is_taken[..., None], proposed, points)
    assert is_taken.mean() > 0.1
    assert min(stats.kstest(column, "laplace").pvalue for column in points[:, 0].T) > 0.002
    assert (abs(points) > 5).mean() == pytest.approx(np.exp(-5), rel=0.12)


def test_a_fitted_component_keeps_a_thin_direction_and_ignores_noise():
    points = np.random.default_rng(0).standard_normal((400, 2, 30))
    points[:, 1, 0] *= 1e-4
    plain, thin = np.linalg.svd(clustering.single(points, 400).roots[:, 0])[1]
    assert abs(np.log(plain)).max() < 0.06 and 0.8e-4 < thin[-1] < 1.3e-4


def test_tempering_leaves_its_share_of_the_effective_size_and_resamples_in_proportion():
    random = np.random.default_rng(0)
    gains = -random.chisquare(3, (1000, 2)) * [1e6, 1e-3]
    gains[:100] = -np.inf
    powers = tempering.next_powers(np.array([0.0, 0.5]), gains)
    weights = special.softmax(powers[0] * gains[:, 0])
    assert powers[1] == 1 and 1 / (weights**2).sum() == pytest.approx(0.6 * 900, rel=0.005)
    copies = np.bincount(tempering.resampled(gains, powers, random)[:, 0], minlength=1000)
    assert abs(copies - 1000 * weights).max() < 1


@pytest.fixture(scope="module")
def sampled():
    """Exact draws of a posterior with two modes, at x = -1 and 1, and the state that is about to judge them."""
    seen = {"series": "infections", "period": 10, "data": {"x": [10, 20], "y": [750, 1700]}}
    priors = {"x": {"dist": "normal", "mean": 0.5, "sd": 1}, "y": {"dist": "normal", "mean": 0, "sd": 1}}
    disease = {"r0": "1 + 0.5 * x**2 + 1e-9 * y", "generation_interval": gamma(5, 4)}
    sites = Sites(Target(definition_of(simple(parameters=priors, disease=disease, observations={"seen": seen}))))
    state = State()
    while state.phase != "sampling":
        state = stages.advance(sites, state, in_turn(sites))
    random, grid = np.random.default_rng(0), np.linspace(-2, 1, 30_001)
    logs = sites.log_likelihood(state.plan, np.c_[grid, 0 * grid][:, None])[:, 0] - grid**2 / 2
    draws = np.c_[random.choice(grid, 2000, p=special.softmax(logs)), random.standard_normal(2000)]

    def judged(deviates):
        snapshots = [judging.solve(sites, state.plan, half[:, None]) for half in np.split(deviates, 2)]
        with np.errstate(all="ignore"):
            return judging.judged(sites, replace(state, snapshots=snapshots), in_turn(sites))

    return draws, judged


def test_exact_draws_are_accepted(sampled):
    draws, judged = sampled
    assert judged(draws).phase == "done"


def test_chains_that_all_miss_a_tail_are_not(sampled):
    """Their 90% interval holds 84%, and R-hat sees nothing."""
    draws, judged = sampled
    verdict = judged(draws * [1, 0.85])
    assert verdict.phase == "sampling" and "importance check finds more in the tails of y " in verdict.objection


def test_chains_that_all_miss_a_mode_start_again(sampled):
    draws, judged = sampled
    verdict = judged(np.c_[abs(draws[:, 0] + 0.5) - 0.5, draws[:, 1]])
    assert verdict.phase == "tempering" and "finds a mode" in verdict.objection


@pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
def test_a_shared_number_that_the_data_hardly_touch_keeps_its_prior():
    regions = [str(number) for number in range(26)]
    data = {"x": [10, 20], "y": [90, 200], "region": ["0", "0"]}
    study = simple(
        time={"days": 20},
        population={"size": {"regions": dict.fromkeys(regions, 1e6)}},
        parameters={
            "centre": {"dist": "normal", "mean": 1.5, "sd": 0.01},
            "r0": {"dist": "lognormal", "mean": "centre", "sd": 0.3, "each": "region"},
        },
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        observations={"seen": {"series": "infections", "period": 1, "data": data}},
        fit={"budget": 100_000},
    )
    centre = ensemble.fit(study)["posterior"]["centre"]
    assert [centre.mean(), centre.std()] == pytest.approx([1.5, 0.01], abs=0.001)
