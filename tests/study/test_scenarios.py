"""A scenario that fixes a number reaches everything that depends on it, priors too."""

import numpy as np
import pytest
from support import gamma, simple, uniform

import ensemble
from ensemble import StudyWarning


def through_a_prior(**sections):
    base = {
        "parameters": {"centre": 1.5, "r0": {"dist": "normal", "mean": "centre", "sd": 0.05}},
        "disease": {"r0": "r0", "generation_interval": gamma(4, 2)},
        "scenarios": {"low": {}, "high": {"parameters": {"centre": 2.5}}},
        "design": {"members": 16},
    }
    return simple(**base | sections)


@pytest.mark.parametrize("stored", [False, True])
def test_a_prior_is_drawn_again_from_the_same_chances(tmp_path, stored):
    results = ensemble.run(through_a_prior(), tmp_path / "run" if stored else None)
    low, high = results["parameters"].sel(parameter="r0").values
    assert high - low == pytest.approx(np.ones(16))
    assert low.std() == pytest.approx(0.05, rel=0.2)
    alone = ensemble.solve(through_a_prior(), {"r0": high[3]}, scenario="low")
    assert results["infections"][1, 3].values == pytest.approx(alone["infections"][0, 0].values, rel=1e-3, abs=1e-3)


def test_a_change_passes_through_formulas_and_other_priors():
    parameters = {
        "base": 1.0,
        "doubled": "2 * base",
        "centre": {"dist": "normal", "mean": "doubled", "sd": 0.01},
        "r0": {"dist": "normal", "mean": "centre", "sd": 0.01},
    }
    study = through_a_prior(parameters=parameters, scenarios={"low": {}, "high": {"parameters": {"base": 1.5}}})
    low, high = ensemble.run(study)["parameters"].sel(parameter="r0").values
    assert high - low == pytest.approx(np.ones(16))


@pytest.mark.filterwarnings("ignore:1 of 32 runs failed because the given R")
def test_a_scenario_can_still_a_walk():
    study = through_a_prior(
        parameters={"spread": uniform(0.1, 0.2), "drift": {"dist": "walk", "every": 20, "sd": "spread"}},
        disease={"r_effective": "exp(drift)", "generation_interval": gamma(4, 2)},
        scenarios={"moving": {}, "still": {"parameters": {"spread": 0}}},
    )
    moving, still = ensemble.run(study)["parameters"].sel(parameter="drift[3]").values
    assert moving.std() > 0.1
    assert not still.any()


def test_draws_from_a_table_stay_and_the_scenario_is_warned_of():
    with pytest.warns(StudyWarning, match="scenarios.high: changes the prior of r0"):
        through_a_prior(design={"method": "table", "draws": {"r0": [1.4, 1.6]}})
