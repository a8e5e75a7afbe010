"""Outcomes with a `signal`, against closed forms and against outcomes that say the same with delays."""

import numpy as np
import pytest
from scipy import stats
from support import aged, error, gamma, one, said, simple, uniform

import ensemble
from ensemble import theory

ENDLESS = {"size": 1e15}  # so that growth stays exponential
IN_HOSPITAL = "exp(-tau / 6) * 3 / 2 - exp(-tau / 2) * 3 / 2"  # after 2 days, for 6, both exponential
WITH_DELAYS = {"enter": {"dist": "exponential", "mean": 2}, "stay": {"dist": "exponential", "mean": 6}}


@pytest.mark.parametrize(
    "signal, transform",
    [
        ("1e6 * tau * exp(-tau / 3)", lambda r: 1e6 / (r + 1 / 3) ** 2),
        ("0.3 + 0.7 * exp(-tau / 200) - exp(-tau / 9)", lambda r: 0.3 / r + 0.7 / (r + 1 / 200) - 1 / (r + 1 / 9)),
        ({"points": [[2.3, 0], [7.3, 4]]}, lambda r: 0.8 * (np.exp(-2.3 * r) - np.exp(-7.3 * r)) / r**2),
        (1, lambda r: 1 / r),
    ],
    ids=["ends", "wanes", "levels off", "constant"],
)
def test_in_exponential_growth_a_signal_is_its_laplace_transform(signal, transform):
    study = simple(time={"days": 30}, population=ENDLESS, outcomes={"seen": {"signal": signal, "probability": 0.4}})
    rate, results = theory.growth_rate(study), one(study)
    exact = 0.4 * 50 * np.exp(rate * results["time"]) * transform(rate)
    assert abs(results["seen"][:, 0] / exact - 1).max() < 1e-4
    assert results["summary"].sel(metric="seen_peak") == pytest.approx(float(exact[-1]), rel=1e-4)
    assert "seen_new" not in results and "units" not in results["seen"].attrs


@pytest.mark.parametrize("initial", [{"incidence": 50}, {"cases": 200}], ids=["incidence", "cases"])
def test_a_signal_is_the_outcome_with_its_curve(initial):
    risk = ["0.1 + t / 500", 0.2, 0.3]
    outcomes = {"beds": WITH_DELAYS | {"probability": risk}, "seen": {"signal": IN_HOSPITAL, "probability": risk}}
    guarded = {"initial": 0.3, "protection": 0.4, "risk": {"beds": 0.5, "seen": 0.5}}
    wanted = ["beds", "seen", "beds_from_guarded", "seen_from_guarded"]
    results = one(aged(outcomes=outcomes, immunity={"guarded": guarded}, initial=initial, output={"series": wanted}))
    assert error(results["seen"], results["beds"]) < 1e-5
    assert error(results["seen_from_guarded"], results["beds_from_guarded"]) < 1e-5


def test_the_cases_of_day_0_show_the_curve_itself():
    curves = ["tau * exp(-tau)", {"points": [[0, 0], [2.5, 3], [4, 1]]}, 2]
    disease = {"r0": 0, "generation_interval": gamma(5, 4)}
    results = one(aged(disease=disease, initial={"cases": 48}, outcomes={"seen": {"signal": curves}}))
    age = results["time"].values
    exact = np.c_[10 * age * np.exp(-age), 30 * np.interp(age, [0, 2.5, 4], [0, 3, 1]), 8 * 2 + 0 * age]
    assert error(results["seen"], exact) < 1e-8


def test_a_signal_of_one_counts_everyone_who_was_ever_infected():
    results = one(simple(initial={"cases": 7}, outcomes={"ever": {"signal": 1}}))
    assert error(results["ever"], 1e6 - results["susceptible"]) < 1e-12


@pytest.mark.parametrize("signal", [IN_HOSPITAL, "1 - exp(-tau / 10)"])
def test_a_trigger_watches_a_signal(signal):
    brake = {"factor": 0.9, "when": {"series": "seen", "above": 700}}
    results = one(simple(outcomes={"seen": {"signal": signal}}, interventions={"brake": brake}))
    assert results["brake_active"].argmax("time") == (results["seen"][:, 0] > 700).argmax("time") > 0


def test_a_members_signal_does_not_depend_on_its_neighbours():
    signal = {"points": [[0, 0], [3, 1], ["end", "max(end - 20, 0) / 50"]]}
    study = simple(parameters={"end": uniform(5, 40)}, outcomes={"seen": {"signal": signal}}, design={"members": 9})
    results = ensemble.run(study.update({"solver.step": 1}))
    for member in (0, 3, 8):
        assert ensemble.replay(results, member)["seen"].equals(results["seen"][:, [member]].compute())


def test_a_survey_of_infection_ages_includes_the_removed():
    """The share of those who are positive who were infected in the last week, which the cube would overstate."""
    positive = {"points": [[0, 1], [30, 1], [30, 0]]}
    recent = {"points": [[0, 1], [7, 1], [7, 0]]}
    study = simple(
        time={"days": 5}, population=ENDLESS, outcomes={"all": {"signal": positive}, "new": {"signal": recent}}
    )
    results, ages = one(study), stats.expon(scale=1 / theory.growth_rate(study))
    assert error(results["new"] / results["all"], ages.cdf(7) / ages.cdf(30)) < 1e-5


def test_a_past_without_a_beginning_is_warned_of():
    study = simple(disease={"r0": 0.9, "generation_interval": gamma(5, 4)}, outcomes={"ever": {"signal": 1}})
    results, warnings = said(one, study)
    assert results["ever"][0, 0] == pytest.approx(50 * 730)
    assert any("outcomes.ever.signal: never falls to 0" in warning for warning in warnings)


@pytest.mark.parametrize(
    "outcomes, message",
    [
        ({"seen": {"signal": 1, "stay": gamma(2, 2)}}, "outcomes.seen.stay: does not go with signal"),
        ({"seen": {"signal": 1, "enter": gamma(2, 2)}}, "exactly one of"),
        ({"seen": {"signal": "exp(-t)"}}, "outcomes.seen.signal: cannot depend on t"),
        ({"seen": {"signal": "1 - tau / 20"}}, "outcomes.seen.signal: must be 0 or more"),
        ({"seen": {"signal": 1}, "next": {"follows": "seen", "enter": gamma(2, 2)}}, "seen is a signal"),
    ],
)
def test_a_bad_signal_is_refused(outcomes, message):
    with pytest.raises(ensemble.InputError, match=message):
        one(simple(outcomes=outcomes))
