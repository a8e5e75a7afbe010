"""Births, ageing and deaths, against their differential equations and the theory of endemic infections."""

import datetime

import erlang
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from support import AWAY, HOME, SIZES, error, gamma, one, order, said, simple, uniform

import ensemble
from ensemble import InputError, Study

pytestmark = pytest.mark.filterwarnings("ignore:.*fall below one person", "ignore:solver. the error at a step")
WIDTHS, DEATHS = [40, 300], np.array([1e-3, 2e-4, 3e-3])
GROUPS = ("young", "adult", "old")


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def lively(shape=2, step=0.25, **sections):
    """Demography as fast as the epidemic, so that any error in it shows. A shape above 4 takes the general path."""
    base = {
        "time": {"days": 160},
        "population": {"size": dict(zip(GROUPS, SIZES, strict=True))},
        "contacts": {"all": HOME + AWAY},
        "disease": {"r0": 2.2, "generation_interval": gamma(5, 3), "recovery": "recovered"},
        "demography": {
            "births": "2e4 * (1 + 0.5 * sin(t / 20))",
            "widths": WIDTHS,
            "deaths": [f"{rate} * (1 + t / 200)" for rate in DEATHS],
            "born_into": {"maternal": 0.4},
        },
        "immunity": {
            "recovered": {"protection": 0.9, "initial": 0.1, "to": {"susceptible": {"after": gamma(60, shape)}}},
            "maternal": {"protection": 0.6, "infectiousness": 0.5, "to": {"susceptible": {"after": exponential(30)}}},
            "dosed": {"protection": 0.8, "to": {"maternal": {"after": gamma(50, shape)}}},
        },
        "interventions": {
            "arrivals": {"imports": 500},
            "newborn": {"at_birth": 0.7, "into": "dosed", "start": 30, "end": 90},
            "catch_up": {"coverage": "1 - exp(-t / 200)", "into": "dosed", "from": ["susceptible"]},
        },
        "solver": {"step": step},
        "output": {"precision": "float64", "cube": False},
    }
    return Study(**base | sections)


def lively_equations(shape):
    def births(t):
        newborn, dosed = 2e4 * (1 + 0.5 * np.sin(t / 20)), 0.7 * (30 <= t < 90)
        return {
            "dosed": newborn * dosed,
            "maternal": newborn * 0.4 * (1 - dosed),
            "susceptible": newborn * 0.6 * (1 - dosed),
        }

    classes = {
        "recovered": erlang.Class(0.1, 0.9, wanes=("susceptible", 60, shape)),
        "maternal": erlang.Class(0, 0.6, 0.5, ("susceptible", 30, 1)),
        "dosed": erlang.Class(0, 0.8, wanes=("maternal", 50, shape)),
    }
    strain = erlang.Strain(recovery="recovered", imports=lambda t: 500)
    ageing, doses = np.array([1 / 40, 1 / 300, 0]), [("susceptible", "dosed", lambda t: 1 / 200)]
    model = erlang.Model(
        SIZES, HOME + AWAY, 2.2, classes, [strain], births, ageing, lambda t: DEATHS * (1 + t / 200), doses
    )
    return model.solved(160, [30, 90])


@pytest.mark.parametrize(("shape", "finest"), [(2, 1e-6), (6, 3e-5)])
def test_both_paths_converge_on_the_equations(shape, finest):
    exact, steps = lively_equations(shape), [1, 0.5, 0.25]
    names = ["susceptible", "recovered", "maternal", "dosed", "infections", "population", "other_deaths"]
    solved = [one(lively(shape, step)) for step in steps]
    errors = [max(error(run[name], exact[name]) for name in names) for run in solved]
    assert errors[-1] < finest and order(steps, errors) > 1.8
    assert errors[0] < 1.5 * solved[0].attrs["error_estimate"]
    newborn = [quad(lambda t: 2e4 * (1 + 0.5 * np.sin(t / 20)), day, day + 1)[0] for day in range(160)]
    assert solved[0]["births"].values[1:] == pytest.approx(np.c_[newborn, np.zeros((160, 2))])


