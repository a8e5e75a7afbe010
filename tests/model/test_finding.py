"""Isolation, screening and tracing, against a simulation of people, closed forms, an ODE and Ferretti's numbers."""

import numpy as np
import people
import pytest
from scipy import integrate, optimize, stats
from support import aged, error, gamma, one, order, said, simple, uniform

import ensemble
from ensemble import theory

ENDLESS = {"size": 1e15}
INTERVAL = stats.gamma(4, scale=1.25)
CURVE = {"points": people.SENSITIVITY}
SYMPTOMS = {"isolate": {"after": gamma(6, 5), "probability": 0.7}, "factor": 0.2}
TESTS = {"screen": {"every": 5, "sensitivity": CURVE, "share": 0.6, "delay": 0.5}, "factor": 0.1}
TRACING = {"trace": {"of": ["symptoms", "tests"], "share": 0.7, "delay": 1.5, "window": 5}, "factor": 0.15}
ALL = {"symptoms": SYMPTOMS, "tests": TESTS, "tracing": TRACING}
FOUND = ["symptoms_new", "tests_new", "tracing_new"]


def changed(intervention, **keys):
    way = next(iter(intervention))
    return intervention | {way: intervention[way] | keys}


def study_of(policy, cases, days):
    screen = {"every": policy.every, "sensitivity": CURVE, "share": policy.testers, "delay": policy.result_delay}
    trace = {"of": policy.of, "share": policy.traced, "delay": policy.trace_delay, "window": policy.window}
    ways = {
        "symptoms": {"isolate": {"after": gamma(6, 5), "probability": policy.probability}},
        "tests": {"screen": screen, "ramp": policy.ramp},
        "tracing": {"trace": trace},
    }
    for way, start, factor in zip(ways.values(), policy.starts, policy.factors, strict=True):
        way |= {"start": start, "factor": factor}
    return simple(
        time={"days": days},
        population={"size": {"first": 1e15, "second": 1e15}},
        contacts={"all": people.CONTACTS},
        disease={"transmissibility": 1, "generation_interval": gamma(5, 4)},
        initial={"cases": 2 * cases},
        interventions=ways,
    )


@pytest.mark.filterwarnings("ignore:.*never acts")
@pytest.mark.parametrize(
    "policy",
    [
        people.Policy(probability=(0.5, 0.9)),
        people.Policy(testers=(0.8, 0.3)),
        people.Policy(probability=(0.5, 0.9), traced=(0.9, 0.6), of=("symptoms",), window=30),
        people.Policy(probability=(0.5, 0.9), testers=(0.8, 0.3), traced=(0.9, 0.6)),
        people.Policy(
            probability=(0.5, 0.9), testers=(0.4, 0.3), traced=(1, 1), of=("tests",), every=0.7, trace_delay=0
        ),
    ],
    ids=["isolate", "screen", "trace", "all", "all, traced from frequent tests"],
)
def test_the_mean_of_a_simulation_of_people(policy):
    repeats, cases, days = 16, 5000, 20
    simulated = [people.outbreak(policy, cases, days, seed) for seed in range(repeats)]
    results = one(study_of(policy, cases, days))
    for name in simulated[0]:
        counts = np.array([events[name] for events in simulated]).reshape(repeats, 4, 5, 2).sum(axis=2)
        solved = results[name].values[1:].reshape(4, 5, 2).sum(axis=1)
        assert np.all(abs(counts.mean(axis=0) - solved) <= 4.5 * counts.std(axis=0, ddof=1) / repeats**0.5 + 0.5), name


def ferretti(traced, factor=0):
    after = {"dist": "lognormal", "meanlog": 1.644, "sdlog": 0.363}
    return simple(
        population=ENDLESS,
        disease={"r0": 2, "generation_interval": {"dist": "weibull", "shape": 2.826, "scale": 5.665}},
        interventions={
            "symptoms": {"isolate": {"after": after, "probability": 0.9375}, "factor": factor},
            "tracing": {"trace": {"of": ["symptoms"], "share": traced}, "factor": 0},
        },
    )


@pytest.mark.filterwarnings("ignore:.*never acts")
@pytest.mark.parametrize(
    "traced, factor, growth", [(0, 0, 1.159), (0.27, 0, 0.946), (0.45, 0, 0.805), (0.45, 0.5, 1.1975)]
)
def test_ferrettis_growth_in_a_generation(traced, factor, growth):
    study = ferretti(traced, factor)
    assert theory.reproduction_number(study) == pytest.approx(growth, abs=5e-4)
    results = one(study)
    assert results["r_effective"][-1] == pytest.approx(growth, rel=0.01)  # which weighs infectors as growth does
    assert np.log(results["infections"][-1, 0] / results["infections"][-2, 0]) == pytest.approx(
        theory.growth_rate(study), abs=1e-5
    )


