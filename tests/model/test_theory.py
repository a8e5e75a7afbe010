"""`theory` and `optimize`, against closed forms, full solves and the papers."""

import tomllib

import numpy as np
import pytest
from scipy import special
from support import AWAY, HOME, SIZES, SUSCEPTIBILITY, aged, error, gamma, one, simple, uniform

import ensemble
from ensemble import theory


@pytest.mark.filterwarnings("ignore:theory.final_size leaves out the 250 people")
@pytest.mark.parametrize("r0", [0.6, 1, 2.5, 18])
def test_growth_rate_r0_and_final_size_in_closed_form(r0):
    study = simple(disease={"r0": r0, "generation_interval": gamma(5, 4)})
    assert theory.r0(study) == pytest.approx(r0)
    assert theory.growth_rate(study) == pytest.approx(0.8 * (r0**0.25 - 1), abs=2e-6)
    share = 1 + special.lambertw(-r0 * np.exp(-r0)).real / r0 if r0 > 1 else 0
    assert float(theory.final_size(study)[0]) / 1e6 == pytest.approx(share, abs=1e-6)


def test_the_mode_and_the_final_size_by_age():
    values, vectors = np.linalg.eig((SUSCEPTIBILITY * SIZES)[:, None] * (HOME + AWAY) / SIZES)
    mode = abs(vectors[:, values.real.argmax()])
    assert theory.growing_mode(aged()).values == pytest.approx(mode / mode.sum())
    to_the_end = one(aged(time={"days": 400}, initial={"incidence": 1e-3}))
    assert error(theory.final_size(aged()), to_the_end["infections"].sum("time")) < 1e-6


def test_the_sir_approximation_is_exact_for_sir():
    fit = theory.sir_approximation(
        ensemble.solve(simple(disease={"r0": 2, "generation_interval": gamma(4, 1)}, output={"every": 0.25}))
    )
    assert float(fit["rate"]) == pytest.approx(0.25, rel=1e-4) and fit["error"] < 1e-3
    assert theory.sir_approximation(ensemble.solve(simple()))["error"] > 0.02


def test_the_exponential_twin_keeps_the_means():
    stays = [
        uniform(1, "2 * m - 1"),
        {"dist": "beta", "max": 10, "a": 2, "b": 3},
        "tau * exp(-tau)",
        gamma([2, 3, 4], 5),
    ]
    stages = {f"s{i}": {"infectiousness": 1, "to": {f"s{i + 1}": {"after": stay}}} for i, stay in enumerate(stays)}
    study = aged(parameters={"m": uniform(2, 4)}, disease={"transmissibility": 0.02}, stages=stages | {"s4": {}})
    twin = theory.exponential_twin(study)
    transitions = [transition for stage in twin.to_dict()["stages"].values() for transition in stage["to"].values()]
    assert {transition["after"]["dist"] for transition in transitions} == {"exponential"}
    assert theory.r0(twin, {"m": 3.7}) == pytest.approx(theory.r0(study, {"m": 3.7}), rel=1e-6)


def test_the_papers_control_problem():
    disease = {
        "r0": 2,
        "generation_interval": {"dist": "beta", "a": 2, "b": 5, "max": 2},
        "removal": {"dist": "beta", "a": 5, "b": 2, "max": 2},
    }
    study = simple(
        time={"days": 35},
        population={"size": 1},
        disease=disease,
        initial={"incidence": 0.003915},
        output={"every": 0.125},
    )
    best = ensemble.optimize(study, omega=0.3)
    assert best.cost <= 0.666 and best.uncontrolled_cost == pytest.approx(0.7969, abs=2e-4)
    run = one(study.replace(**tomllib.loads(best.to_toml())))  # pasted into the study, it costs what was promised
    fine = np.linspace(0, 35, 7001)
    effort = (1 - np.interp(fine, *np.array(best.intervention["factor"]["points"]).T)) ** 2
    susceptible = np.interp(fine, run["time"], run["susceptible"][:, 0])
    assert 1 - susceptible[-1] + 0.3 * np.trapezoid(effort * susceptible, fine) == pytest.approx(best.cost, abs=1e-4)


def test_a_cap_holds_in_every_member(tmp_path):
    ward = {"ward": {"probability": 0.05, "enter": gamma(6, 3), "stay": gamma(5, 2)}}
    study = aged(
        parameters={"r0": uniform(2, 2.4)},
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        outcomes=ward,
        design={"members": 4},
    )
    options = {"omega": 0.01, "outcome": "ward", "layers": ["away"], "knots": 11, "starts": 2}
    best = ensemble.optimize(study, cap={"ward": 15_000}, **options)
    controlled = ensemble.run(study.replace(interventions={"control": best.intervention}), tmp_path / "run")
    peaks = controlled["summary"].sel(metric="ward_peak")
    assert best.peaks["ward"] == pytest.approx(float(peaks.max()), rel=1e-3)
    assert 14_900 < peaks.max() <= 15_000 and best.cost > ensemble.optimize(study, **options).cost
    with pytest.raises(ensemble.InputError, match="no control found keeps ward below 1 "):
        ensemble.optimize(study, cap={"ward": 1}, **options)


@pytest.mark.filterwarnings("error::ensemble.StudyWarning")
@pytest.mark.parametrize("measure", [{"factor": 0.5}, {"imports": 5}])
def test_the_growth_rate_warns_only_of_a_measure_that_acts_at_once(measure):
    later = simple(interventions={"measure": measure | {"start": 20}})
    assert theory.growth_rate(later) == theory.growth_rate(simple())
    with pytest.warns(ensemble.StudyWarning, match=r"leaves out interventions\.measure"):
        theory.growth_rate(simple(interventions={"measure": measure}))
