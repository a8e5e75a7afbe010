"""Classes of immunity, against closed forms and solvers that share no code with ours."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import SIZES, aged, error, gamma, one, order, simple, uniform

import ensemble
from ensemble import InputError
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.study.study import definition_of

DISEASE = {"r0": 2.5, "generation_interval": gamma(5, 4)}
HOSPITAL = {"probability": 0.1, "enter": gamma(6, 2)}


def test_sirs_settles_at_its_endemic_equilibrium():
    waning = {"protection": 1, "to": {"susceptible": {"after": {"dist": "lognormal", "mean": 30, "sd": 25}}}}
    run = one(simple(time={"days": 1500}, disease=DISEASE | {"recovery": "immune"}, immunity={"immune": waning}))
    end, flow = run.isel(time=-1, group=0), 1e6 * (1 - 1 / 2.5) / (5 + 30)
    assert [end[name] for name in ("susceptible", "infections", "immune", "r_effective")] == pytest.approx(
        [1e6 / 2.5, flow, 30 * flow, 1], rel=1e-4
    )


def test_sis_needs_no_class():
    run = one(simple(time={"days": 300}, disease=DISEASE | {"recovery": "susceptible"}, solver={"step": 0.25}))
    assert run["infected"][-1].item() == pytest.approx(1e6 * (1 - 1 / 2.5), rel=1e-5)


def test_the_final_size_under_a_leaky_vaccine():
    vaccinated = {"initial": 0.4, "protection": 0.6, "infectiousness": 0.5, "risk": {"hospital": 0.3}}
    sections = {"immunity": {"vaccinated": vaccinated}, "outcomes": {"hospital": HOSPITAL}}
    run = one(simple(time={"days": 500}, initial={"incidence": 0.01}, **sections)).sum(["time", "group"])
    force = brentq(lambda x: 2.5 * (0.6 * -np.expm1(-x) + 0.5 * 0.4 * -np.expm1(-0.4 * x)) - x, 0.1, 9)
    plain, leaky = 6e5 * -np.expm1(-force), 4e5 * -np.expm1(-0.4 * force)
    assert [run["infections"], run["infections_from_vaccinated"], run["hospital_new"]] == pytest.approx(
        [plain + leaky, leaky, 0.1 * (plain + 0.3 * leaky)], rel=1e-5
    )


def test_full_protection_is_the_all_or_nothing_vaccine():
    doses = {"coverage": {"points": [[5, 0], [45, 0.7]]}, "efficacy": [0.5, 0.8, 0.9]}
    common = {"solver": {"step": 0.25}}
    old = one(aged(interventions={"doses": doses}, **common))
    new = one(aged(interventions={"doses": doses | {"into": "safe"}}, immunity={"safe": {"protection": 1}}, **common))
    assert error(new["infections"], old["infections"]) < 1e-5 and error(new["safe"], old["protected"]) < 1e-5


def _erlang_ode(days):
    """Infected (2 stages) -> recovered (2 stages) -> waned, with a leaky vaccine that wanes. Imports start it."""

    def slope(t, y):
        s, i1, i2, r1, r2, v, w, _ = y
        force, dose = 2.5 * 0.4 * i2 / 1e6 + 200 / 1e6, 0.005 / (1 - 0.005 * t)
        new = force * (s + 0.3 * v + 0.6 * w)
        return [
            *(-(force + dose) * s, new - 0.4 * i1, 0.4 * (i1 - i2), 0.4 * i2 - r1 / 15, (r1 - r2) / 15),
            *(dose * (s + w) - (0.3 * force + 1 / 40) * v, r2 / 15 + v / 40 - (0.6 * force + dose) * w, new),
        ]

    states = solve_ivp(slope, (0, days), [1e6, *[0] * 7], "DOP853", np.arange(days + 1), rtol=1e-12, atol=1e-8).y
    return {"infections": np.diff(states[7], prepend=0), "waned": states[6], "vaccinated": states[5]}


@pytest.mark.parametrize("delay, least", [(gamma(30, 2), 3.7), (gamma(30, 2 + 1e-10), 3)], ids=["phases", "ages"])
def test_the_order_with_waning_and_doses(delay, least):
    immunity = {
        "recovered": {"protection": 1, "to": {"waned": {"after": delay}}},
        "vaccinated": {"protection": 0.7, "to": {"waned": {"after": {"dist": "exponential", "mean": 40}}}},
        "waned": {"protection": 0.4},
    }
    doses = {"coverage": "0.005 * t", "into": "vaccinated", "from": ["susceptible", "waned"]}
    disease = {"r0": 2.5, "generation_interval": gamma(5, 2), "recovery": "recovered"}
    study = simple(
        disease=disease, immunity=immunity, initial=None, interventions={"doses": doses, "in": {"imports": 200}}
    )
    exact, steps = _erlang_ode(100), [1, 0.5, 0.25]
    runs = [one(study.replace(solver={"step": step})) for step in steps]
    errors = [max(error(run[name][:, 0], exact[name]) for name in exact) for run in runs]
    assert errors[0] < 1e-4 and order(steps, errors) > least, errors


def _by_small_steps(per_day, days=120):
    """Euler's method on every cohort, for the study of the test below."""
    h, steps = 1 / per_day, days * per_day
    ages = h * np.arange(steps)
    interval = np.diff(stats.weibull_min(2, scale=5 / 0.886226925452758).cdf(np.r_[0, ages + h]))
    waning = stats.lognorm(np.sqrt(np.log(1.25)), scale=30 / np.sqrt(1.25))
    stays, shields = np.exp(np.diff(waning.logsf(np.r_[ages, days]))), 0.9 * np.exp(-ages / 50)
    risks, susceptible = 0.2 + 0.6 * (1 - np.exp(-ages / 20)), 1e6
    recovered, new, weighted, severe, held = (np.zeros(steps) for _ in range(5))
    for n in range(steps):
        past = slice(n - 1, None, -1) if n else slice(0)
        force = (2.5 * weighted[past] @ interval[:n] + 200 * h) / 1e6
        held[n], again = recovered.sum(), force * (1 - shields * (1 - h * n / 400)) * recovered
        new[n], weighted[n] = force * susceptible + again.sum(), force * susceptible + 0.7 * again.sum()
        severe[n], recovered = force * susceptible + again @ risks, recovered - again
        susceptible += recovered @ (1 - stays) - force * susceptible
        recovered = np.r_[new[past] @ interval[:n], (recovered * stays)[:-1]]
    daily = (values.reshape(days, per_day) for values in (new, severe, held))
    return np.array([next(daily).sum(axis=1), 0.1 * next(daily).sum(axis=1), next(daily)[:, 0]])


