"""Strains, against their differential equations, the study without them, and the theory of competition."""

import erlang
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import AWAY, HOME, SIZES, aged, error, gamma, one, order, simple, uniform

import ensemble
from ensemble import InputError, Study, StudyWarning, theory

pytestmark = pytest.mark.filterwarnings("ignore:.*fall below one person", "ignore:solver. the error at a step")
WARD = {"ward": {"probability": [0.01, 0.03, 0.2], "enter": gamma(6, 3), "stay": gamma(8, 2)}}
ARRIVALS = {"first": {"strain": "a", "imports": 300}, "second": {"strain": "b", "imports": 100, "start": 30}}


def by_strain(a, b):
    return {"strains": {"a": a, "b": b}}


def rivals(shape, step, demography):
    """A shape above 4 takes the general path through the classes."""
    wanes = {"susceptible": {"after": gamma(70, shape)}}
    return aged(
        time={"days": 150},
        population={"size": dict(zip(("young", "adult", "old"), SIZES, strict=True))},
        disease={"r0": 1.9, "generation_interval": gamma(5, 3), "recovery": "had_a"},
        strains={"a": {}, "b": {"r0_ratio": 1.3, "generation_interval": gamma(3.5, 2), "recovery": "had_b"}},
        immunity={
            "had_a": {"protection": by_strain(0.95, 0.4), "infectiousness": by_strain(0.5, 0.8), "to": wanes},
            "had_b": {"protection": {"strains": {"b": 1}, "others": 0.7}, "initial": 0.1},
        },
        initial=None,
        interventions=ARRIVALS,
        demography={"births": 1e4, "widths": [60, 300], "deaths": 1e-3} if demography else None,
        solver={"step": step},
    )


def rivals_equations(shape, demography):
    classes = {
        "had_a": erlang.Class(0, [0.95, 0.4], [0.5, 0.8], ("susceptible", 70, shape)),
        "had_b": erlang.Class(0.1, [0.7, 1]),
    }
    strains = [
        erlang.Strain(1, 5, 3, "had_a", lambda t: 300),
        erlang.Strain(1.3, 3.5, 2, "had_b", lambda t: 100 * (t > 30)),
    ]
    vital = (lambda t: {"susceptible": 1e4}, np.array([1 / 60, 1 / 300, 0]), lambda t: 1e-3) if demography else ()
    return erlang.Model(SIZES, HOME + AWAY, 1.9, classes, strains, *vital).solved(150, [30])


@pytest.mark.parametrize(("shape", "demography", "least_order"), [(2, False, 3.5), (6, False, 3), (2, True, 1.8)])
def test_rivals_converge_on_their_equations(shape, demography, least_order):
    exact, steps = rivals_equations(shape, demography), [1, 0.5, 0.25]
    exact |= {"infections_of_a": exact["infections_of_0"], "infections_of_b": exact["infections_of_1"]}
    names = ["susceptible", "had_a", "had_b", "infections", "infections_of_a", "infections_of_b"]
    solved = [one(rivals(shape, step, demography)) for step in steps]
    errors = [max(error(run[name], exact[name]) for name in names) for run in solved]
    assert errors[-1] < 1e-5 and order(steps, errors) > least_order
    assert errors[0] < 1.5 * solved[0].attrs["error_estimate"]


def test_protections_that_fade_at_different_speeds():
    """A class that nobody enters or leaves but by infection has the same protections in `t` as in `tau`."""

    def solved(variable):
        protection = by_strain(f"0.9 * exp(-{variable} / 80)", f"0.7 * exp(-{variable} / 25)")
        risk = {"ward": by_strain(0.5, 0.2)}
        immunity = {"dosed": {"initial": 0.6, "protection": protection, "risk": risk}}
        strains = {"a": {}, "b": {"r0_ratio": 1.2}}
        study = aged(
            strains=strains, immunity=immunity, outcomes=WARD, initial={"incidence": 50, "strains": {"b": 0.3}}
        )
        return one(study.replace(solver={"step": 0.25}))

    in_age, in_time = solved("tau"), solved("t")
    for name in ("infections_of_a", "infections_of_b", "dosed", "ward", "r_effective_of_b"):
        assert error(in_age[name], in_time[name]) < 2e-5


