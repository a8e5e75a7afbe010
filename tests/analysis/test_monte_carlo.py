"""Monte Carlo errors, against their textbook forms."""

import numpy as np
import pytest
from scipy import stats
from support import gamma, said, simple

import ensemble
from ensemble.analysis.statistics.monte_carlo import Dependence, chance, describe

INDEPENDENT = Dependence(block=1, clusters=None)


def test_independent_members_have_the_usual_errors():
    members = 10_000
    values = stats.norm.ppf((np.arange(members) + 0.5) / members)
    probabilities = np.array([0.1, 0.5])
    estimates, errors = describe(values[None].copy(), probabilities, INDEPENDENT)[0].T
    assert estimates == pytest.approx([0, *np.quantile(values, probabilities)], abs=1e-12)
    assert errors[0] == pytest.approx(stats.sem(values))
    density = stats.norm.pdf(stats.norm.ppf(probabilities))
    assert errors[1:] == pytest.approx(np.sqrt(probabilities * (1 - probabilities) / members) / density, rel=1e-3)


def test_the_error_with_replicates_is_that_of_the_draws_means():
    generator = np.random.default_rng(1)
    by_draw = generator.normal(size=(12, 1)) + 0.1 * generator.normal(size=(12, 5))
    dependence = Dependence(block=1, clusters=np.tile(np.arange(12), 5))
    _, error = describe(by_draw.T.reshape(1, -1), np.array([0.5]), dependence)[0, 0]
    assert error == pytest.approx(stats.sem(by_draw.mean(axis=1)))


def test_an_event_that_never_happens_is_not_called_impossible():
    share, error = chance(np.zeros((1, 98), bool), INDEPENDENT)[0, 0]
    assert share == 0
    assert error == pytest.approx(np.sqrt(2 / 102 * 100 / 102 / 98))


@pytest.mark.parametrize("members, level", [(100, 0.95), (500, 0.99), (1000, 0.005), (1000, 0.5)])
def test_a_quantile_that_is_given_an_error_is_mostly_within_two_of_them(members, level):
    values = np.random.default_rng(members).lognormal(size=(1000, members))
    estimates, errors = describe(values, np.array([level]), INDEPENDENT)[:, 1].T
    assert np.mean(abs(estimates - stats.lognorm(1).ppf(level)) < 2 * errors) > 0.83


@pytest.mark.parametrize("truth", [0.001, 0.01, 0.03, 0.5])
def test_a_chance_is_mostly_within_two_errors_however_small(truth):
    shares, errors = chance(np.random.default_rng(0).random((2000, 100)) < truth, INDEPENDENT)[:, 0].T
    assert np.mean(abs(shares - truth) < 2 * errors) > 0.93


def test_a_tail_that_the_members_are_too_few_for_has_a_warning_and_no_error():
    results = ensemble.run(
        simple(
            time={"days": 5},
            parameters={"x": {"dist": "lognormal", "mean": 1, "sd": 0.5}},
            disease={"r0": 1.5, "generation_interval": gamma(3, 4)},
            initial={"infected": "100 * x"},
            output={"cube": False, "series": []},
        )
    )
    table, (warned,) = said(ensemble.summary, results, metric="x", quantiles=[0.5, 0.9999])
    assert "1,024 members are too few for the quantile 99.99%" in warned and "50,000 would do" in warned
    assert table["mc_error"].isna().tolist() == [False, False, True]
    assert not said(ensemble.summary, results, metric="x", quantiles=[0.005, 0.995])[1]
    table, (warned,) = said(ensemble.exceedance, results, "x", 20)
    assert "holds in none of them" in warned and "0.29%" in warned and table["mc_error"].item() > 0.001
