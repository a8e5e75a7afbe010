"""The stated error covers the true one, whichever cut makes it, and what is doubtful gets a warning."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special
from scipy.integrate import solve_ivp
from support import aged, error, gamma, one, simple, uniform

import ensemble
from ensemble import StudyWarning, theory
from ensemble.model.accuracy.audit import audit
from ensemble.model.accuracy.crossings import Crossings, SharpAge
from ensemble.model.grid import Plan
from ensemble.study.study import definition_of


def cumulative_infections(r0, factor, switches, days, incidence=50):
    """Return the infections since day 0 of `simple()`, from an ODE, as a function of time before or after that day."""
    rate = 0.8 * (r0**0.25 - 1)
    chain = incidence / 0.8 * (0.8 / (0.8 + rate)) ** np.arange(1, 5)
    state = np.r_[0, chain]
    pieces = []
    for start, end in zip([0, *switches], [*switches, days], strict=True):

        def slope(_, y, scale=factor((start + end) / 2)):  # noqa: B008
            new = scale * r0 * 0.8 * y[4] * (1 - (chain.sum() + y[0]) / 1e6)
            return np.r_[new, np.r_[new, 0.8 * y[1:4]] - 0.8 * y[1:]]

        pieces.append(solve_ivp(slope, (start, end), state, "DOP853", rtol=1e-11, atol=1e-30, dense_output=True))
        state = pieces[-1].y[:, -1]

    def total(t):
        if t < 0:
            return incidence * np.expm1(rate * t) / rate
        return pieces[np.searchsorted(switches, t)].sol(t)[0]

    return np.vectorize(total)


@pytest.mark.parametrize("delay", [2.3, 2.99, uniform(2, 3)])
def test_a_switch_that_meets_a_fixed_delay(delay, tmp_path):
    study = simple(
        time={"days": 30},
        parameters={"day": uniform(15, 22), "delay": delay},
        outcomes={"onset": {"enter": {"dist": "fixed", "value": "delay"}}},
        interventions={"lockdown": {"start": "day", "factor": 0.3}},
        design={"members": 40},
        output={"cube": False},
    )
    results = ensemble.run(study, tmp_path / "run").isel(scenario=0, group=0).load()
    errors = []
    for (day, lag), onsets in zip(results["parameters"].values, results["onset_new"].values, strict=True):
        total = cumulative_infections(2.5, lambda t, day=day: 0.3 if t > day else 1, [day], 30)
        errors.append(error(onsets[1:], np.diff(total(np.arange(31) - lag))))
    assert max(errors) <= 1.5 * results.attrs["error_estimate"]
    assert max(errors) < 1e-3
    if delay == 2.3:
        assert results.attrs["step"] == 0.1


def test_a_wave_after_a_full_stop_is_right_and_called_an_artefact(tmp_path):
    disease = {"r0": 3, "generation_interval": gamma(5, 4)}
    study = simple(time={"days": 250}, disease=disease, interventions={"stop": {"start": 10, "end": 45, "factor": 0}})
    with pytest.warns(StudyWarning, match="fall below one person and then grow again"):
        infections = one(study)["infections"][1:, 0]
    exact = np.diff(cumulative_infections(3, lambda t: not 10 < t < 45, [10, 45], 250)(np.arange(251.0)))
    assert error(infections, exact) < 1e-3
    assert exact.sum() > 9e5
    with pytest.warns(StudyWarning, match="in 1 of 1 runs, such as member 0"):
        ensemble.run(study, tmp_path / "run")


def test_an_epidemic_that_only_the_cut_keeps_dead_is_named_and_imports_are_no_artefact():
    stop = {"stop": {"start": 10, "end": 160, "factor": 0}}
    with pytest.warns(StudyWarning, match="to nothing, though R is later above 1"):
        one(simple(time={"days": 300}, interventions=stop))
    assert one(simple(time={"days": 300}, interventions=stop | {"travel": {"imports": 1}}))["infections"].sum() > 5e5


@pytest.mark.parametrize("method", ["cohort", "characteristics"])
def test_max_age_counts_in_the_error(method):
    outcomes = {"ward": {"enter": gamma(10, 6), "stay": gamma(9, 2)}}
    with pytest.warns(StudyWarning, match="solver.max_age: cutting the delays there"):
        cut = one(simple(outcomes=outcomes, solver={"max_age": 20, "method": method}))
    assert 0.1 < error(cut["ward"], one(simple(outcomes=outcomes))["ward"]) <= 1.05 * cut.attrs["error_estimate"]


@pytest.mark.parametrize("removal", [{"dist": "exponential", "mean": 5}, {"hazard": 0.2}, "exp(-tau / 5)", "stage"])
def test_a_tail_is_cut_by_its_share_of_transmission(removal):
    """exp(0.15 tau) times exp(-tau / 5) is an exponential interval of mean 20, so R0 = 2 grows at 0.05."""
    if removal == "stage":
        stages = {"ill": {"infectiousness": "exp(0.15 * tau)", "to": {"well": {"after": gamma(5, 1)}}}, "well": {}}
        sections = {"disease": {"r0": 2}, "stages": stages}
    else:
        sections = {"disease": {"r0": 2, "infectiousness": "exp(0.15 * tau)", "removal": removal}}
    study = simple(population={"size": 1e12}, **sections)
    assert theory.growth_rate(study) == pytest.approx(0.05, rel=1e-5)
    assert error(one(study)["infections"][1:, 0], np.diff(1000 * np.exp(0.05 * np.arange(101)))) < 1e-4


@pytest.mark.parametrize("centre, width", [(4.37, 0.02), (250, 3)])
def test_a_narrow_or_distant_peak_in_an_expression(centre, width):
    def transform(r):
        peak = width * np.pi**0.5 * np.exp(-r * centre + (r * width / 2) ** 2)
        return peak * special.erfc(r * width / 2 - centre / width) / 2 + 0.01 / (0.2 + r)

    rate = optimize.brentq(lambda r: 2 * transform(r) / transform(0) - 1, 0, 1)
    disease = {"r0": 2, "generation_interval": f"exp(-((tau - {centre}) / {width})**2) + 0.01 * exp(-tau / 5)"}
    study = simple(time={"days": 40}, population={"size": 1e13}, disease=disease)
    assert theory.growth_rate(study) == pytest.approx(rate, rel=1e-5)
    assert error(one(study)["infections"][1:, 0], np.diff(50 / rate * np.exp(rate * np.arange(41)))) < 1e-3


def test_a_narrow_pulse_in_time():
    study = simple(
        population={"size": 1e12},
        disease={"r0": 0, "generation_interval": gamma(5, 4)},
        initial={},
        interventions={"flight": {"imports": "exp(-((t - 30.45) / 0.01)**2)"}},
    )
    assert float(one(study)["infections"].sum()) == pytest.approx(0.01 * np.pi**0.5, rel=1e-3)


def test_a_falling_epidemics_rate():
    study = simple(disease={"r0": 0.1, "generation_interval": gamma(5, 1)})
    assert theory.growth_rate(study) == pytest.approx(-0.18, rel=2e-3)


def test_the_audit_finds_what_the_pilot_did_not_and_is_stored(tmp_path):
    study = simple(
        parameters={"r": uniform(10, 16)},
        disease={"r0": "r", "generation_interval": gamma(5, 4)},
        design={"members": 2000},
        output={"series": [], "cube": False},
    )
    definition = definition_of(study)
    too_coarse = Plan(1.0, cells=30)
    worst = audit(definition.spec, definition.sampler, too_coarse, lambda _: np.zeros((1, 1)))
    assert worst.error > 1e-3
    assert "give a smaller step" in worst.warning(definition.spec)
    assert 4 <= worst.runs <= 2000 * 0.03 / 7
    attrs = ensemble.run(study, tmp_path / "run").attrs
    assert 0 < attrs["audit"]["error"] <= attrs["error_estimate"] < 1e-3


@pytest.mark.parametrize("step", [1, 0.25])
@pytest.mark.parametrize("time, delay", [(10.3, 2.45), (7.9, 3.05), (4.55, 1.4)])
def test_a_crossings_error_is_that_of_the_best_line_through_a_jump(time, delay, step):
    times = np.floor(time / step) * step + (np.arange(100_000) + 0.5) * step / 100_000
    incidence = (times > time).astype(float)
    line = np.polynomial.Polynomial.fit(times, incidence, 1)(times)
    outputs = np.floor(time + delay), np.ceil(time + delay)
    exact = max(abs((incidence - line)[times + delay < output].sum()) * step / 100_000 for output in outputs)
    crossings = Crossings([np.array([time])], [SharpAge(np.array([delay]), np.zeros(1))], every=1, days=30, regions=1)
    assert crossings.misplaced(step) == pytest.approx([exact], abs=1e-5)


def test_a_trigger_counts_the_days_before_the_start():
    sections = {"initial": {"history": 1000}, "output": {"every": 7}, "time": {"days": 7}}
    when = {"series": "infections", "over": 7, "above": 6000, "below": 1000}
    triggered = one(simple(interventions={"b": {"factor": 0.4, "when": when}}, **sections))
    assert triggered["b_active"][0] == 1
    always = one(simple(interventions={"b": {"factor": 0.4}}, **sections))
    assert error(triggered["infections"], always["infections"]) < 1e-9


@pytest.mark.parametrize(
    "sections",
    [
        {"outcomes": {"q": {"flow_in": "min(0.1 + t / 100, 0.8) * tau * exp(-tau / g) / g**2"}}},
        {"disease": {"r0": 2, "generation_interval": "tau * exp(-tau / g)"}},
        {"disease": {"r0": 2, "generation_interval": {"hazard": "1 / (2 * g)"}}},
        {"disease": {"r0": 2, "infectiousness": "tau**2", "removal": gamma("g", 2)}},
        {"initial": {"density": "exp(-tau * g)"}, "solver": {"step": 1 / 3}},
    ],
)
def test_replay_agrees_to_the_bit(sections, tmp_path):
    base = {
        "time": {"days": 30},
        "parameters": {"g": uniform(2, 9)},
        "initial": {"history": 100},
        "design": {"members": 12},
    }
    results = ensemble.run(simple(**base | sections), tmp_path / "run").load()
    for member in range(12):
        xr.testing.assert_equal(ensemble.replay(results, member), results.isel(member=[member]))


def test_coverage_is_0_before_its_first_point_and_counts_from_day_0():
    def protected(points):
        vaccine = {"jab": {"coverage": {"points": points}, "efficacy": 0.5}}
        return one(simple(initial={"incidence": 0}, interventions=vaccine))["protected"][[0, 9, 10, 20], 0].values

    assert protected([[10, 0.2], [20, 0.4]]) == pytest.approx([0, 0, 1e5, 2e5])
    assert protected([[-10, 0], [10, 0.4]]) == pytest.approx([1e5, 1.9e5, 2e5, 2e5])


NEVER = {"series": "infected", "above": 1e9, "below": 0}


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"interventions": {"x": {"start": -9, "end": -2, "factor": 0.5}}}, "x.end: is not after day 0"),
        ({"interventions": {"x": {"start": 5, "end": 5, "imports": 9}}}, "x.end: is the same as start"),
        ({"interventions": {"x": {"factor": 0.5, "when": NEVER}}}, "x: it never acts"),
        ({"parameters": {"d": uniform(200, 300)}, "interventions": {"x": {"start": "d", "factor": 0}}}, "x: it never"),
        ({"interventions": {"x": {"coverage": {"points": [[200, 0], [300, 1]]}, "efficacy": 1}}}, "x: it never acts"),
        ({"contacts": {"all": [[12, 0, 0], [0, 5, 1], [0, 1, 5]]}}, "never reaches adult, old"),
        (
            {
                "parameters": {"cut": 1},
                "contacts": {"all": {"matrix": np.ones((3, 3)), "scale": "cut"}},
                "scenarios": {"a": {}, "b": {"parameters": {"cut": 0.5}}},
            },
            "scenarios.b: differs from a in the contacts, through cut, but disease.r0",
        ),
    ],
)
def test_a_study_that_does_not_do_what_it_seems_to(sections, message):
    with pytest.warns(StudyWarning, match=message):
        ensemble.solve(aged(**sections))


@pytest.mark.parametrize(
    "function, sections, ignored",
    [
        (theory.final_size, {"interventions": {"x": {"start": 20, "factor": 0.5}}}, "interventions.x"),
        (theory.final_size, {"initial": {"infected": 1e5}}, "100,000 people"),
        (theory.final_size, {"contacts": {"all": [[12, 0, 0], [0, 5, 1], [0, 1, 5]]}}, "never reaches adult, old"),
        (
            theory.final_size,
            {"disease": {"r0": 2, "generation_interval": gamma(5, 4), "modulation": "1 + t / 99"}},
            "modul",
        ),
        (theory.growth_rate, {"interventions": {"x": {"factor": 0.5}}}, "interventions.x"),
        (theory.growing_mode, {"interventions": {"x": {"factor": 0.5, "layers": ["home"]}}}, "interventions.x"),
    ],
)
def test_theory_says_what_it_leaves_out(function, sections, ignored):
    with pytest.warns(StudyWarning, match=f"leaves out .*{ignored}"):
        function(aged(**sections))
