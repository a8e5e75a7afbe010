"""Delays and priors in the keys that papers publish, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats
from support import simple, uniform

import ensemble
from ensemble import InputError, StudyWarning
from ensemble.study.study import definition_of

LAWS = [
    ({"dist": "lognormal", "meanlog": 1.644, "sdlog": 0.363}, stats.lognorm(0.363, scale=np.exp(1.644))),
    ({"dist": "lognormal", "meanlog": -0.2, "sdlog": 0.5}, stats.lognorm(0.5, scale=np.exp(-0.2))),
    ({"dist": "gamma", "shape": 2.5, "scale": 1.8}, stats.gamma(2.5, scale=1.8)),
    ({"dist": "gamma", "shape": 3, "rate": 0.7}, stats.gamma(3, scale=1 / 0.7)),
    ({"dist": "weibull", "shape": 2.826, "scale": 5.665}, stats.weibull_min(2.826, scale=5.665)),
]


def by_moments(written, law):
    return {"dist": written["dist"], "mean": law.mean(), "sd": law.std()}


def staged(after, **sections):
    stages = {"ill": {"infectiousness": 1, "to": {"well": {"after": after}}}, "well": {}}
    return simple(disease={"r0": 2}, stages=stages, **sections)


def infections(interval):
    base = {"time": {"days": 20}, "disease": {"r0": 1.2, "generation_interval": interval}, "solver": {"step": 0.125}}
    return ensemble.solve(simple(**base), cube=False)["infections"].values


@pytest.mark.parametrize("written, law", LAWS)
def test_a_delay_in_a_papers_keys_is_the_one_with_its_mean_and_sd(written, law):
    assert infections(written) == pytest.approx(infections(by_moments(written, law)), rel=1e-9)


@pytest.mark.parametrize("written, law", LAWS)
def test_a_strains_pace_quickens_a_delay_in_any_keys(written, law):
    def of_second_strain(after):
        strains = {"strains": {"a": {}, "b": {"pace": 1.25}}, "initial": {"incidence": 10, "strains": {"b": 0.5}}}
        study = staged(after, time={"days": 20}, solver={"step": 0.125}, **strains)
        return ensemble.solve(study, cube=False)["infections"].values

    assert of_second_strain(written) == pytest.approx(of_second_strain(by_moments(written, law)), rel=1e-7)


def twins_mean(study):
    return ensemble.theory.exponential_twin(study).to_dict()["stages"]["ill"]["to"]["well"]["after"]["mean"]


@pytest.mark.parametrize("written, law", LAWS)
def test_an_exponential_twin_has_the_mean_of_a_delay_in_any_keys(written, law):
    assert twins_mean(staged(written)) == pytest.approx(law.mean(), rel=1e-6)


def test_a_twin_keeps_each_groups_weibull_mean_and_warns_that_it_is_no_longer_uncertain():
    after = {"dist": "weibull", "shape": 2, "scale": ["s", 8]}
    study = staged(after, population={"size": {"a": 1e5, "b": 1e5}}, parameters={"s": uniform(3, 5)})
    with pytest.warns(StudyWarning, match="fixes the mean"):
        assert twins_mean(study) == pytest.approx([stats.weibull_min(2, scale=s).mean() for s in (4, 8)], rel=1e-6)


def test_the_keys_of_two_forms_are_refused_together():
    with pytest.raises(
        InputError, match="lognormal takes mean and sd, or meanlog and sdlog; it was given meanlog and sd"
    ):
        infections({"dist": "lognormal", "meanlog": 1.6, "sd": 0.4})


@pytest.mark.parametrize("written, law", [*LAWS, (by_moments(*LAWS[-1]), LAWS[-1][1])])
@pytest.mark.parametrize("shares", [(0, 1), (0.2, 0.999)])
def test_a_prior_in_a_papers_keys_has_its_quantiles_out_to_the_tails(written, law, shares):
    bounds = {} if shares == (0, 1) else dict(zip(("low", "high"), law.ppf(shares).tolist(), strict=True))
    prior = definition_of(simple(parameters={"x": written | bounds})).sampler.priors["x"]
    levels = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    expected = law.ppf(shares[0] + levels * (shares[1] - shares[0]))
    assert prior.quantile(levels, np.atleast_1d) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("written, key", [(LAWS[0][0], "sdlog"), (LAWS[3][0], "rate"), (LAWS[4][0], "shape")])
def test_a_prior_with_no_spread_or_a_negative_one_is_refused(written, key):
    with pytest.raises(InputError, match=f"parameters.x.*{key} must be above 0"):
        ensemble.solve(simple(parameters={"x": written | {key: -1}}))