STAGES = {
    "latent": {"to": {"ill": {"after": gamma(3, 2)}}},
    "ill": {
        "infectiousness": 1,
        "to": {"bed": {"after": gamma(4, 2), "probability": 0.1}, "recovered": {"after": gamma(4, 3)}},
    },
    "bed": {"mixes": False, "to": {"dead": {"after": gamma(6, 2)}}},
    "dead": {"mixes": False},
}
WANING = {"recovered": {"protection": 0.8, "to": {"susceptible": {"after": gamma(50, 2)}}}}
FADING = {"dosed": {"protection": "0.8 * exp(-tau / 60)", "risk": {"ward": "0.5 + tau / 1000"}, "infectiousness": 0.7}}
CAMPAIGN = {"coverage": {"points": [[10, 0], [50, 0.5]]}}
TRIGGER = {"factor": 0.5, "when": {"series": "infected", "above": 5e4, "below": 1e4}}
FEATURES = {
    "outcomes": {"outcomes": WARD},
    "infected": {"initial": {"infected": 500}},
    "cases": {"initial": {"cases": 500}, "outcomes": WARD},
    "history": {"initial": {"history": "20 * exp(t / 9)"}},
    "density": {"initial": {"density": {"points": [[0, 30], [6, 0]]}}},
    "stages": {"disease": {"r0": 2.5}, "stages": STAGES, "immunity": WANING},
    "fading": {"immunity": FADING, "outcomes": WARD, "interventions": {"jab": CAMPAIGN | {"into": "dosed"}}},
    "all or nothing": {"interventions": {"jab": CAMPAIGN | {"efficacy": 0.8}}},
    "measures": {"interventions": {"stop": TRIGGER, "isolate": {"factor": 0.6, "tau": [4, 30], "start": 20}}},
    "demography": {"demography": {"births": 1e4, "widths": [60, 300], "deaths": 1e-3}},
    "travel": {
        "population": {
            "size": {"regions": {"north": {"y": 1e6, "a": 3e6, "o": 8e5}, "south": {"y": 2e5, "a": 1e6, "o": 4e5}}}
        },
        "mobility": {"travellers": [[0, 2e4], [5e4, 0]]},
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_identical_strains_add_up_to_the_study_without_them(feature):
    sections = {"initial": {"incidence": 50}, "solver": {"step": 0.25}} | FEATURES[feature]
    whole = one(aged(**sections))
    sections["initial"] = sections["initial"] | {"strains": {"b": 0.3, "c": 0.1}}
    split = one(aged(**sections, strains={"a": {}, "b": {}, "c": {}}))
    for name in set(whole.data_vars) - {"parameters", "status", "summary", "summary_by_region"}:
        assert abs(split[name] - whole[name]).max() <= 1e-5 * abs(whole[name]).max(), name
    assert error(split["infections_of_b"], 0.3 * whole["infections"]) < 1e-5
    assert error(split["r_effective_of_c"], whole["r_effective"]) < 1e-5


def test_one_strain_is_the_study_that_it_describes():
    strain = {"r0_ratio": 0.8, "pace": 1.6, "risk": {"bed": 3}, "recovery": "susceptible"}
    with_strain = one(aged(disease={"r0": 2.5}, stages=STAGES, immunity=WANING, strains={"only": strain}))
    stages = STAGES | {
        "latent": {"to": {"ill": {"after": gamma(3 / 1.6, 2)}}},
        "ill": {
            "infectiousness": 1,
            "to": {"bed": {"after": gamma(2.5, 2), "probability": 0.3}, "susceptible": {"after": gamma(2.5, 3)}},
        },
        "bed": {"mixes": False, "to": {"dead": {"after": gamma(6 / 1.6, 2)}}},
    }
    written_out = one(aged(disease={"r0": 2}, stages=stages))
    for name in ("infections", "bed", "dead", "susceptible", "r_effective"):
        assert error(with_strain[name], written_out[name]) < 1e-4


@pytest.mark.parametrize(
    "stay", [{"hazard": "tau / 10"}, "tau * exp(-tau / 2)", {"points": [[1, 0], [3, 1], [8, 0]]}, uniform(2, 8)]
)
def test_pace_divides_every_form_of_stay(stay):
    stages = {"ill": {"infectiousness": 1, "to": {"well": {"after": stay}}}, "well": {}}

    def growth(pace):
        return theory.growth_rate(simple(disease={"r0": 2}, stages=stages, strains={"a": {"pace": pace}}))

    assert growth(2) == pytest.approx(2 * growth(1), rel=1e-4)


@given(st.floats(0.7, 1.6), st.floats(2.5, 8), st.floats(0.05, 0.95))
@settings(max_examples=6, deadline=None, derandomize=True)
def test_each_strain_starts_on_its_growing_mode_with_its_r0(ratio, mean, share):
    strains = {"a": {}, "b": {"r0_ratio": ratio, "generation_interval": gamma(mean, 3)}}
    initial = {"infected": 1e-3, "strains": {"b": share}}
    series = ["infected_of_a", "infected_of_b", "r_effective", "r_effective_of_b"]
    run = one(simple(time={"days": 8}, strains=strains, initial=initial, output={"series": series})).squeeze()
    rates = {"a": 4 / 5 * (2.5 ** (1 / 4) - 1), "b": 3 / mean * ((2.5 * ratio) ** (1 / 3) - 1)}
    exact = {name: 1e-3 * part * np.exp(rates[name] * run["time"]) for name, part in (("a", 1 - share), ("b", share))}
    assert max(error(run[f"infected_of_{name}"], exact[name]) for name in exact) < 2e-4
    assert run["r_effective_of_b"].values == pytest.approx(2.5 * ratio, rel=1e-5)
    assert error(run["r_effective"], 2.5 * (exact["a"] + ratio * exact["b"]) / (exact["a"] + exact["b"])) < 1e-4


def test_every_series_is_the_sum_of_its_strains():
    wholes = ["infected", "ward", "ward_new", "removed", "recovered_new", "infections_from_recovered"]
    study = aged(
        strains={"a": {"recovery": "recovered"}, "b": {"r0_ratio": 1.1, "risk": {"ward": 2}, "removal": gamma(9, 2)}},
        immunity={"recovered": WANING["recovered"] | {"risk": {"ward": 0.5}}},
        outcomes=WARD,
        initial={"incidence": 50, "strains": {"b": 0.2}},
    )
    series = [name + part for name in wholes for part in ("", "_of_a", "_of_b")]
    run = one(study.replace(output={"series": series, "precision": "float64", "cube": True}))
    for name in wholes:
        assert error(run[f"{name}_of_a"] + run[f"{name}_of_b"], run[name]) < 1e-9
    assert not run["removed_of_a"].any() and not run["recovered_new_of_b"].any()
    assert error(run["density"].sum("tau") * float(np.diff(run["tau"])[0]), run["infected"]) < 1e-4


def test_the_risks_of_a_strain_and_a_class_multiply():
    study = simple(
        time={"days": 200},
        strains={"a": {}, "b": {"risk": {"ward": 3}}},
        immunity={"dosed": {"initial": 1, "risk": {"ward": by_strain(0.5, 0.2)}}},
        outcomes={"ward": {"probability": 0.1, "enter": gamma(2, 2)}},
        initial={"cases": 100, "strains": {"b": 0.5}},
        output={"series": ["ward_of_a", "ward_of_b", "removed_of_a", "removed_of_b"]},
    )
    last = one(study).isel(time=-1).squeeze()
    assert [last[f"ward_of_{name}"] / last[f"removed_of_{name}"] for name in "ab"] == pytest.approx([0.05, 0.06])


def test_an_efficacy_by_strain_protects_that_share_against_each():
    def solved(**sections):
        return one(aged(strains={"a": {}, "b": {"r0_ratio": 1.2}}, initial=None, solver={"step": 0.25}, **sections))

    arrivals = {name: arrival | {"start": 20} for name, arrival in ARRIVALS.items()}
    jab = {"coverage": {"points": [[0, 0.2], [10, 0.6]]}, "efficacy": by_strain([0.9, 0.5, 0.3], 0.5)}
    dosed = solved(interventions=arrivals | {"jab": jab})
    classes = {
        "both": {"initial": [0.3, 0.3, 0.18], "protection": 1},
        "only_a": {"initial": [0.24, 0, 0], "protection": by_strain(1, 0)},
        "only_b": {"initial": [0, 0, 0.12], "protection": by_strain(0, 1)},
    }
    by_hand = solved(interventions=arrivals, immunity=classes)
    for name in ("infections_of_a", "infections_of_b"):
        assert error(dosed[name], by_hand[name]) < 1e-6
    assert error(dosed["protected"][10:], sum(by_hand[name] for name in classes)[10:]) < 1e-6


def test_with_births_the_higher_r0_excludes_the_faster_strain():
    strains = {"fast": {"generation_interval": gamma(2.5, 2)}, "strong": {"r0_ratio": 1.25}}
    study = simple(
        time={"days": 3000},
        strains=strains,
        initial={"incidence": 50, "strains": {"strong": 0.5}},
        demography={"births": 1e4},
        output={"every": 10, "cube": False},
    )
    run = one(study).squeeze()
    assert run["infections_of_fast"][2] > 5 * run["infections_of_strong"][2]
    assert run["infections_of_fast"][-1] < 1e-20 * run["infections_of_strong"][-1]
    assert run["susceptible"][-1] / run["population"][-1] == pytest.approx(1 / (2.5 * 1.25), rel=1e-4)
    assert run["r_effective_of_fast"][-1] == pytest.approx(0.8, rel=1e-4)


def test_a_strain_that_comes_back_from_below_one_person_is_warned_of():
    """The other strain's imports keep the infected of both together far above one."""
    lockdown = {"factor": 0.1, "start": 5, "end": 45}
    arrivals = {"strain": "b", "imports": 10}
    study = simple(strains={"a": {}, "b": {}}, interventions={"lockdown": lockdown, "arrivals": arrivals})
    with pytest.warns(StudyWarning, match="fall below one person"):
        assert one(study)["infected"].min() > 20


def test_a_trigger_watches_one_strain_and_imports_another():
    second = {"strain": "b", "imports": 10, "when": {"series": "infections_of_a", "above": 1000}}
    run = one(simple(strains={"a": {}, "b": {}}, interventions={"second": second})).squeeze()
    day = int((run["infections_of_a"] > 1000).argmax("time"))
    assert not run["infections_of_b"][: day + 1].any() and 9 < run["infections_of_b"][day + 1] < 12


@pytest.mark.parametrize("dispersion", [None, 0.5])
def test_a_rare_strain_dies_out_as_a_branching_process_says(dispersion):
    """Half the people are immune to it, and the other strain, which cannot last, is drawn beside it."""
    replicates, r = 6000, 2.5 * 1.2 * 0.5
    study = simple(
        time={"days": 110},
        population={"size": 1e8},
        strains={"a": {"r0_ratio": 0.3}, "b": {"r0_ratio": 1.2, "generation_interval": gamma(3, 3)}},
        immunity={"had": {"initial": 0.5, "protection": by_strain(0, 1)}},
        initial={"cases": 10, "strains": {"b": 0.2}},
        noise={"replicates": replicates, "dispersion": dispersion},
        output={"series": ["infections_of_a", "infections_of_b"], "cube": False, "every": 10},
    )
    totals = ensemble.run(study).sum("time").squeeze().load()

    def generating(s):
        return np.exp(r * (s - 1)) if dispersion is None else (1 + r * (1 - s) / dispersion) ** -dispersion

    for observed, chance in (
        (totals["infections_of_b"] < 300, brentq(lambda s: generating(s) - s, 0, 0.99) ** 2),
        (totals["infections_of_b"] == 0, generating(0) ** 2),
    ):
        assert float(observed.mean()) == pytest.approx(chance, abs=3.5 * np.sqrt(chance * (1 - chance) / replicates))
    assert float(totals["infections_of_a"].mean()) == pytest.approx(8 * 0.75 / 0.25, rel=0.07)


def test_with_noise_nobody_has_two_strains_at_once():
    study = simple(
        time={"days": 60},
        population={"size": 30},
        disease={"r0": 12, "generation_interval": gamma(2, 2)},
        strains={"a": {}, "b": {}},
        initial={"cases": 4, "strains": {"b": 0.5}},
        noise={"replicates": 2000},
    )
    totals = ensemble.run(study).sum("time").squeeze().load()
    assert totals["infections"].max() == 26 and not (totals["infections_of_a"] % 1).any()
    assert float(totals["infections_of_a"].mean()) == pytest.approx(13, abs=0.5)


def test_a_member_does_not_depend_on_its_batch():
    study = aged(
        parameters={"ratio": uniform(1, 1.5), "pace": uniform(0.8, 1.5), "escape": uniform(0, 1)},
        disease={"r0": 2.5},
        stages=STAGES,
        immunity=WANING,
        strains={"a": {}, "b": {"r0_ratio": "ratio", "pace": "pace"}},
        initial={"incidence": 50, "strains": {"b": "escape / 10"}},
        interventions={"jab": CAMPAIGN | {"efficacy": by_strain(0.5, "escape")}},
        solver={"step": 0.5},
    )
    values = {"ratio": [1.1, 1.4, 1.2], "pace": [0.9, 1.4, 1], "escape": [0.2, 0.9, 0.5]}
    together = ensemble.solve(study, values).isel(scenario=0, member=1)
    alone = one(study, parameters={name: column[1] for name, column in values.items()})
    assert np.array_equal(together["infections_of_b"], alone["infections_of_b"])


def test_a_fit_recovers_the_advantage_from_sequenced_samples():
    strains = {"a": {}, "b": {"r0_ratio": "advantage"}}
    sections = {"time": {"days": 56}, "disease": {"r0": 1.2, "generation_interval": gamma(5, 4)}, "strains": strains}
    sections["initial"] = {"incidence": 50, "strains": {"b": 0.02}}
    truth = one(simple(**sections, parameters={"advantage": 1.5}, output={"every": 7})).squeeze()
    shares = (truth["infections_of_b"] / truth["infections"]).values[1:]
    data = {"x": np.arange(7, 57, 7), "y": np.rint(2000 * shares), "trials": [2000] * 8}
    sequenced = {"series": "infections_of_b", "among": "infections", "noise": "binomial", "period": 7, "data": data}
    study = simple(**sections, parameters={"advantage": uniform(1, 2)}, observations={"sequenced": sequenced})
    fit = ensemble.fit(study)
    fitted_shares = fit["fitted"]["strain_share"].sel(quantile=0.5, strain="b", time=slice(1, None))
    assert fitted_shares.values[[3, -4]] == pytest.approx(shares[[0, -1]], rel=0.05)  # of a day, and of its week
    advantage = fit["posterior"]["advantage"]
    assert float(advantage.mean()) == pytest.approx(1.5, abs=0.002) and 0.001 < float(advantage.std()) < 0.01


@pytest.mark.filterwarnings("ignore:strains.b. nobody ever has it")
def test_theory_says_what_it_leaves_out():
    study = simple(strains={"a": {"r0_ratio": 0.8}, "b": {}})
    assert theory.r0(study) == pytest.approx(2.5)
    with pytest.warns(StudyWarning, match="leaves out strains.b"):
        assert theory.growth_rate(study) == pytest.approx(0.8 * (2**0.25 - 1), rel=1e-5)
    with pytest.raises(InputError, match="strains: competing"):
        theory.final_size(study)


@pytest.mark.filterwarnings("ignore:strains.b. nobody ever has it")
@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"disease": {"r_effective": 1.2, "generation_interval": gamma(5, 4)}}, r"r_effective: .*\[strains\]"),
        ({"solver": {"method": "predictor-corrector"}}, r"\[strains\]"),
        ({"strains": {f"s{i}": {} for i in range(17)}}, "16"),
        ({"strains": {"a": {"pace": 2}}}, "strains.a.pace: goes with"),
        ({"strains": {"a": {"recovery": "nowhere"}}}, "strains.a.recovery"),
        ({"strains": {"a": {"risk": {"ward": 9}}}, "outcomes": WARD}, "strains.a.risk.ward: takes its probability"),
        ({"interventions": {"x": {"imports": 1}}}, "interventions.x.strain: is missing"),
        ({"initial": {"incidence": 5, "strains": {"c": 1}}}, "initial.strains"),
        ({"initial": {"incidence": 5, "strains": {"a": 0.5, "b": 0.2}}}, "sum to 0.7"),
        ({"immunity": {"had": {"protection": {"strains": {"a": 1}}}}}, "has nothing for b"),
        ({"strains": {}, "immunity": {"had": {"protection": by_strain(1, 0)}}}, "the study has none"),
        (
            {"immunity": {"had": {}}, "interventions": {"x": CAMPAIGN | {"into": "had", "efficacy": by_strain(1, 0)}}},
            "cannot differ by strain beside into",
        ),
    ],
)
def test_refusals(sections, message):
    with pytest.raises(InputError, match=message):
        one(aged(**{"strains": {"a": {}, "b": {}}} | sections))


def test_optimize_refuses_strains():
    with pytest.raises(InputError, match=r"\[strains\]"):
        ensemble.optimize(simple(strains={"a": {}}))


def test_a_study_is_written_as_it_was_read():
    study = rivals(2, 1, False)
    assert Study(**study.to_dict()).to_dict() == study.to_dict()


def test_the_report_draws_each_strains_share(tmp_path):
    study = simple(
        parameters={"ratio": uniform(1.1, 1.5)},
        strains={"a": {}, "b": {"r0_ratio": "ratio"}},
        initial={"incidence": 5, "strains": {"b": 0.02}},
        design={"members": 33},
    )
    results = ensemble.run(study)
    median = (results["infections_of_b"] / results["infections"]).load().median("member").values.ravel()
    assert ensemble.plots.strains(results).lines[1].get_ydata()[1:] == pytest.approx(median[1:])
    ensemble.report(results, tmp_path / "report.html")
    assert "strains in " in (tmp_path / "report.html").read_text()