def test_the_removed_age_and_the_dead_do_not():
    stages = {
        "ill": {
            "infectiousness": 1,
            "to": {"well": {"after": exponential(4)}, "ward": {"after": exponential(4), "probability": 0.3}},
        },
        "ward": {"mixes": False, "to": {"dead": {"after": exponential(6)}}},
        "well": {},
        "dead": {"mixes": False},
    }
    run = one(
        Study(
            time={"days": 120},
            population={"size": {"young": 4e5, "old": 6e5}, "immune": 0.1},
            disease={"transmissibility": 0.6},
            stages=stages,
            demography={"births": 3000, "widths": [100], "deaths": [1e-3, 4e-3]},
            interventions={"arrivals": {"imports": 50}},
            solver={"step": 0.25},
            output={"precision": "float64"},
        )
    )

    def slope(t, y):
        susceptible, ill, ward, well, _, immune = y.reshape(6, 2)
        mixing = susceptible + ill + well + immune
        infected = susceptible * (0.6 * np.array([0.4, 0.6]) @ (ill / mixing) + 50 / (mixing + ward).sum())

        def aged(people):
            return people[0] / 100 * np.array([-1, 1]) - people * [1e-3, 4e-3]

        changes = [aged(susceptible) - infected + [3000, 0], infected - ill / 4, 0.3 * ill / 4 - ward / 6]
        return np.ravel([*changes, aged(well) + 0.7 * ill / 4, ward / 6, aged(immune)])

    start = np.outer([0.9, 0, 0, 0, 0, 0.1], [4e5, 6e5]).ravel()
    exact = solve_ivp(slope, (0, 120), start, "DOP853", np.arange(121), rtol=1e-10, atol=1e-6).y.T.reshape(121, 6, 2)
    for name, rows in {
        "susceptible": [0],
        "ward": [2],
        "well": [3],
        "dead": [4],
        "removed": [3, 4, 5],
        "population": [0, 1, 2, 3, 5],
    }.items():
        assert error(run[name], exact[:, rows].sum(axis=1)) < 1e-5, name


def test_protection_from_birth_follows_the_babys_age_through_the_groups():
    study = Study(
        time={"days": 300},
        population={"size": [1e3, 1e3, 1e6], "groups": [0, "2 months", 1]},
        disease={"r0": 0, "generation_interval": gamma(5, 3)},
        demography={"births": 100, "deaths": 0},
        immunity={"antibody": {"protection": "0.9 * exp(-(tau / 100) ** 2)"}},
        interventions={"arrivals": {"imports": 1e-3}, "newborn": {"at_birth": 1, "into": "antibody"}},
        output={"precision": "float64"},
    )
    run, first, second = one(study), 6 / 365.25, 1.2 / 365.25

    def in_second_group(age):
        return first / (first - second) * (np.exp(-second * age) - np.exp(-first * age))

    open_ = quad(lambda age: 100 * in_second_group(age) * (1 - 0.9 * np.exp(-((age / 100) ** 2))), 0, 299.5)[0]
    infected = run["infections_from_antibody"].sel(group="2-11 months", time=300)
    assert infected == pytest.approx(open_ * 1e-3 / (1.002e6 + 100 * 299.5), rel=2e-4)


def endemic(years, r0=5, life=20, **sections):
    people = {"population": {"size": 1e7, "immune": 1 - 1 / r0 - 0.003}, "initial": {"incidence": 1e7 / life / 365.25}}
    disease = {"r0": r0, "generation_interval": gamma(14, 2)}
    base = {"time": {"days": round(365.25 * years)}, "demography": {"births": 1e7 / life / 365.25}, "disease": disease}
    return Study(**base | people | {"output": {"cube": False}} | sections)


