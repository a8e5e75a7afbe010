import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SIZES, aged, error, gamma, one, simple

import ensemble

SIR = {"r0": 2.5, "generation_interval": {"dist": "exponential", "mean": 5}}
WARD = {
    "ward": {"probability": [0.01, 0.05, 0.2], "enter": gamma(6, 3), "stay": gamma(5, 2)},
    "dead": {"probability": 0.01, "enter": gamma(15, 4)},
}


def test_vaccination_and_an_epidemic_from_imports_alone():
    def slope(t, y):
        shield, imports = 1 - 0.8 * np.interp(t, [20, 60], [0, 0.5]), 30.0 * (10 <= t < 25)
        new, protected = y[0] * (0.5 * y[1] + imports) / 1e6, y[0] / shield * 0.01 * (20 <= t < 60)
        return -new - protected, new - y[1] / 5, protected

    exact = solve_ivp(slope, (0, 100), [1e6, 0, 0], t_eval=np.arange(101), rtol=1e-11, atol=1e-8, max_step=0.5).y
    measures = {
        "travel": {"imports": 30, "start": 10, "end": 25},
        "jab": {"coverage": {"points": [[20, 0], [60, 0.5]]}, "efficacy": 0.8},
    }
    run = one(simple(disease=SIR, initial={}, interventions=measures, solver={"step": 0.25})).isel(group=0)
    assert (
        max(
            error(run[name], values)
            for name, values in zip(("susceptible", "infected", "protected"), exact, strict=True)
        )
        < 1e-6
    )
    assert abs((run["susceptible"] + run["infected"] + run["removed"] + run["protected"]) / 1e6 - 1).max() < 1e-12


def test_vaccination_by_group():
    jab = {"coverage": {"points": [[0, 0], [50, 0.5]]}, "efficacy": [0.9, 0.8, 0.6], "groups": ["adult", "old"]}
    run = one(aged(initial={"incidence": 0}, interventions={"jab": jab}))
    assert run["protected"][-1].values == pytest.approx(SIZES * [0, 0.4, 0.3])


def test_a_given_r_is_reproduced_and_interventions_act_on_top():
    disease = {"r_effective": {"points": [[0, 1.4], [100, 0.6]]}, "generation_interval": SIR["generation_interval"]}
    run = one(aged(disease=disease, interventions={"half": {"start": 70, "factor": 0.5}}))
    assert error(run["r_effective"], (1.4 - 0.008 * run["time"]) * np.where(run["time"] >= 70, 0.5, 1)) < 1e-7
    alone, t = one(simple(disease=disease, initial={"infected": 1e4})), np.arange(101)
    assert error(alone["infected"][:, 0], 1e4 * np.exp((0.4 * t - 0.004 * t**2) / 5)) < 1e-5


def test_a_given_r_that_cannot_last_is_named():
    with pytest.raises(ensemble.InputError, match=r"disease\.r_effective: infects everyone it can"):
        one(simple(disease={"r_effective": 3, "generation_interval": gamma(4, 4)}))


@pytest.mark.parametrize(
    "series, above, below",
    [
        ("ward", 800, 300),
        ("ward_new", 200, 80),
        ("infections", 5000, 2000),
        ("infected", 2e4, 8e3),
        ("dead", 200, 0),
        ("removed", 1e5, 0),
        ("susceptible", 4.7e6, 4.6e6),
        ("protected", 2e4, 0),
    ],
)
@pytest.mark.parametrize("ramp", [0, 2.5])
def test_a_trigger_follows_its_series_and_equals_timed_measures(series, above, below, ramp):
    sections = {"time": {"days": 150}, "outcomes": WARD, "solver": {"step": 0.5}}
    jab = {"jab": {"coverage": {"points": [[0, 0], [150, 0.1]]}, "efficacy": 0.5}}
    brake = {"factor": 0.1, "layers": ["away"], "ramp": ramp}
    run = one(
        aged(
            interventions=jab | {"brake": brake | {"when": {"series": series, "above": above, "below": below}}},
            **sections,
        )
    )
    state, expected = False, []
    for value in run[series].sum("group").values:
        expected.append(state := value > above or (state and value >= below))
    assert run["brake_active"].values.tolist() == expected and 0 < sum(expected) < 151
    assert float(run["summary"].sel(metric="brake_days")) == sum(expected[:-1])
    days = np.flatnonzero(np.diff(expected, prepend=False, append=False)).reshape(-1, 2)
    timed = one(
        aged(interventions=jab | {f"{start}": brake | {"start": start, "end": end} for start, end in days}, **sections)
    )
    assert (
        error(run["infections"], timed["infections"]) < 1e-6 and error(run["r_effective"], timed["r_effective"]) < 1e-6
    )


def test_a_trigger_acts_only_between_start_and_end():
    when = {"series": "infected", "above": 0, "below": 0}
    run = one(simple(interventions={"visits": {"imports": 100, "start": 10.5, "end": 20, "when": when}}))
    timed = one(simple(interventions={"visits": {"imports": 100, "start": 10.5, "end": 20}}))
    assert float(run["summary"].sel(metric="visits_days")) == 9.5 and error(run["infected"], timed["infected"]) < 1e-9