def test_curves_and_delays_that_are_not_erlang():
    recovered = {
        "protection": "0.9 * exp(-tau / 50) * (1 - t / 400)",
        "risk": {"severe": "0.2 + 0.6 * (1 - exp(-tau / 20))"},
        "infectiousness": 0.7,
        "to": {"susceptible": {"after": {"dist": "lognormal", "mean": 30, "sd": 15}}},
    }
    interval = {"dist": "weibull", "mean": 5, "sd": 5 * 0.5227232008770634}
    study = simple(
        time={"days": 120},
        disease={"r0": 2.5, "generation_interval": interval, "recovery": "recovered"},
        immunity={"recovered": recovered},
        outcomes={"severe": {"probability": 0.1, "enter": {"dist": "fixed", "value": 1}}},
        initial=None,
        interventions={"in": {"imports": 200}},
        solver={"step": 0.5},
    )
    run, (coarse, middle, fine) = one(study).isel(group=0), map(_by_small_steps, (16, 32, 64))
    infections, severe, held = (8 * fine - 6 * middle + coarse) / 3
    assert error(run["infections"][1:], infections) < 1e-4 and error(run["recovered"][:-1], held) < 1e-4
    assert error(run["severe_new"][2:], severe[:-1]) < 1e-4


def staged(**sections):
    exits = {"icu": {"probability": 0.1, "after": gamma(4, 2)}, "recovered": {"after": gamma(4, 2)}}
    stages = {
        "ill": {"infectiousness": 1, "to": exits},
        "icu": {"to": {"dead": {"probability": 0.5, "after": gamma(5, 3)}, "susceptible": {"after": gamma(7, 3)}}},
        "dead": {"mixes": False},
    }
    immunity = {
        "recovered": {"protection": "0.9 * exp(-tau / 60)", "risk": {"icu": 0.25}},
        "vaccinated": {"initial": 0.2, "since": 30, "protection": "0.8 - t / 900", "risk": {"icu": 0.5}},
    }
    doses = {"coverage": {"points": [[10, 0], [60, 0.5]]}, "into": "vaccinated", "from": ["susceptible", "vaccinated"]}
    return aged(
        **{"disease": {"r0": 2.5}, "stages": stages, "immunity": immunity, "interventions": {"doses": doses}} | sections
    )


