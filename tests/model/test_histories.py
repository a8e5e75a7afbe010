"""Each case's stays and isolation under noise, against branching processes. Each bound is four standard errors."""

import numpy as np
import people
import pytest
from scipy import optimize, stats
from support import gamma, said, simple, uniform

import ensemble

REPLICATES = 12_000
SAMPLE = 200_000
INTERVAL = stats.gamma(4, scale=0.5)
SYMPTOMS = {"isolate": {"after": gamma(1, 3), "probability": 0.7}, "factor": 0.05}
TESTS = {"screen": {"every": 3, "sensitivity": {"points": [[0, 0.2], [1, 0.9], [6, 0]]}, "share": 0.8}, "factor": 0}


def fixed(days):
    return {"dist": "fixed", "value": days}


def outbreaks(replicates=REPLICATES, days=40, **sections):
    """Return the infections that each replicate's first case leads to."""
    sections = {"population": {"size": 3000}, "initial": {"cases": 1}} | sections
    sections["noise"] = {"replicates": replicates} | sections.get("noise", {})
    study = simple(time={"days": days}, output={"series": [], "cube": False}, solver={"tolerance": 0.1}, **sections)
    return ensemble.run(study)["summary"].sel(metric="infections_total").values[0]


def dying_out(offspring_means):
    """Return the chance that a chain ends, where each case infects a Poisson number with one of these means."""
    return optimize.brentq(lambda q: np.mean(np.exp(offspring_means * (q - 1))) - q, 0, 0.999)


def assert_chance(happened, exact):
    assert abs(happened.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / len(happened))


def found_ages(rng):
    symptoms = np.where(rng.random(SAMPLE) < 0.7, rng.gamma(3, 1 / 3, SAMPLE), np.inf)
    ages = rng.uniform(0, 3, (SAMPLE, 1)) + np.array([0, 3])
    is_positive = rng.random(ages.shape) < np.interp(ages, [0, 1, 6], [0.2, 0.9, 0]) * (rng.random((SAMPLE, 1)) < 0.8)
    return {"symptoms": symptoms, "tests": np.where(is_positive, ages, np.inf).min(axis=1)}


@pytest.mark.parametrize(
    "ways, r0, k", [(["symptoms"], 5, None), (["tests"], 4, None), (["symptoms", "tests"], 10, 0.7)], ids=str
)
def test_the_chance_of_dying_out_when_cases_are_found(ways, r0, k):
    rng = np.random.default_rng(1)
    ages = {way: age if way in ways else np.inf for way, age in found_ages(rng).items()}
    before_tests, before_either = INTERVAL.cdf(ages["tests"]), INTERVAL.cdf(np.minimum(*ages.values()))
    means = r0 * (before_either + 0.05 * (before_tests - before_either)) * (rng.gamma(k, 1 / k, SAMPLE) if k else 1)
    interventions = {way: {"symptoms": SYMPTOMS, "tests": TESTS}[way] for way in ways}
    disease = {"r0": r0, "generation_interval": gamma(2, 4)}
    sizes = outbreaks(disease=disease, interventions=interventions, noise={"dispersion": k})
    assert_chance(sizes < 60, dying_out(means))
    assert_chance(sizes == 0, np.mean(np.exp(-means)))
    assert dying_out(means) > dying_out(means.mean() * (rng.gamma(k, 1 / k, SAMPLE) if k else 1)) + 0.05


BRANCHING = {
    "exposed": {"to": {"isolated": {"probability": 0.5, "after": fixed(1)}, "free": {"after": fixed(1)}}},
    "free": {"infectiousness": 1, "to": {"recovered": {"after": fixed(2)}}},
    "isolated": {},
    "recovered": {},
}


def test_a_branch_through_the_stages_is_drawn():
    sizes = outbreaks(disease={"r0": 2}, stages=BRANCHING, noise={"stages": True})
    assert_chance(sizes > 60, 1 - dying_out(np.array([0, 4])))


def test_stages_that_are_not_drawn_are_warned_of():
    sections = {"disease": {"r0": 2}, "stages": BRANCHING}
    _, warnings = said(outbreaks, 2, **sections)
    assert len(warnings) == 1 and "vary by 100%" in warnings[0] and "give noise.stages = true" in warnings[0]
    for noise in ({"stages": False}, {"dispersion": 1}):
        assert said(outbreaks, 2, **sections, noise=noise)[1] == []
    _, warnings = said(outbreaks, 2, **sections, noise={"stages": True}, initial={"infected": 2})
    assert "give initial.cases instead" in warnings[0]
    with pytest.raises(ensemble.InputError, match=r"noise.stages: needs \[stages\]"):
        simple(noise={"stages": True})