def test_the_endemic_share_of_the_susceptible_is_one_over_r0_and_people_are_conserved():
    run = one(endemic(100)).sum("group")
    assert run["susceptible"][-1] / run["population"][-1] == pytest.approx(1 / 5, rel=2e-4)
    assert error(run["susceptible"] + run["infected"] + run["removed"], run["population"]) < 1e-6
    assert error(1e7 + (run["births"] - run["other_deaths"]).astype(float).cumsum(), run["population"]) < 1e-6


def test_the_mean_age_at_infection_is_the_life_span_over_r0():
    """At any constant force, the groups before a person's infection are geometric in number."""
    ages, dying = np.arange(40), 1 / (20 * 365.25)
    staying = 1 / (1 + dying * 365.25)
    sizes = 1e7 * np.r_[(1 - staying) * staying ** ages[:-1], staying**39]
    population = {"size": sizes, "groups": ages.tolist(), "immune": 0.797}
    sections = {"demography": {"births": 1e7 * dying, "deaths": dying}, "output": {"start": 36000, "cube": False}}
    infections = one(endemic(100, population=population, **sections))["infections"][-1].values
    assert infections @ ages / infections.sum() == pytest.approx(20 / 5, rel=0.005)


def test_measles_with_school_terms_settles_into_a_cycle_of_two_years():
    holidays = [
        [365 * year + first, 365 * year + last]
        for year in range(60)
        for first, last in ((-9, 6), (100, 115), (200, 251), (300, 307))
    ]
    run = one(
        endemic(
            60,
            r0=20,
            life=50,
            population={"size": 1e7, "immune": 0.94},
            disease={"r0": 20, "generation_interval": gamma(13, 2)},
            time={"days": 365 * 60},
            interventions={"holidays": {"factor": 0.6, "periods": holidays}},
            output={"start": 365 * 52 + 250, "every": 365, "cube": False},
        )
    )
    years = run["infections"].values[1:-1, 0]
    assert years[2:] == pytest.approx(years[:-2], rel=0.01) and max(years[:2]) > 2 * min(years[:2])


def test_a_late_start_keeps_what_a_whole_run_has_from_then_on():
    outcomes = {"died": {"probability": 0.01, "enter": gamma(9, 3)}}
    switch = {"arrivals": {"imports": 500}, "closure": {"factor": 0.8, "when": {"series": "infected", "above": 1e4}}}
    whole = lively(
        outcomes=outcomes, interventions=switch, immunity={"recovered": {}, "maternal": {}}, output={"tau_max": 9}
    )
    full, late = one(whole).sel(time=slice(100, None)), one(whole.update({"output.start": 100}))
    for name in ("died", "susceptible", "density", "r_effective", "closure_active"):
        assert late[name].values == pytest.approx(full[name].values, rel=1e-5)
    assert late["died_new"][1:].values == pytest.approx(full["died_new"][1:].values, rel=1e-5)
    assert not late["died_new"][0].any() and late["summary"].sel(metric="closure_days") == 60
    assert late["summary"].sel(metric="died_total") == pytest.approx(float(full["died_new"][1:].sum()), rel=1e-5)


@pytest.mark.parametrize("into", [None, "dosed"])
def test_a_yearly_campaign_is_one_campaign_each_year(into):
    def run(**campaigns):
        keys = {"into": into, "from": ["susceptible"]} if into else {"efficacy": 0.9}
        classes = {"dosed": {"protection": 1, "to": {"susceptible": {"after": exponential(40)}}}} if into else {}
        written = {name: keys | campaign for name, campaign in campaigns.items()}
        return one(simple(time={"days": 130}, initial={"incidence": 0.1}, immunity=classes, interventions=written))

    again = run(yearly={"coverage": {"points": [[30, 0], [60, 0.4]]}, "again_every": 45})
    each = run(**{f"year{n}": {"coverage": {"points": [[30 + 45 * n, 0], [60 + 45 * n, 0.4]]}} for n in range(3)})
    assert (
        error(again["susceptible"], each["susceptible"]) < 1e-6
        and error(again["infections"], each["infections"]) < 1e-5
    )