def test_people_are_conserved_and_risks_act_on_stages():
    sources = ["susceptible", "recovered", "vaccinated"]
    asked = [f"{name}_from_{source}" for name in ("infections", "icu_new") for source in sources]
    run = one(staged(), series=[*sources, "infected", "removed", "icu_new", "infections", *asked])
    assert error(sum(run[name] for name in [*sources, "infected", "removed"]), np.tile(SIZES, (101, 1))) < 1e-12
    assert error(sum(run[name] for name in asked[3:]), run["icu_new"]) < 1e-12
    long = one(staged(time={"days": 400}, interventions={"stop": {"start": 100, "factor": 0}}), series=asked).sum()
    ratios = [long[f"icu_new_from_{source}"] / long[f"infections_from_{source}"] for source in sources]
    assert ratios == pytest.approx([0.1, 0.025, 0.05], rel=1e-3)


def test_a_given_r_holds_with_classes():
    disease = {"r_effective": "1.4 - t / 200", "generation_interval": gamma(5, 4)}
    immunity = {"some": {"initial": 0.5, "protection": 0.5, "infectiousness": 0.5}}
    plain, classed = one(simple(disease=disease)), one(simple(disease=disease, immunity=immunity))
    assert error(classed["r_effective"], 1.4 - np.arange(101) / 200) < 1e-6
    assert error(classed["infections"], plain["infections"]) < 2e-2  # they differ as the infectors' mix drifts


def test_uncertain_classes_replay_to_the_bit():
    immunity = {"recovered": {"protection": "p", "to": {"susceptible": {"after": gamma("lasts", 2.5)}}}}
    study = simple(
        parameters={"p": uniform(0.5, 1), "lasts": uniform(20, 200)},
        disease=DISEASE | {"recovery": "recovered"},
        immunity=immunity,
        design={"members": 21},
    )
    runs = ensemble.run(study)
    assert ensemble.replay(runs, 19)["infections"].equals(runs["infections"][:, [19]])
    assert error(runs["density"].sum("tau"), runs["infected"]) < 1e-10


AFTER = {"after": gamma(9, 2)}


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"immunity": {"a": {"to": {"b": AFTER}}, "b": {"to": {"a": AFTER}}}}, "immunity.*cycle"),
        ({"immunity": {"a": {"initial": 0.6}, "b": {"initial": 0.6}}}, "initial.*sum to 1.2"),
        ({"immunity": {"a": {"initial": 0.1, "protection": 1.2}}}, "immunity.a.protection"),
        ({"immunity": {"ab": {}}, "interventions": {"x": {"coverage": 0.5, "into": "ac"}}}, "into.*'ac'"),
        ({"immunity": {"a": {"initial": 0.1, "risk": {"hospital": 11}}}, "outcomes": {"hospital": HOSPITAL}}, "a.risk"),
        ({"immunity": {"a": {"risk": {"hospice": 1}}}, "outcomes": {"hospital": HOSPITAL}}, "did you mean 'hospital'"),
        ({"disease": DISEASE | {"recovery": "gone"}}, "disease.recovery"),
        ({"immunity": {"a": {"initial": 0.1}}, "solver": {"method": "galerkin"}}, "galerkin.*immunity"),
    ],
)
def test_bad_classes_are_refused_by_name(sections, message):
    with pytest.raises(InputError, match=message):
        ensemble.solve(simple(**sections))


def test_phases_and_ages_agree_from_a_start_part_way_through():
    def run(delay):
        exits = {"susceptible": {"probability": 0.3, "after": delay(60, 3)}, "waned": {"after": delay(90, 4)}}
        immunity = {"immune": {"initial": 0.5, "since": [0, 40, 80], "protection": 0.9, "to": exits}, "waned": {}}
        return one(aged(disease=DISEASE | {"recovery": "immune"}, immunity=immunity, solver={"step": 0.5}))

    phases, ages = run(gamma), run(lambda mean, shape: gamma(mean, shape + 1e-10))
    assert all(error(ages[name], phases[name]) < 5e-5 for name in ("infections", "immune", "waned_new"))


