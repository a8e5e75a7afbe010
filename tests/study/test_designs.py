"""Each design draws what it should, and any of its members can be drawn alone."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc
from support import simple, uniform

from ensemble.study.draws import sequences
from ensemble.study.draws.designs import Replicates
from ensemble.study.sections.design import Noise
from ensemble.study.study import definition_of
from ensemble.study.values.context import Reading, section
from ensemble.study.values.priors import Prior, weekday_multipliers

SIGMA = np.log(1.25) ** 0.5
PRIORS = [
    (uniform(1, 3), stats.uniform(1, 2)),
    ({"dist": "loguniform", "low": 0.1, "high": 10}, stats.loguniform(0.1, 10)),
    ({"dist": "normal", "mean": 5, "sd": 2, "low": 4, "high": 9}, stats.truncnorm(-0.5, 2, 5, 2)),
    ({"dist": "lognormal", "mean": 2, "sd": 1}, stats.lognorm(SIGMA, scale=2 / 1.25**0.5)),
    ({"dist": "gamma", "mean": 6, "sd": 3}, stats.gamma(4, scale=1.5)),
    ({"dist": "beta", "mean": 0.4, "sd": 0.2}, stats.beta(2, 3)),
    ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
    ({"dist": "exponential", "mean": 3, "high": 6}, stats.truncexpon(2, scale=3)),
]
TWO = {"a": uniform(0, 1), "b": uniform(0, 1)}


def drawn(study, start=0, stop=None):
    return np.column_stack(list(definition_of(study).sampler.draws(start, stop or study.members).values()))


@pytest.mark.parametrize("prior, law", PRIORS)
def test_priors(prior, law):
    assert stats.kstest(drawn(simple(parameters={"x": prior}))[:, 0], law.cdf).statistic < 1.01 / 1024


@pytest.mark.parametrize(
    "design, members",
    [({"method": name, "members": 50}, 50) for name in ("sobol", "lhs", "random")]
    + [({"method": "saltelli", "base": 9}, 36), ({"method": "morris", "trajectories": 9}, 27)],
)
def test_any_range_of_members_can_be_drawn_alone(design, members):
    study = simple(parameters=TWO, design=design)
    assert study.members == members
    assert np.array_equal(drawn(study, 7, 22), drawn(study)[7:22])
    assert not np.array_equal(drawn(study), drawn(study.replace(design=design | {"seed": 1})))


def test_lhs_fills_every_stratum():
    strata = (drawn(simple(parameters=TWO, design={"method": "lhs", "members": 40})) * 40).astype(int)
    assert (np.arange(40) == np.sort(strata, axis=0).T).all()


def test_grid_has_every_combination():
    choices = {"a": {"dist": "choice", "values": [1, 2, 3]}, "b": {"dist": "choice", "values": [7, 8]}}
    assert list(map(tuple, drawn(simple(parameters=choices, design={"method": "grid"})))) == list(
        itertools.product([1, 2, 3], [7, 8])
    )


def test_a_scenario_fixes_a_parameter_and_formulas_follow():
    study = simple(parameters={"twice": "2 * a"} | TWO, scenarios={"free": {}, "fixed": {"parameters": {"a": 5}}})
    sampler = definition_of(study).sampler
    draws = sampler.draws(0, 8)
    free, fixed = (sampler.complete(draws, name) for name in study.scenarios)
    assert np.array_equal(free["twice"], 2 * draws["a"])
    assert fixed["twice"] == 10
    assert np.array_equal(free["b"], fixed["b"])


@pytest.mark.parametrize("prior, law", PRIORS)
def test_quantiles_are_scipys_even_in_the_tails(prior, law):
    probabilities = np.array([1e-6, 0.1, 0.25, 0.5, 0.9, 1 - 1e-6])
    quantiles = section(Prior, prior, Reading()).quantile(probabilities, np.atleast_1d)
    assert quantiles == pytest.approx(law.ppf(probabilities), rel=1e-9)


def test_weekday_multipliers_are_a_flat_dirichlet():
    multipliers = weekday_multipliers(qmc.Sobol(6, rng=0).random_base2(12))
    assert multipliers.sum(axis=1) == pytest.approx(7, rel=1e-12)
    for weekday in multipliers.T:
        assert stats.kstest(weekday / 7, stats.beta(1, 6).cdf).statistic < 0.01


def test_a_saltelli_block_takes_one_column_at_a_time_from_b():
    a, first, second, b = sequences.saltelli(0, np.arange(4, 8), 2)
    assert [*a, *b] == qmc.Sobol(4, rng=0).random(2)[1].tolist()
    assert first.tolist() == [b[0], a[1]]
    assert second.tolist() == [a[0], b[1]]


def test_a_morris_trajectory_moves_each_parameter_once():
    trajectories = sequences.morris(0, np.arange(80), 3).reshape(20, 4, 3)
    jumps = abs(np.diff(trajectories, axis=1))
    assert (np.count_nonzero(jumps, axis=2) == 1).all()
    assert jumps.sum(axis=1) == pytest.approx(2 / 3)
    assert np.unique(trajectories) == pytest.approx([0, 1 / 3, 2 / 3, 1])


def test_an_extension_keeps_the_numbers_of_the_old_members():
    draws, replicates = Replicates(Noise(replicates=3, earlier=[[2, 2]]), draws=3).of(np.arange(9))
    assert draws.tolist() == [0, 0, 1, 1, 0, 1, 2, 2, 2]
    assert replicates.tolist() == [0, 1, 0, 1, 2, 2, 0, 1, 2]


def test_a_walk_goes_on_from_a_knot_that_is_given():
    study = simple(parameters={"drift": {"dist": "walk", "every": 25, "sd": 2}})
    steps = {"drift": np.ones((1, 4))}
    sampler = definition_of(study).sampler
    assert sampler.from_variates(steps, {})["drift"].tolist() == [[2, 4, 6, 8]]
    assert sampler.from_variates(steps, {"drift[2]": np.array([10.0])})["drift"].tolist() == [[2, 10, 12, 14]]


@pytest.mark.parametrize("by_region", [{}, {"each": "region"}])
def test_values_come_back_from_the_stores_table(by_region):
    study = simple(
        population={"size": {"regions": {"north": 1e5, "south": 2e5}}},
        parameters={"a": uniform(0, 1), "drift": {"dist": "walk", "every": 40, "sd": 1} | by_region},
    )
    sampler = definition_of(study).sampler
    values = sampler.complete(sampler.draws(0, 5), "baseline")
    restored = sampler.from_table(sampler.table(values, 5))
    assert sampler.labels == ["a", "drift[1]", "drift[2]", "drift[3]"]
    assert all(np.array_equal(restored[name], values[name]) for name in values)


def test_any_members_of_a_large_design_are_those_of_the_whole():
    members = np.array([0, 1, 2, 77, 1023, 1024, 40_000])
    assert np.array_equal(sequences.sobol(3, members, 5), qmc.Sobol(5, rng=3).random_base2(16)[members])
    strata = np.random.default_rng([3, 1]).permutation(50_000)[members]
    assert np.array_equal(sequences.latin_hypercube(3, members, 2, 50_000)[:, 0] * 50_000 // 1, strata)


@pytest.mark.parametrize(
    "span, knots", [({}, 10), ({"start": 35}, 7), ({"end": 41}, 5), ({"start": 20, "end": 50}, 3), ({"end": 500}, 10)]
)
def test_a_walk_has_a_knot_for_each_step_between_its_start_and_end(span, knots):
    walk = section(Prior, {"dist": "walk", "every": 10, "sd": 1} | span, Reading())
    assert walk.knots(days=100) == knots