@pytest.mark.parametrize("every, sensitivity", [(3, 1), (3, 0.6), (0.3, 0.2), (40, 0.9)])
def test_r_under_tests_of_one_sensitivity(every, sensitivity):
    def unfound(age):
        tests, part = divmod(age / every, 1)
        return (1 - sensitivity) ** tests * (1 - part * sensitivity)

    ages = np.linspace(0, 60, 600_001)
    exact = 2.5 * np.trapezoid(INTERVAL.pdf(ages) * unfound(ages), ages)
    tests = {"screen": {"every": every, "sensitivity": sensitivity}, "factor": 0}
    study = simple(time={"days": 40}, population=ENDLESS, initial={"cases": 1000}, interventions={"tests": tests})
    assert theory.reproduction_number(study) == pytest.approx(exact, abs=2e-5)
    results, _ = said(one, study)
    assert results["r_effective"][-1] == pytest.approx(exact, abs=1e-3)


def isolating_ode(days):
    """SIR, in which the infected are found at a rate of 0.3 times a ramp, if they are among the 80% who can be."""

    def slope(t, y):
        susceptible, waiting, missed, isolated, removed_waiting, _, _ = y
        new, strength = 0.5 * susceptible * (waiting + missed + 0.25 * isolated) / 1e6, 0.8 * np.clip((t - 3) / 8, 0, 1)
        return [
            -new,
            new - 0.5 * waiting,
            0.3 * (1 - strength) * waiting - 0.2 * missed,
            0.3 * strength * waiting - 0.2 * isolated,
            0.2 * waiting - 0.3 * removed_waiting,
            0.3 * strength * (waiting + removed_waiting),
            new,
        ]

    start = [1e6 - 1000, 1000, 0, 0, 0, 0, 0]
    solved = integrate.solve_ivp(
        slope, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-12, atol=1e-9, max_step=0.25
    )
    return np.diff(solved.y[-2:], prepend=0)


def test_isolation_converges_to_its_ode():
    """Both exponential densities jump at age 0, which costs one order."""
    found, infections = isolating_ode(60)
    isolation = {"isolate": {"after": {"dist": "exponential", "mean": 1 / 0.3}, "probability": 0.8}, "factor": 0.25}
    study = simple(
        time={"days": 60},
        disease={"r0": 2.5, "generation_interval": {"dist": "exponential", "mean": 5}},
        initial={"cases": 1000},
        interventions={"symptoms": isolation | {"start": 3, "ramp": 8}},
    )
    steps = [1, 0.5, 0.25]
    runs = [one(study.update({"solver.step": step})) for step in steps]
    for name, exact in (("infections", infections), ("symptoms_new", found)):
        errors = [error(results[name][:, 0], exact) for results in runs]
        assert errors[0] < 1e-3 and order(steps, errors) > 2.7


def test_smooth_ways_converge_at_fourth_order():
    ways = ALL | {"tests": changed(TESTS, sensitivity="tau**3 * exp(-tau) / 2", every=4, delay=1)}
    ways["tracing"] = changed(TRACING, delay=1, window=4)
    study, steps = simple(time={"days": 20}, interventions=ways), [1, 0.5, 0.25]
    *runs, fine = (one(study.update({"solver.step": step})) for step in [*steps, 0.125])
    for name in ["infections", *FOUND]:
        assert order(steps, [error(results[name], fine[name]) for results in runs]) > 3.4, name


SHARP = {"points": [[0, 0], [2.4, 0], [2.4, 1], [9.7, 1], [9.7, 0]]}
AWKWARD = {
    "fixed symptoms": ALL | {"symptoms": changed(SYMPTOMS, after={"dist": "fixed", "value": 2.3}) | {"start": 10.4}},
    "sharp daily tests": ALL | {"tests": changed(TESTS, every=1, sensitivity=SHARP, delay=0.2)},
    "at once": ALL
    | {"symptoms": changed(SYMPTOMS, after=gamma(2, 1)), "tracing": changed(TRACING, delay=0, window=0.4)},
    "sudden stop": ALL | {"stop": {"start": 12.3, "end": 17.8, "factor": 0}, "tracing": changed(TRACING, capacity=40)},
}


@pytest.mark.parametrize("interventions", AWKWARD.values(), ids=AWKWARD)
def test_the_stated_error_is_honest(interventions):
    study = simple(
        time={"days": 30}, disease={"r0": 4, "generation_interval": gamma(3, 3)}, interventions=interventions
    )
    results, fine = one(study), one(study.update({"solver": {"step": 0.125, "tolerance": 0.1}}))
    worst = max(error(results[name], fine[name]) for name in ["infections", *FOUND])
    assert worst < min(2 * results.attrs["error_estimate"] + fine.attrs["error_estimate"], 1.2e-3)