@pytest.mark.parametrize("shape", [2, 2.5], ids=["in phases", "in cells"])
def test_doses_of_day_0_start_the_clock_though_others_entered_earlier(shape):
    lasts = {"susceptible": {"after": gamma(40, shape)}}
    study = simple(
        initial={"incidence": 1e-9},
        disease={"r0": 0.5, "generation_interval": gamma(5, 4)},
        immunity={"vaccinated": {"initial": 0.2, "since": 30, "protection": 0.5, "to": lasts}},
        interventions={"doses": {"coverage": 0.5, "into": "vaccinated", "from": ["susceptible"]}},
    )
    days, staying = np.arange(101), stats.gamma(shape, scale=40 / shape).sf
    exact = 2e5 * staying(30 + days) / staying(30) + 4e5 * staying(days)
    assert error(one(study)["vaccinated"].values[:, 0], exact) < 1e-4


def test_a_class_that_no_draw_touches_is_shared_among_batches_but_not_among_scenarios():
    waning = {"susceptible": {"after": gamma("lasts", 2)}}
    study = simple(
        parameters={"lasts": 20, "r0": uniform(0.4, 0.5)},
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        initial={"incidence": 1e-9},
        immunity={"immune": {"initial": 0.5, "protection": 1, "to": waning}},
        scenarios={"brief": {}, "long": {"parameters": {"lasts": 60}}},
        design={"members": 4},
    )
    immune = ensemble.run(study)["immune"].values[:, 0, :, 0]
    assert error(immune, 5e5 * stats.gamma(2, scale=np.array([[10], [30]])).sf(np.arange(101))) < 1e-6


PULSES = {"points": [[10, 0.2], [30, 0.5], [45, 1.0]], "hold": True}


@pytest.mark.filterwarnings("ignore:solver. the error at a step of 0.25")
@pytest.mark.parametrize(
    "coverage, tolerance",  # the general path is only of first order where everyone is dosed
    [("0.008 * t", 1e-5), (PULSES, 1e-3), ({"points": [[10, 0], [50, 1]]}, 2e-3)],
    ids=["slow", "pulses", "all"],
)
def test_the_short_path_agrees_with_the_general_one_and_loses_nobody(coverage, tolerance):
    def run(shape):
        exits = {"waned": {"probability": 0.7, "after": gamma(30, shape)}, "susceptible": {"after": gamma(50, 3)}}
        immunity = {
            "recovered": {"protection": 1, "initial": 0.1, "to": exits},
            "vaccinated": {
                "protection": [0.7, 0.6, 0.5],
                "infectiousness": 0.8,
                "to": {"waned": {"after": gamma(40, 1)}},
            },
            "waned": {"protection": "0.4 - t / 1000"},
        }
        doses = {
            "coverage": coverage,
            "into": "vaccinated",
            "from": ["susceptible", "waned"],
            "groups": ["adult", "old"],
        }
        disease = DISEASE | {"recovery": "recovered"}
        study = aged(disease=disease, immunity=immunity, interventions={"doses": doses}, solver={"step": 0.25})
        return pilot_of(definition_of(study)).plan.short_path, one(study)

    (is_short, short), (is_also_short, general) = run(2), run(2 + 1e-10)
    assert is_short and not is_also_short
    for name in (
        "infections",
        "susceptible",
        "vaccinated",
        "waned",
        "infections_from_waned",
        "r_effective",
    ):
        assert error(short[name], general[name]) < tolerance, name
    everyone = sum(short[name] for name in ("susceptible", "infected", "recovered", "vaccinated", "waned"))
    assert abs(everyone / SIZES - 1).max() < 1e-12


def test_a_phase_that_is_left_within_a_few_steps_takes_the_general_path():
    immunity = {"brief": {"protection": 1, "to": {"susceptible": {"after": gamma(1, 2)}}}}
    study = simple(disease=DISEASE | {"recovery": "brief"}, immunity=immunity)
    assert not pilot_of(definition_of(study)).plan.short_path