def test_levels_per_head_and_binomial_chances_are_of_those_alive():
    switch = {"closure": {"factor": 1, "when": {"series": "removed", "per": 100, "above": 10, "below": 10}}}
    survey = {"survey": {"series": "removed", "noise": "binomial", "trials": 1e9}}
    sections = {"population": {"size": 1e6, "immune": 0.2}, "demography": {"births": 19_900, "deaths": 0}}
    with pytest.warns(ensemble.StudyWarning, match="never acts"):
        run = one(simple(**sections, initial={"incidence": 0}, interventions=switch, observations=survey))
    assert run["summary"].sel(metric="closure_days") == 51
    assert run["survey"].values / 1e9 == pytest.approx(2e5 / (1e6 + 19_900 * np.arange(101)), rel=1e-3)


def test_regions_that_meet_are_one_population_if_they_are_alike():
    sizes = {"regions": {"a": dict(zip(GROUPS, SIZES, strict=True)), "b": dict(zip(GROUPS, 2 * SIZES, strict=True))}}
    alone = lively()
    both = alone.replace(
        population={"size": sizes}, mobility={"travellers": {"a": {"b": 1e5}, "b": {"a": 3e4}}}
    ).update(
        {
            "demography.births": {
                "regions": {"a": "2e4 * (1 + 0.5 * sin(t / 20))", "b": "4e4 * (1 + 0.5 * sin(t / 20))"}
            },
            "interventions.arrivals.imports": {"regions": {"a": 500, "b": 1000}},
        }
    )
    assert error(one(both)["infections"].sel(region="b"), 2 * one(alone)["infections"]) < 1e-6


def test_with_noise_people_are_conserved_and_the_mean_is_the_expected_epidemic():
    runs = ensemble.run(lively(step=0.5, noise={"replicates": 32})).isel(scenario=0)
    classes = runs["susceptible"] + runs["recovered"] + runs["maternal"] + runs["dosed"]
    assert error(classes + runs["infected"], runs["population"]) < 1e-9
    assert error(runs["infections"].mean("member"), lively_equations(2)["infections"]) < 0.01
    assert runs["infections"].std("member").max() > 100


@pytest.mark.filterwarnings("ignore:demography. nobody is left")
@given(st.floats(0, 1e5), st.floats(3, 500), st.floats(0, 0.02), st.sampled_from([1, 6]))
@settings(max_examples=10)
def test_nobody_is_lost_or_negative(births, width, deaths, shape):
    run = one(
        lively(shape, 1, demography={"births": births, "widths": [width, 9], "deaths": deaths, "born_into": "maternal"})
    )
    parts = [run[name] for name in ("susceptible", "recovered", "maternal", "dosed", "infected")]
    assert error(sum(parts), run["population"]) < 1e-6
    change = (run["births"] - run["other_deaths"]).sum("group").cumsum()
    assert error(SIZES.sum() + change, run["population"].sum("group")) < 1e-10


def test_a_group_that_empties_is_named_as_the_cause_of_the_error():
    _, messages = said(one, lively(1, 1, demography={"births": 0, "widths": [3, 9]}))
    assert [message.partition(",")[0] for message in messages] == [f"demography: nobody is left in {GROUPS[0]}"]


@pytest.mark.parametrize("shape", [2, 6])
def test_a_member_is_the_same_in_any_batch(shape):
    study = lively(shape, 1, parameters={"width": uniform(20, 90)}).update({"demography.widths": ["width", 300]})
    together = ensemble.solve(study, {"width": [20, 50, 90, 33, 70]}).isel(member=3)
    alone = ensemble.solve(study, {"width": [33]}, series=["infections"]).isel(member=0)
    assert np.array_equal(together["infections"], alone["infections"])