def test_tracing_past_its_capacity_is_tracing_of_a_smaller_share():
    """Under a steady flow of imports, the index cases a day are constant."""

    def traced(**keys):
        ways = {
            "symptoms": SYMPTOMS | {"factor": 1},
            "tracing": changed(TRACING, of=["symptoms"], **keys) | {"factor": 1},
        }
        disease = {"r0": 0.5, "generation_interval": gamma(2, 4)}
        study = simple(population=ENDLESS, disease=disease, interventions=ways | {"visitors": {"imports": 500}})
        return float(one(study.update({"solver.step": 0.5}))["tracing_new"][-1, 0])

    assert traced(capacity=175) == pytest.approx(traced(share=0.7 * 175 / (1000 * 0.7)), rel=1e-6)
    assert traced(capacity=701) == pytest.approx(traced(), rel=1e-6)
    # Half are imported, and never traced. The others' infectors have symptoms within the window by this chance.
    onset = stats.gamma(5, scale=1.2)
    in_window = stats.gamma(4, scale=0.5).expect(lambda age: onset.cdf(age + 5) - onset.cdf(age))
    assert traced() == pytest.approx(500 * 0.7 * 0.7 * in_window, rel=1e-3)


def test_those_who_were_found_stay_so_when_it_ends_and_before_day_0():
    isolation = {"isolate": {"after": {"dist": "fixed", "value": 2}}, "factor": 0, "start": -60, "end": 0}
    results = one(
        simple(time={"days": 8}, population=ENDLESS, interventions={"symptoms": isolation}, solver={"step": 0.5})
    )
    assert error(results["r_effective"], 2.5 * INTERVAL.cdf(2 + results["time"])) < 1e-3
    assert results["symptoms_new"].sum() == 0


def test_a_trigger_is_its_dates():
    when = {"series": "symptoms_new", "over": 3, "above": 900}
    switched = {name: ALL[name] | {"when": when, "ramp": 2} for name in ("tests", "tracing")}
    results = one(simple(interventions=ALL | switched))
    day = int(results["tests_active"].argmax("time"))
    assert results["symptoms_new"][day - 2 : day + 1].sum() > 900 > results["symptoms_new"][day - 3 : day].sum()
    dated = one(simple(interventions=ALL | {name: ALL[name] | {"start": day, "ramp": 2} for name in switched}))
    for name in ["infections", "r_effective", *FOUND]:
        assert error(results[name], dated[name]) < 1e-9


def test_each_strain_is_traced_by_its_own_timing():
    intervals = {"slow": gamma(7, 4), "fast": gamma(3, 4)}
    sections = {"time": {"days": 30}, "population": ENDLESS, "interventions": ALL, "solver": {"step": 0.5}}
    strains = {name: {"generation_interval": interval} for name, interval in intervals.items()}
    both = one(simple(**sections, strains=strains, initial={"cases": 200, "strains": {"fast": 0.5}}))
    alone = {
        name: one(simple(**sections, disease={"r0": 2.5, "generation_interval": interval}, initial={"cases": 100}))
        for name, interval in intervals.items()
    }
    for name, results in alone.items():
        assert error(both[f"infections_of_{name}"], results["infections"]) < 1e-6
    for name in FOUND:
        assert error(both[name], sum(results[name] for results in alone.values())) < 1e-6


def test_a_given_r_is_that_before_anyone_is_found():
    ways = ALL | {"visitors": {"imports": 30}}
    sections = {"time": {"days": 40}, "population": ENDLESS, "interventions": ways}
    given = one(simple(**sections, disease={"r_effective": "3 - t / 40", "generation_interval": gamma(5, 4)}))
    scaled = one(simple(**sections, disease={"r0": 1, "modulation": "3 - t / 40", "generation_interval": gamma(5, 4)}))
    for name in ["infections", "r_effective", *FOUND]:
        assert error(given[name], scaled[name]) < 1e-6


def test_theory_of_several_groups_is_where_a_run_settles():
    ways = ALL | {"symptoms": changed(SYMPTOMS, probability=[0.2, 0.7, 0.9], after=gamma([5, 6, 4], 5))}
    ways["tracing"] = changed(TRACING, of=["symptoms"], share=[0.9, 0.3, 0.6])
    study = aged(initial={"incidence": 1e-6}, interventions=ways)
    infections = one(study)["infections"]
    assert np.log(infections[-1].sum() / infections[-2].sum()) == pytest.approx(theory.growth_rate(study), abs=2e-5)
    assert error(theory.growing_mode(study), infections[-1] / infections[-1].sum()) < 2e-4
    assert theory.r0(study) == pytest.approx(2.5)