ONE_STAGE = {"ill": {"infectiousness": 1, "to": {"well": {"after": {"dist": "exponential", "mean": 1.5}}}}, "well": {}}


def test_an_exponential_stay_gives_the_birth_and_death_process():
    sizes = outbreaks(disease={"r0": 2}, stages=ONE_STAGE, noise={"stages": True})
    assert_chance(sizes < 60, 1 / 2)
    assert_chance(sizes == 0, 1 / 3)


def test_more_cases_than_are_drawn_one_by_one_have_the_right_mean_and_variance():
    sections = {"stages": ONE_STAGE, "noise": {"stages": True}, "initial": {"cases": 300}, "population": {"size": 1e9}}
    sizes = outbreaks(4000, 60, disease={"r0": 0.5}, **sections)
    variance = 300 * (0.5 + 0.5**2) / (1 - 0.5) ** 3
    assert sizes.mean() == pytest.approx(300, abs=4 * np.sqrt(variance / 4000))
    assert sizes.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


def test_stays_isolation_and_measures_on_stages_are_drawn_together():
    rng = np.random.default_rng(2)
    early, late = rng.gamma(2, 0.5, SAMPLE), rng.gamma(1, 2, SAMPLE) * (rng.random(SAMPLE) < 0.6)
    found = found_ages(rng)["symptoms"]

    def transmitted_by(age):
        return np.minimum(age, early) ** 2 / 2 + 0.3 * np.clip(age - early, 0, late)

    by_case = 0.05 * transmitted_by(np.inf) + 0.95 * transmitted_by(found)
    exits = {"late": {"probability": 0.6, "after": gamma(1, 2)}, "well": {"after": gamma(1, 2)}}
    stages = {
        "early": {"infectiousness": "tau", "to": exits},
        "late": {"infectiousness": 1, "to": {"well": {"after": gamma(2, 1)}}},
        "well": {},
    }
    sizes = outbreaks(
        disease={"transmissibility": 4},
        stages=stages,
        interventions={"symptoms": SYMPTOMS, "care": {"stages": ["late"], "factor": 0.3}},
        noise={"stages": True},
    )
    assert_chance(sizes < 60, dying_out(4 * by_case))
    assert_chance(sizes == 0, np.mean(np.exp(-4 * by_case)))


def test_each_class_has_the_paths_of_its_own_risks():
    guarded = {"initial": 1, "risk": {"isolated": 0.5}}
    sections = {"disease": {"r0": 2}, "stages": BRANCHING, "immunity": {"guarded": guarded}}
    sizes = outbreaks(4000, **sections, noise={"stages": True})
    assert_chance(sizes < 60, dying_out(np.array([0, 4, 4, 4])))


def test_the_first_case_comes_from_the_classes_that_are_named():
    sections = {
        "population": {"size": 500},
        "disease": {"r0": 15, "generation_interval": gamma(3, 9)},
        "immunity": {"vaccinated": {"initial": 0.95, "protection": 0.997, "infectiousness": 0.05}},
        "noise": {"dispersion": 1},
    }
    for source, infectiousness in (("susceptible", 1), ("vaccinated", 0.05)):
        sizes = outbreaks(days=15, **sections, initial={"cases": 1, "from": [source]})
        at_risk = 25 + 475 * 0.003 - (1 if source == "susceptible" else 0.003)
        assert_chance(sizes == 0, 1 / (1 + 15 * infectiousness * at_risk / 500))
    with pytest.raises(ensemble.InputError, match=r"initial.from: unknown class 'vacinated'"):
        simple(**sections, initial={"cases": 1, "from": ["vacinated"]})
    with pytest.raises(ensemble.InputError, match=r"initial.from: has nobody who can be infected"):
        said(outbreaks, 2, immunity={"empty": {}}, initial={"cases": 1, "from": ["empty"]})


def test_scenarios_are_the_same_until_their_cases_could_be_found():
    tests = {"screen": {"every": "gap", "sensitivity": {"points": people.SENSITIVITY}}, "factor": 0.2, "start": 45}
    study = simple(
        parameters={"gap": uniform(1, 9)},
        initial={"cases": 5},
        interventions={"tests": tests},
        scenarios={"none": {}, "tested": {"interventions": ["tests"]}},
        noise={"dispersion": 0.5},
        design={"members": 8},
    )
    results = ensemble.run(study)
    none, tested = results["infections"].values
    assert np.array_equal(none[:, :14], tested[:, :14]) and none[:, :14].sum() > 100
    assert ensemble.replay(results, 5)["infections"].equals(results["infections"][:, [5]].compute())