@pytest.mark.filterwarnings("ignore:the fit is approximate")
def test_a_fit_finds_the_births():
    truth = one(lively(step=1))["infections"].sum("group").values
    study = lively(
        step=1,
        parameters={"births": uniform(1e4, 4e4)},
        observations={
            "cases": {
                "series": "infections",
                "scale": 0.01,
                "data": {"x": range(1, 161), "y": (truth[1:] / 100).round()},
            }
        },
        fit={"draws": 100, "method": "approximate"},
    ).update({"demography.births": "births * (1 + 0.5 * sin(t / 20))"})
    births = ensemble.fit(study, workers=1)["posterior"]["births"]
    assert abs(births.mean() - 2e4) < births.std() < 1000


def test_births_by_year_or_month_are_spread_over_their_days(file):
    def born(rows, **options):
        time = {"start": datetime.date(2023, 12, 1), "days": 91}
        return one(simple(time=time, demography={"births": file(rows, **options)}))["births"].values[1:, 0]

    by_month = np.repeat([10, 20, 30], [31, 31, 29])
    assert born("month,n\n2023-12,310\n2024-01,620\n2024-02,870\n", per="month") == pytest.approx(by_month)
    assert born("year,month,n\n2023,12,310\n2024,2,870\n2024,1,620\n", per="month") == pytest.approx(by_month)
    assert born("year,n\n2023,3650\n2024,7320\n", per="year") == pytest.approx(np.repeat([10, 20], [31, 60]))
    assert born("place,n\nhere,7305\n", per="year") == pytest.approx(20)
    with pytest.raises(InputError, match="row 3: the year before it is missing"):
        born("year,n\n2022,3650\n2024,7320\n", per="year")


def test_a_population_is_split_evenly_into_months_and_weeks(file):
    size = file("age,people\n0-4,6000\n5+,90000\n", split=True)
    study = simple(population={"size": size, "groups": [0, "3 months", "6 months", 1, 5]})
    sizes = {"0-2 months": 300, "3-5 months": 300, "6-11 months": 600, "1-4": 4800, "5+": 90000}
    assert study.to_dict()["population"]["size"] == pytest.approx(sizes)
    by_label = study.update({"population.immune": {"0-0.49": 0.5, "6 months to 4 years": 0.2, "5+": 0, "split": True}})
    assert by_label.to_dict()["population"]["immune"] == pytest.approx([0.5, 0.5, 0.2, 0.2, 0])
    weeks = simple(population={"size": size, "groups": [0, "4 weeks", "2 months", 5]}, demography={"births": 1})
    assert weeks.groups == ["0-3 weeks", "4 weeks to <2 months", "2-59 months", "5+"]
    assert weeks.update({"title": "Read again from its labels"}).groups == weeks.groups
    with pytest.raises(InputError, match="give split = true"):
        simple(population={"size": size | {"split": False}, "groups": [0, "3 months"]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demography.widths": None}, "labels are not ages"),
        ({"demography.widths": [3]}, "give 2, one for each group but the last"),
        ({"demography.born_into": {"nobody": 0.1}}, "unknown class"),
        ({"demography.born_into": {"dosed": 0.7}}, "the shares sum to 1.1, above 1"),
        ({"demography.born_into": {"susceptible": 0.5}}, "sum to 0.9, not 1"),
        ({"interventions.more": {"at_birth": 0.4, "into": "dosed", "start": 89.9}}, "dosed at birth sum to 1.1"),
        ({"demography": None}, "needs births"),
        ({"demography.deaths": 8}, "divide a yearly rate"),
        ({"immunity.dosed.to.maternal.after.mean": [9, 20, 30]}, "differs by group"),
        ({"outcomes.births": {"enter": gamma(3, 2)}}, "collides"),
        ({"solver.method": "characteristics"}, "cannot do"),
        ({"output.start": 160}, r"output\.start"),
    ],
)
def test_faults_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ensemble.solve(lively().update(changes))


def test_its_names_are_free_without_it():
    assert "births_new" in one(simple(outcomes={"births": {"enter": gamma(3, 2)}}))