def test_the_final_size_allows_for_what_lasts():
    study = simple(time={"days": 500}, initial={"incidence": 0.01}, interventions={"symptoms": SYMPTOMS})
    r = 2.5 * INTERVAL.expect(lambda age: 1 - 0.7 * 0.8 * stats.gamma(5, scale=1.2).cdf(age))
    exact = 1e6 * optimize.brentq(lambda share: 1 - np.exp(-r * share) - share, 0.1, 1)
    assert float(theory.final_size(study)[0]) == pytest.approx(exact, rel=1e-5)
    assert one(study)["infections"].sum() == pytest.approx(exact, rel=1e-5)
    _, warnings = said(theory.final_size, study.replace(interventions=ALL | {"tests": TESTS | {"start": 9}}))
    assert "interventions.tests, how the reach of interventions.tracing changes" in warnings[0]


def test_a_members_bits_do_not_depend_on_its_neighbours():
    parameters = {"gap": uniform(0.5, 12), "wait": uniform(0, 4), "reach": uniform(1, 9), "onset": uniform(2, 8)}
    ways = {
        "symptoms": changed(SYMPTOMS, after=gamma("onset", 5)) | {"start": "wait - 2"},
        "tests": changed(
            TESTS, every="gap", delay="wait / 2", sensitivity={"points": [[0, 0], [3, 0.8], ["5 + reach", 0]]}
        ),
        "tracing": changed(TRACING, delay="wait", window="reach", capacity=200) | {"start": "gap"},
    }
    disease = {"r_effective": 2.5, "generation_interval": gamma("onset", 4)}
    study = aged(time={"days": 30}, parameters=parameters, disease=disease, interventions=ways, design={"members": 12})
    results = ensemble.run(study.update({"solver": {"step": 1, "tolerance": 0.1}}))
    for member in (0, 5, 11):
        replayed = ensemble.replay(results, member)
        for name in ["infections", "r_effective", *FOUND]:
            assert replayed[name].equals(results[name][:, [member]].compute()), name


def test_a_scenario_without_a_finder_finds_nobody_that_way():
    scenarios = {"none": {}, "some": {"interventions": ["symptoms", "tracing"]}, "all": {"interventions": list(ALL)}}
    results = ensemble.solve(simple(interventions=ALL, scenarios=scenarios)).isel(member=0)
    assert results["tests_new"].sum(["time", "group"]).values.tolist()[:2] == [0, 0]
    alone = one(simple(interventions={"symptoms": SYMPTOMS, "tracing": changed(TRACING, of=["symptoms"])}))
    assert error(results["tracing_new"].sel(scenario="some"), alone["tracing_new"]) < 1e-3


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"tests": changed(TESTS, share=1.2)}, "tests.screen.share: must be between 0 and 1, but is 1.2"),
        ({"tracing": changed(TRACING, share=80)}, "tracing.trace.share: must be between 0 and 1, but is 80"),
        ({"symptoms": changed(SYMPTOMS, probability=2)}, "symptoms.isolate.probability: must be between 0 and 1"),
        ({"tests": changed(TESTS, sensitivity=70)}, "tests.screen.sensitivity: must be between 0 and 1"),
        ({"tests": changed(TESTS, every=0)}, "tests.screen.every: must be 0.1 or more"),
        ({"tracing": changed(TRACING, of=["tracing"])}, "trace.of: names tracing itself.*`isolate` or `screen`"),
        ({"tracing": changed(TRACING, of=["test"])}, "trace.of: unknown intervention 'test'; did you mean 'tests'"),
        ({"masks": {"factor": 0.5}, "tracing": changed(TRACING, of=["masks"])}, "masks cannot start any tracing"),
        ({"app": TRACING}, "app.trace: baseline already has the trace tracing"),
        ({"tests": {"screen": TESTS["screen"]}}, "tests.factor: is missing"),
        ({"tests": TESTS | {"factor": "exp(-t)"}}, "tests.factor: cannot depend on t"),
        ({"tests": TESTS | {"groups": ["all"]}}, "tests.groups: .* give screen.share for each group"),
        ({"tests": TESTS | {"tau": [1, 2]}}, "tests.tau: does not go with screen"),
        ({"tests": TESTS | {"imports": 3}}, "tests.imports: does not go with screen"),
        ({"tests": TESTS | SYMPTOMS}, "not isolate and screen"),
        ({"infected": SYMPTOMS, "tests new/": SYMPTOMS}, "this name becomes a folder"),
    ],
)
def test_a_bad_finder_is_refused(sections, message):
    with pytest.raises(ensemble.InputError, match=message):
        one(simple(interventions=ALL | sections))


def test_tracing_is_refused_with_noise():
    with pytest.raises(ensemble.InputError, match=r"tracing.trace: does not go with \[noise\].*remove \[noise\]"):
        simple(interventions=ALL, noise={})
