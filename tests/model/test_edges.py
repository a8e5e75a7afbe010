"""Curves that are valid only where they are needed, and cuts that must not change the answer."""

import numpy as np
import pytest
import xarray as xr
from support import error, gamma, one, order, simple, uniform

import ensemble


def test_a_measure_need_be_valid_only_while_it_acts():
    def run(factor):
        return one(simple(interventions={"x": {"start": 40, "end": 70, "factor": factor}}))["infected"]

    assert error(run("0.3 + 0.7 * (t - 40) / 30"), run({"points": [[40, 0.3], [70, 1]]})) < 1e-10


@pytest.mark.parametrize("text", ["1 - tau / T", "(1 - tau / T) * (2 + sin(t))", "(1 - tau / T)**(1 + t / 99)"])
def test_a_curve_in_age_need_be_valid_only_over_a_members_own_ages(text, tmp_path):
    disease = {"r0": 2, "infectiousness": text, "removal": {"dist": "fixed", "value": "T"}}
    study = simple(
        parameters={"T": uniform(6, 14)},
        disease=disease,
        design={"members": 8},
        solver={"step": 0.5, "tolerance": 0.01},
    )
    results = ensemble.run(study, tmp_path / "run")
    assert not results["status"].any()
    xr.testing.assert_equal(ensemble.replay(results, 3), results.isel(member=[3]))


def test_a_density_need_be_valid_only_up_to_max_age():
    cut = simple(disease={"r0": 2, "generation_interval": "tau * (14 - tau)"}, solver={"max_age": 14})
    same = simple(disease={"r0": 2, "generation_interval": {"dist": "beta", "a": 2, "b": 2, "max": 14}})
    assert error(one(cut)["infected"], one(same)["infected"]) < 1e-9


@pytest.mark.filterwarnings("ignore:solver.max_age. cutting the delays")
def test_max_age_keeps_a_stage_models_order():
    stages = {
        "a": {"to": {"b": {"after": gamma(3, 1)}}},
        "b": {"infectiousness": 1, "to": {"c": {"after": gamma(5, 1)}}},
        "c": {},
    }
    *runs, exact = (
        one(simple(disease={"r0": 2}, stages=stages, solver={"max_age": 14, "step": h})) for h in (1, 0.5, 0.25, 1 / 32)
    )
    assert order([1, 0.5, 0.25], [error(run["infected"], exact["infected"]) for run in runs]) > 3


def test_a_brief_flow_is_not_missed_in_a_long_study():
    outcomes = {"x": {"flow_in": "0.1 * exp(-tau / 5) * max(0, 1 - abs(t - 55) / 5)"}}
    short, long = (float(one(simple(time={"days": days}, outcomes=outcomes))["x"][-1, 0]) for days in (70, 365))
    assert long == pytest.approx(short, rel=1e-6) and short > 1000


def test_a_given_r_runs_out_though_some_cannot_be_infected():
    population = {"size": {"a": 1e6, "b": 1e5}, "susceptibility": [1, 0]}
    with pytest.raises(ensemble.InputError, match="infects everyone it can"):
        one(simple(population=population, disease={"r_effective": 3, "generation_interval": gamma(5, 4)}))


def test_a_long_stay_fits_at_any_step():
    outcomes = {"x": {"enter": gamma(10, 4), "stay": gamma(560, 1)}}
    assert one(simple(time={"days": 10}, outcomes=outcomes, solver={"step": 1})).attrs["error_estimate"] < 1e-4


@pytest.mark.parametrize("method", ["galerkin", "hybrid"])
def test_explicit_galerkin_is_stable_over_a_short_period(method):
    disease = {"r0": 2, "infectiousness": 1, "removal": {"dist": "fixed", "value": 7}}
    solved = one(simple(disease=disease, solver={"method": method, "step": 0.25, "boundary": "explicit"}))
    exact = one(simple(disease=disease, solver={"step": 0.25}))
    assert error(solved["infected"], exact["infected"]) < 1e-5


def test_a_control_sees_every_value_of_a_grid_and_every_day():
    choices = {"a": np.linspace(4, 7, 32), "r": [1.2, 3]}
    study = simple(
        parameters={name: {"dist": "choice", "values": values} for name, values in choices.items()},
        disease={"r0": "r", "generation_interval": gamma("a", 4)},
        design={"method": "grid"},
        output={"every": 50},
    )
    best = ensemble.optimize(study, knots=3, starts=2, cap={"infected": 5e4})
    run = one(study.replace(interventions={"u": best.intervention}, output={}), parameters={"r": 3, "a": 5.5})
    assert best.uncontrolled_cost > 0.3 and run["infected"].max() < 5e4
