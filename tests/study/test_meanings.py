"""What a study's keys mean, against values that are worked out by hand. Nothing here is solved."""

import datetime
import re

import numpy as np
import pytest
from scipy import stats
from support import aged, gamma, said, simple, uniform

from ensemble import InputError, Study
from ensemble.study import catalogue, comparing, names
from ensemble.study.catalogue import Kind
from ensemble.study.draws import tables
from ensemble.study.draws.designs import KEY
from ensemble.study.draws.parameters import evaluate
from ensemble.study.overview import facts
from ensemble.study.sections.releases import Revision, revisions_by_delay
from ensemble.study.study import definition_of

REGIONS = {"size": {"regions": {"north": 1e5, "south": 2e5}}}
DATED = {"days": 100, "start": "2021-03-01"}
INTERVAL = {"generation_interval": gamma(5, 4)}
AFTER = {"after": gamma(3, 2)}
ENTER = {"enter": gamma(3, 2)}
WALK = {"dist": "walk", "every": 25, "sd": 2}
TRIGGER = {"series": "infected", "above": 100}
STRAINS = {"strains": {"a": {}, "b": {}}, "initial": {"incidence": 5, "strains": {"b": 0.1}}}
STAGED = {"disease": {"r0": 2}, "stages": {"ill": {"infectiousness": 1, "to": {"well": AFTER}}, "well": {}}}
RELEASED = {"x": [1, 2, 2, 3, 1, 3], "y": [10, 12, 20, 15, None, 30], "as_of": [3, 3, 5, 5, 8, 8]}


def read(**sections):
    return definition_of(simple(**sections))


def warnings_of(**sections):
    return said(simple, **sections)[1]


def assert_warns(expected, **sections):
    """Assert that a study has one warning, which holds `expected`, or none if that is None."""
    messages = warnings_of(**sections)
    assert len(messages) == (expected is not None), messages
    assert all(expected in message for message in messages), messages


def measure(**keys):
    return {"interventions": {"x": keys}}


def seen(**keys):
    return {"observations": {"cases": {"series": "infections"} | keys}}


def metric(**keys):
    return {"metrics": {"m": {"series": "infections"} | keys}}


def prior(dist, **keys):
    return {"parameters": {"p": {"dist": dist} | keys}}


def in_regions(study, value, **variables):
    values = study.sampler.typical(study.scenarios[0]) | variables
    return np.broadcast_to(evaluate(value, values), (1, len(study.spec.regions)))[0].tolist()


def csv(heading, *columns):
    return "\n".join([heading, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


# Priors and designs


@pytest.mark.parametrize(
    "written, law",
    [
        ({"dist": "triangular", "low": 1, "mode": 2, "high": 6}, stats.triang(0.2, 1, 5)),
        ({"dist": "triangular", "low": 1, "mode": 5, "high": 6}, stats.triang(0.8, 1, 5)),
        ({"dist": "triangular", "low": 1, "mode": 1, "high": 6}, stats.triang(0, 1, 5)),
        ({"dist": "triangular", "low": 1, "mode": 6, "high": 6}, stats.triang(1, 1, 5)),
        ({"dist": "normal", "mean": -5, "sd": 2, "high": -4}, stats.norm(-5, 2)),
        ({"dist": "gamma", "mean": 6, "sd": 3, "low": 2, "high": 7}, stats.gamma(4, scale=1.5)),
        ({"dist": "beta", "mean": 0.4, "sd": 0.2, "low": 0.1, "high": 0.5}, stats.beta(2, 3)),
        ({"dist": "exponential", "mean": 3, "low": 2}, stats.expon(scale=3)),
        ({"dist": "exponential", "mean": 3, "low": -2}, stats.expon(scale=3)),
        (
            {"dist": "lognormal", "mean": 2, "sd": 1, "low": 1.5, "high": 4},
            stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5),
        ),
    ],
)
def test_skewed_and_truncated_priors_have_scipys_quantiles(written, law):
    chances = np.linspace(0.01, 0.99, 50)
    low, high = law.cdf([written.get("low", -np.inf), written.get("high", np.inf)])
    drawn = read(parameters={"p": written}).sampler.from_variates({"p": chances}, {})["p"]
    assert drawn == pytest.approx(law.ppf(low + (high - low) * chances), rel=1e-9)


def test_a_choice_gives_each_value_an_equal_share():
    sampler = read(**prior("choice", values=[5, -1, 7, 2])).sampler
    assert sampler.from_variates({"p": np.array([0, 0.24, 0.25, 0.74, 0.75, 1])}, {})["p"].tolist() == [
        5,
        5,
        -1,
        7,
        2,
        2,
    ]


def test_only_the_members_with_an_impossible_prior_get_nan():
    sampler = read(parameters={"a": uniform(0, 4), "p": uniform(1, "a"), "w": WALK | {"sd": "a - 1"}}).sampler
    values = sampler.from_variates({"a": np.array([0.125, 0.75]), "w": np.ones((2, 4))}, {})
    np.testing.assert_array_equal(values["p"], [np.nan, 2])
    np.testing.assert_array_equal(values["w"][:, 0], [np.nan, 2])


def test_a_reverting_walk_decays_from_each_step_and_from_a_given_knot():
    sampler = read(parameters={"w": WALK | {"revert": 25 / np.log(2)}}).sampler
    steps = {"w": np.array([[4.0, 0, 1, 0]])}
    assert sampler.from_variates(steps, {})["w"][0] == pytest.approx([8, 4, 4, 2])
    assert sampler.from_variates(steps, {"w[2]": np.array([12.0])})["w"][0] == pytest.approx([8, 12, 8, 4])
    assert not sampler.medians["w"].any()


def test_a_walks_steps_are_independent_normals_in_each_region():
    knots = read(population=REGIONS, parameters={"w": WALK | {"each": "region"}}).sampler.draws(0, 1024)["w"]
    steps = np.diff(knots, prepend=0).reshape(1024, 8) / 2
    assert stats.kstest(steps.ravel(), "norm").statistic < 0.02
    assert np.corrcoef(steps.T) == pytest.approx(np.eye(8), abs=0.12)


def test_priors_by_region_are_independent_and_stay_when_regions_are_left_out():
    parameters = {name: uniform(0, 1) | {"each": "region"} for name in "ab"}
    both = read(population=REGIONS, parameters=parameters).sampler.draws(0, 1024)
    south = read(population=REGIONS | {"regions": ["south"]}, parameters=parameters).sampler.draws(0, 1024)
    assert np.array_equal(south["a"][:, 0], both["a"][:, 1])
    assert np.corrcoef(np.hstack([both["a"], both["b"]]).T) == pytest.approx(np.eye(4), abs=0.12)


def test_morris_takes_the_middles_of_quarters_unless_a_prior_has_both_ends():
    parameters = {"a": uniform(0, 3), "b": {"dist": "exponential", "mean": 1, "low": 0}}
    sampler = read(parameters=parameters, design={"method": "morris", "trajectories": 20}).sampler
    draws = sampler.draws(0, 60)
    assert np.unique(draws["a"]) == pytest.approx([0, 1, 2, 3])
    assert np.unique(draws["b"]) == pytest.approx(stats.expon.ppf([0.125, 0.375, 0.625, 0.875]))
    assert "no sample of the priors" in sampler.caveat


def test_a_random_design_is_numpys_stream_whichever_members_are_asked_for():
    design = {"method": "random", "members": 9, "seed": 4}
    sampler = read(parameters={"a": uniform(0, 1), "b": uniform(0, 1)}, design=design).sampler
    members = np.array([1, 2, 4, 8])
    assert np.array_equal(sampler.unit_points(members), np.random.default_rng(4).random((9, 2))[members])
    assert (sampler.caveat, sampler.block) == ("", 1)


def test_replicates_share_a_draw_and_have_keys_of_their_own():
    def draws(replicates, seed=0):
        sections = {"noise": {"replicates": replicates}, "design": {"members": 4, "seed": seed}}
        return read(population=REGIONS, parameters={"a": uniform(0, 1)}, **sections).sampler.draws(0, 4 * replicates)

    once, thrice = draws(1), draws(3)
    assert np.array_equal(thrice["a"], once["a"].repeat(3, axis=0))
    assert np.array_equal(thrice[KEY][::3], once[KEY])
    assert len(np.unique([thrice[KEY], draws(3, seed=1)[KEY]])) == 48
    assert KEY in read(**seen()).sampler.draws(0, 1) and KEY not in read().sampler.draws(0, 1)


def test_a_table_replaces_priors_formulas_and_single_regions():
    parameters = {"a": uniform(0, 1), "b": "2 * a", "c": "a + b", "p": uniform(0, 1) | {"each": "region"}}
    draws = {"a": [1, 2, 9], "b": [30, 10, 80], "p[south]": [5, 6, 8]}
    sampler = read(population=REGIONS, parameters=parameters, design={"method": "table", "draws": draws}).sampler
    values = sampler.complete(sampler.draws(1, 3), "baseline")
    assert values["c"].tolist() == [[12], [89]]
    assert values["p"][:, 1].tolist() == [6, 8] and (values["p"][:, 0] < 1).all()
    assert (sampler.members, sampler.uncertain) == (3, ["a", "b", "p"])
    assert sampler.typical("baseline")["c"].item() == 32
    assert sampler.typical("baseline", {"a": 7})["c"].item() == 37


def test_a_scenarios_expression_sees_the_value_that_it_replaces():
    scenarios = {"s": {"parameters": {"a": "2 * a", "b": "a + 1"}}}
    values = read(parameters={"a": uniform(2, 4), "b": 0, "c": "a * b"}, scenarios=scenarios).sampler.typical("s")
    assert [values[name].item() for name in "abc"] == [6, 4, 24]


def test_a_scenario_can_make_a_parameter_differ_by_region():
    scenarios = {"same": {}, "apart": {"parameters": {"a": {"regions": {"north": 3, "south": 4}}}}}
    sampler = read(population=REGIONS, parameters={"a": 1, "b": "2 * a", "c": 5}, scenarios=scenarios).sampler
    assert sampler.regional == {"a", "b"}
    assert sampler.table(sampler.typical("apart"), 1).tolist() == [[[3, 4], [6, 8], [5, 5]]]


def test_a_swept_parameter_moves_the_priors_that_depend_on_it():
    sampler = read(parameters={"a": 0, "p": uniform("a", "a + 1")}, sweep={"a": [0, 5]}).sampler
    draws = sampler.draws(0, 4)
    assert sampler.complete(draws, "baseline, a=5")["p"] == pytest.approx(draws["p"] + 5)


@pytest.mark.parametrize("together, shape", [(None, (3, 2, 7)), (True, (3, 1, 7))])
def test_a_weekday_pattern_is_by_region_unless_the_counts_are_summed(together, shape):
    sampler = read(time=DATED, population=REGIONS, **seen(weekday=True, together=together)).sampler
    assert sampler.draws(0, 3)["cases_weekday"].shape == shape


def test_given_parameters_may_be_dates_lists_or_rows():
    study = read(time=DATED, parameters={"a": 1, "b": 2, "w": WALK})
    assert tables.one_member(study, {"a": "2021-03-11", "w[2]": 3}) == {"a": 10, "w[2]": 3}
    values, size = tables.many_members(study, {"a": np.array(["2021-03-02", "2021-02-27"], "M8[ns]"), "b": 4})
    assert (values["a"].tolist(), values["b"].tolist(), size) == ([1, -2], [4], 2)
    assert tables.many_members(study, [{"a": 1, "b": 2}, {"b": 4, "a": 3}])[0]["a"].tolist() == [1, 3]
    assert tables.is_table({"a": 1, "b": [2]}) and not tables.is_table({"a": 1})
    for function, given, message in [
        (tables.one_member, {"a": np.inf}, "must be a finite number"),
        (tables.one_member, {"w": 1}, "has several numbers"),
        (tables.one_member, {"w[5]": 1}, "unknown parameter"),
        (tables.many_members, {"a": [1, 2], "b": [1]}, "a has 2, b has 1"),
        (tables.many_members, {"a": [[1, 2]]}, "or a list of them"),
        (tables.many_members, [{"a": 1}, {"a": 1, "b": 1}], "row 1 of"),
    ]:
        with pytest.raises(InputError, match=message):
            function(study, given)


def test_a_pilot_takes_every_corner_of_a_sweep():
    sweep = {"a": [5, 1, 9, *range(2, 5)], "b": {"from": 0, "to": 1, "count": 50}, "scenarios": ["s"]}
    spec = read(parameters={"a": 1, "b": 1}, scenarios={"plain": {}, "s": {}}, sweep=sweep).spec
    assert spec.representatives[:5] == ["plain", "s, a=1, b=0", "s, a=1, b=1", "s, a=9, b=0", "s, a=9, b=1"]
    wide = read(parameters=dict.fromkeys("abcd", 1), sweep={name: [3, 1, 2] for name in "abcd"}).spec
    rows = {tuple(wide.combinations[label].values.values()) for label in wide.representatives}
    assert rows >= {(1, 1, 1, 1), (3, 3, 3, 3), (1, 2, 2, 2), (2, 3, 2, 2), (2, 2, 2, 1)}


def test_a_range_of_dates_between_whole_days_is_given_in_days():
    sweep = {"a": {"from": "2021-03-02", "to": "2021-03-05", "count": 3}}
    assert read(time=DATED, parameters={"a": 1}, sweep=sweep).spec.sweep["a"] == [1, 2.5, 4]


# Values by group, region and strain


@pytest.mark.parametrize(
    "delay, law",
    [
        ({"dist": "exponential", "mean": 3}, stats.expon(scale=3)),
        (gamma(6, 4), stats.gamma(4, scale=1.5)),
        ({"dist": "gamma", "mean": 6, "sd": 2}, stats.gamma(9, scale=2 / 3)),
        ({"dist": "beta", "max": 10, "a": 2, "b": 3}, stats.beta(2, 3, scale=10)),
        ({"dist": "beta", "max": 10, "mean": 4, "sd": 2}, stats.beta(2, 3, scale=10)),
        ({"dist": "uniform", "low": 2, "high": 7}, stats.uniform(2, 5)),
    ],
)
def test_a_delay_has_scipys_mean_sd_and_survival(delay, law):
    delay = read(disease={"r0": 2, "generation_interval": delay}).spec.disease.generation_interval
    form, ages = delay.form, np.array([1.0, 3, 6])
    assert [delay.worked_out(form.mean), delay.worked_out(form.sd)] == pytest.approx([law.mean(), law.std()])
    tails = form.tails(*(np.full((1, 1, 1), delay.numbers[key]) for key in form.keys.split()))
    assert tails.moments(ages)[0].ravel() == pytest.approx(law.sf(ages))
    if form.erlang_shape:
        assert delay.worked_out(form.erlang_shape) == pytest.approx(law.mean() ** 2 / law.var())


def test_bands_that_are_split_share_their_people_by_width():
    size = {"0-9": 1000, "10-29": "n", "30+": 700, "split": True}
    study = read(population={"size": size, "groups": [0, 4, 15]}, parameters={"n": 4000})
    assert study.people("baseline")[:, 0] == pytest.approx([400, 1600, 3700])


def test_each_region_averages_finer_bands_by_its_own_people():
    sizes = {"north": {"0-9": 100, "10-19": 300, "20+": 600}, "south": {"0-9": 300, "10-19": 100, "20+": 50}}
    population = {"size": {"regions": sizes}, "groups": [0, 20], "susceptibility": {"0-9": 0.2, "10-19": 0.6, "20+": 1}}
    study = read(population=population)
    assert study.people("baseline").tolist() == [[400, 400], [600, 50]]
    assert in_regions(study, study.spec.population.susceptibility[0]) == pytest.approx([0.5, 0.3])


def test_regions_may_have_values_of_different_forms():
    interventions = {
        "formula": {"factor": {"regions": {"south": "t / 10"}, "others": 0.25}},
        "steps": {"factor": {"regions": {"north": 0.7, "south": {"points": [[-5, 1], [9, 0.2]], "hold": True}}}},
        "spells": {"factor": 0.5, "periods": {"regions": {"north": [[1, 2], [5, 9]]}, "others": [[3, 4]]}},
    }
    study = read(population=REGIONS, interventions=interventions)
    formula, steps, spells = study.spec.interventions.values()
    assert in_regions(study, formula.factor, t=4.0) == [0.25, 0.4]
    assert steps.factor.hold and [in_regions(study, y) for _, y in steps.factor.points] == [[0.7, 1], [0.7, 0.2]]
    assert [in_regions(study, day) for spell in spells.spells() for day in spell] == [[1, 3], [2, 4], [5, 0], [9, 0]]


def test_groups_that_are_left_out_have_no_doses_and_a_factor_of_one():
    population = {"size": {"regions": {"north": {"young": 1e4, "old": 2e4}, "south": {"young": 3e4, "old": 4e4}}}}
    interventions = {
        "doses": {"coverage": {"old": 0.5}, "efficacy": 1},
        "shield": {"groups": {"regions": {"north": {"old": 0.3}, "south": {"young": 0.6}}}},
    }
    study = read(population=population, interventions=interventions)
    doses, shield = study.spec.interventions.values()
    assert doses.coverage == [0, 0.5]
    assert [in_regions(study, factor) for factor in shield.groups.values()] == [[1, 0.6], [0.3, 1]]


def test_strains_that_are_not_named_get_the_others_value():
    spec = read(**STRAINS, **measure(coverage=0.5, efficacy={"strains": {"b": 0.2}, "others": 0.9})).spec
    assert spec.interventions["x"].efficacy.strains == {"a": 0.9, "b": 0.2}


def test_travellers_go_from_rows_to_columns_between_the_regions_that_are_kept():
    population = {"size": {"regions": dict.fromkeys("abc", 1e5)}, "regions": ["c", "a"]}
    spec = read(population=population, mobility={"travellers": [[1, 2, 3], [4, 5, 6], [7, 8, 9]]}).spec
    assert spec.mobility.travellers == {"c": {"a": 7}, "a": {"c": 3}}
    assert spec.joins_regions


def test_a_follower_takes_its_leaders_periods_trigger_and_regions():
    interventions = {
        "leader": {"factor": 0.5, "periods": [[10, 20], [40, 45]], "when": TRIGGER, "regions": ["north"]},
        "follower": {"imports": 2, "when": {"with": "leader"}},
        "elsewhere": {"factor": 0.7, "when": {"with": "leader"}, "regions": ["south"], "ramp": 3},
    }
    spec = read(population=REGIONS, interventions=interventions).spec
    leader, follower, elsewhere = spec.measures.values()
    assert follower.spells() == elsewhere.spells() == [(10, 20), (40, 45)]
    assert follower.when == leader.when
    assert (follower.regions, elsewhere.regions, elsewhere.ramp) == (["north"], ["south"], 3)
    assert names.triggered(spec) == list(interventions) and not spec.joins_regions


def test_a_follower_keeps_its_dates_if_its_leader_has_none():
    interventions = {
        "a": {"factor": 0.5, "when": TRIGGER | {"together": True}},
        "b": {"factor": 0.5, "when": {"with": "a"}, "end": 30},
    }
    spec = read(population=REGIONS, interventions=interventions).spec
    assert spec.measures["b"].spells() == [(0, 30)]
    assert spec.extensions() == ["regions that are joined (when.together)"]


def test_an_update_merges_by_key_and_group_but_replaces_a_whole_form():
    study = aged(parameters={"a": uniform(1, 2), "b": uniform(1, 2), "c": 1}, **measure(factor=0.5, start=4))
    changes = {"population.susceptibility.old": 3, "parameters.a.high": 5, "parameters.c": None}
    other = {"dist": "exponential", "mean": 2}
    updated = study.update(changes, parameters={"b": other}, interventions={"x": {"start": None}, "y": {"imports": 1}})
    sections = updated.to_dict()
    assert sections["population"]["susceptibility"] == [0.7, 1, 3]
    assert sections["parameters"] == {"a": uniform(1, 5), "b": other}
    assert sections["interventions"]["x"] == {"factor": 0.5}
    assert sections["scenarios"]["baseline"]["interventions"] == ["x", "y"]
    stepped = simple(**measure(factor={"points": [[0, 1]], "hold": True}))
    assert not stepped.update({"interventions.x.factor.points": [[0, 2]]}).to_dict()["interventions"]["x"]["factor"][
        "hold"
    ]


def test_a_change_that_shifts_the_meaning_of_what_is_kept_is_warned_of():
    study = simple(time=DATED, population={"size": {"a": 1e5, "b": 2e5}})
    assert "move with time.start" in said(study.update, {"time.start": "2021-04-01"})[1][0]
    assert "another order" in said(study.replace, population={"size": {"b": 2e5, "a": 1e5}})[1][0]
    assert not said(study.update, {"time.days": 50})[1]


def test_a_saved_study_keeps_every_release_and_replaces_no_file_unasked(tmp_path):
    study, path = simple(**seen(data=RELEASED), fit={"as_of": 4}), tmp_path / "study.toml"
    path.write_text("mine")
    with pytest.raises(InputError):
        study.save(path)
    assert path.read_text() == "mine"
    study.save(path, overwrite=True)
    assert definition_of(Study.load(path).replace(fit=None)).spec.observations["cases"].data.y == [20, 30]


# Observations and releases


@pytest.mark.parametrize(
    "as_of, days, counts, delays",
    [
        (3, [1, 2], [10, 12], [2, 1]),
        (4, [1, 2], [10, 12], [3, 2]),
        (5, [1, 2, 3], [10, 20, 15], [4, 3, 2]),
        (None, [2, 3], [20, 30], [6, 5]),
    ],
)
def test_data_are_as_the_latest_release_by_a_day_left_them(as_of, days, counts, delays):
    cases = read(**seen(data=RELEASED), fit={"as_of": as_of}).spec.observations["cases"]
    assert (cases.data.x, cases.data.y, cases.delays().tolist()) == (days, counts, delays)


@pytest.mark.parametrize("as_of, delays", [(0, [4]), (2, [4, 3, 2]), (None, [4, 3, 2, 0]), (6, [6, 5, 4, 2])])
def test_data_without_releases_are_cut_at_a_day_but_were_written_on_their_last(as_of, delays):
    data = {"x": [4, 0, 1, 3, 2], "y": [4, 0, 1, float("nan"), 2]}
    cases = read(**seen(series="infected", data=data), fit={"as_of": as_of}).spec.observations["cases"]
    assert cases.delays().tolist() == delays
    assert cases.data.x == cases.data.y == [0, 1, 2, 4][: len(delays)]


@pytest.mark.parametrize(
    "last, fit, expected", [(8, {}, None), (9, {}, "on day 8, are left out"), (9, {"as_of": 8}, None)]
)
def test_rows_after_the_latest_release_of_other_data_are_warned_of(last, fit, expected):
    other = {"series": "infected", "data": {"x": [1, last], "y": [1, 2]}}
    assert_warns(expected, observations=seen(data=RELEASED)["observations"] | {"other": other}, fit=fit)


def test_a_dated_count_of_events_includes_its_day_and_must_lie_within_the_study():
    data = {"x": [datetime.date(2021, 3, day) for day in (6, 7, 14, 21, 22)], "y": [1] * 5}
    spec = said(read, time=DATED | {"days": 21}, **seen(period=7, data=data))[0].spec
    cases = spec.observations["cases"]
    assert cases.data.times(True).tolist() == [6, 7, 14, 21, 22]
    assert cases.data.times(False).tolist() == [5, 6, 13, 20, 21]
    assert cases.inside(True, 21).tolist() == [False, True, True, True, False]
    assert cases.inside(False, 21).all() and spec.ignores_its_data


def test_counts_since_the_last_row_each_have_their_own_period():
    cases = read(**seen(period="since_last", data={"x": [2, 5, 6, 13], "y": [1, 2, 3, 4]})).spec.observations["cases"]
    assert cases.periods(True).tolist()[-3:] == [3, 1, 7]


def test_a_column_of_trials_wins_over_the_observations():
    def trials(**column):
        keys = seen(series="infected", noise="binomial", trials=9, data={"x": [1, 2], "y": [9, 0]} | column)
        return read(**keys).spec.observations["cases"].trials_by_row().tolist()

    assert (trials(), trials(trials=[10, 20])) == ([9, 9], [10, 20])


def test_revisions_are_summed_by_how_new_each_count_was():
    data = {"x": [1, 2, 1, 2, 3, 2, 3], "y": [90, 50, 100, 130, 40, 120, 80], "as_of": [3, 3, 5, 5, 5, 9, 9]}
    releases = read(**seen(data=data)).spec.observations["cases"].releases
    newest, *older = revisions_by_delay(releases)
    assert newest == Revision(delay=1, early=90, final=200, moved=110)
    assert older == [Revision(2, 220, 220, 20), Revision(4, 100, 100, 0)]
    assert newest.completeness == 0.45 and newest.is_much
    assert [Revision(1, 0, *sums).is_much for sums in [(199, 99), (1000, 30), (1000, 31)]] == [False, False, True]
    assert list(revisions_by_delay(releases, most=1)) == [newest]


@pytest.mark.parametrize(
    "dates, days",
    [
        (None, [3, 5, 8]),
        ([7, "2021-03-03", 2], [2, 7]),
        ({"from": 1, "to": 15}, [1, 8, 15]),
        ({"from": 1, "to": 6, "every": 3}, [1, 4]),
        ({"from": 4, "to": 4}, [4]),
    ],
)
def test_a_backtest_forecasts_on_its_dates_or_else_at_each_release(dates, days):
    assert read(time=DATED | {"days": 8}, backtest={"dates": dates}, **seen(data=RELEASED)).spec.backtest_days == days


def test_a_files_note_says_which_days_its_counts_cover(file):
    data = file("date,n\n2021-02-28,1\n2021-03-07,2\n2021-03-14,3\n", dated="end")
    (note,) = read(time=DATED, **seen(period=7, data=data)).notes
    assert "first count is of 2021-03-01 to 2021-03-07, and the last of 2021-03-08 to 2021-03-14; 1 outside" in note


@pytest.mark.parametrize(
    "column, label, keys, expected",
    [
        ("place", "north", {}, "compared with all regions together"),
        ("place", "north", {"regions": ["north"]}, None),
        ("band", "old", {}, "compared with all groups together"),
        ("band", "old", {"groups": ["old"]}, None),
    ],
)
def test_rows_of_one_region_or_group_are_not_silently_compared_with_all(file, column, label, keys, expected):
    data = file("day,n,place,band\n1,5,north,old\n2,6,north,old\n", x="day", y="n", where={column: label})
    population = {"size": {"young": 1e5, "old": 1e5}, "regions": ["north", "south"]}
    assert_warns(expected, population=population, **seen(data=data, **keys))


# Comparing and splitting


@pytest.mark.parametrize(
    "change, matters_to",
    [
        ({"disease.r0": 3}, "run fit backtest"),
        ({"solver.step": 0.5}, "run fit backtest"),
        ({"parameters.a.high": 3}, "run fit backtest"),
        ({"time.start": "2021-03-01"}, "run fit backtest"),
        ({"observations.cases.scale": 0.5}, "run fit backtest"),
        ({"fit.seed": 1}, "run fit backtest"),
        ({"fit.since": 2}, "run fit backtest"),
        ({"fit.draws": 100}, "run fit backtest"),
        ({"fit.until": 2}, "run fit"),
        ({"fit.as_of": 2}, "run fit"),
        ({"time.days": 120}, "run fit"),
        ({"observations.cases.data.y": [1, 3]}, "run fit"),
        ({"population.names": {"north": "N", "south": "S"}}, "run fit"),
        ({"backtest.ahead": 14}, "run backtest"),
        ({"backtest.dates": [2]}, "run"),
        ({"fit.budget": 10_000}, "run"),
        ({"design.seed": 1}, "run"),
        ({"noise.dispersion": 2}, "run"),
        ({"output.cube": False}, "run"),
        ({"design.members": 7}, ""),
        ({"noise.replicates": 2, "noise.earlier": [[1, 1]]}, ""),
    ],
)
def test_what_a_change_matters_to(change, matters_to):
    old = simple(population=REGIONS, noise={}, parameters={"a": uniform(0, 1)}, **seen(data={"x": [1, 2], "y": [1, 2]}))
    studies = definition_of(old), definition_of(old.update(change))
    essences = {"run": comparing.essence_of_run, "fit": comparing.essence_of_fit}
    essences["backtest"] = comparing.essence_of_backtest
    changed = [name for name, essence in essences.items() if list(comparing.differences(*map(essence, studies), ""))]
    assert changed == matters_to.split()


@pytest.mark.parametrize(
    "method, key, sizes, same",
    [
        ("saltelli", "base", (2, 4), True),
        ("morris", "trajectories", (2, 4), True),
        ("table", "draws", ({"a": [1]}, {"a": [2]}), False),
    ],
)
def test_a_design_may_grow_but_a_table_may_not_change(method, key, sizes, same):
    studies = (read(parameters={"a": uniform(0, 1)}, design={"method": method, key: size}) for size in sizes)
    old, new = map(comparing.essence_of_run, studies)
    assert (old == new) == same


def test_differences_are_named_with_their_direction():
    old = {"a": {"x": 1, "y": 2}, "b": 0, "c": [1], "d": 0}
    new = {"a": {"y": 2, "x": 1}, "b": 5, "c": [2], "e": 0}
    expected = ["a (their order)", "b (from 0 to 5)", "c", "d (removed)", "e (added)"]
    assert list(comparing.differences(old, new, "")) == expected


def test_a_region_alone_has_its_own_values_doses_and_observations():
    interventions = {
        "doses": {"coverage": 0.5, "efficacy": 0.9, "regions": ["north"]},
        "ban": {"travel": 0.1, "start": 5, "end": 9},
        "follower": {"factor": 0.4, "when": {"with": "ban"}},
    }
    observations = {
        "cases": {"series": "infected", "data": {"x": [2, 9], "y": [1, 2], "region": ["south", "north"]}},
        "survey": {"series": "infected", "regions": ["north"]},
    }
    study = read(
        population=REGIONS,
        mobility={"travellers": [[0, 5], [6, 0]]},
        interventions=interventions,
        observations=observations,
        parameters={"a": uniform(0, 1)},
        design={"method": "table", "draws": {"a": [1, 2, 9]}},
        output={"every": 2},
    )
    north, south = study.of_regions(["north", "south"])
    doses, ban, follower = south.spec.measures.values()
    assert (north.spec.measures["doses"].coverage, doses.coverage, ban.factor) == (0.5, 0, 1)
    assert (follower.factor, follower.spells()) == (0.4, [(5, 9)])
    assert (list(north.spec.observations), list(south.spec.observations)) == (["cases", "survey"], ["cases"])
    assert south.spec.observations["cases"].delays().tolist() == [7]
    assert (south.people("baseline").item(), south.spec.parameters["a"], south.spec.output.every) == (2e5, 2, 2)


def test_a_fit_is_of_the_first_scenario_unless_another_is_named():
    sections = {"parameters": {"a": 1}, "scenarios": {"s": {}, "t": {}}, "sweep": {"a": [2, 3], "scenarios": ["t"]}}
    assert list(read(**sections).spec.as_fitted().scenarios) == ["s"]
    (scenario,) = read(**sections, fit={"scenario": "t, a=3"}).spec.as_fitted().scenarios.values()
    assert scenario.parameters == {"a": 3}


# The catalogue


@pytest.mark.parametrize(
    "keys, kind, adds",
    [
        ({}, Kind.EVENTS, True),
        ({"series": "infected", "take": "last"}, Kind.PEOPLE, True),
        ({"take": "peak"}, Kind.EVENTS, False),
        ({"take": "peak_day"}, Kind.DAY, False),
        ({"take": "first_above", "above": 1}, Kind.DAY, False),
        ({"take": "days_above", "above": 0}, Kind.DURATION, False),
        ({"series": "r_effective", "take": "last"}, Kind.LEVEL, False),
    ],
)
def test_what_a_metric_is_and_whether_it_adds_over_regions(keys, kind, adds):
    record = catalogue.metrics(read(**metric(**keys)).spec)["m"]
    assert (record.kind, record.adds_over_regions) == (kind, adds)


def test_an_observation_is_a_share_only_among_others_and_without_trials():
    observations = {
        "events": {"series": "infections", "together": True},
        "share": {"series": "infected", "among": "susceptible", "noise": "normal", "sd": 1},
        "survey": {"series": "infected", "among": "susceptible", "noise": "binomial", "trials": 9, "bands": ["all"]},
    }
    spec = read(population=REGIONS, observations=observations, **measure(factor=0.5, when=TRIGGER)).spec
    records = [catalogue.series(spec)[name] for name in observations]
    assert [(record.kind, record.dims, record.spans_days) for record in records] == [
        (Kind.EVENTS, (), True),
        (Kind.SHARE, ("region",), False),
        (Kind.PEOPLE, ("region", "survey_group"), False),
    ]
    assert catalogue.switches(spec) == ["x_active"] and not catalogue.counts_events("events", spec)


def test_the_headlines_leave_out_the_peak_of_what_nobody_leaves():
    outcomes = {"beds": ENTER | {"stay": gamma(4, 2)}, "dead": ENTER}
    spec = read(outcomes=outcomes, noise={}, **metric(), **measure(factor=0.5, when=TRIGGER)).spec
    assert names.headline_metrics(spec)[3:] == ["beds_total", "beds_peak", "dead_total", "x_days", "m"]
    assert catalogue.day_metrics(spec) == ["infected_peak_day", "beds_peak_day", "dead_peak_day", "last_infection_day"]


def test_the_overview_says_what_is_run():
    scenarios = {"none": {}, "some": {"interventions": ["x"], "parameters": {"a": 2}}}
    sections = {"parameters": {"a": uniform(0, 1)}, "scenarios": scenarios, "noise": {"replicates": 2}}
    assert dict(facts(read(time=DATED, **sections, **measure(factor=0.5)))) == {
        "Period": "100 days from 2021-03-01",
        "Groups": "all",
        "Chance": "2 replicates of each draw",
        "Members": "2,048 in each scenario (sobol design)",
        "Scenarios": "none: no intervention\nsome: x, a 2",
        "Uncertain": "a: uniform, low 0, high 1",
    }


# Warnings

EVENTS = {"series": "infections", "above": 9}
SCALED = {"parameters": {"k": 1}, "scenarios": {"a": {}, "b": {"parameters": {"k": 0.5}}}}
SUSCEPTIBLE = {"population": {"size": 1e6, "susceptibility": "k"}}
AGES = {"population": {"size": {"0-9": 1e5, "10+": 1e5}}}
STILLED = {
    "parameters": {"k": 1, "w": WALK | {"sd": "k", "every": 50}},
    "scenarios": SCALED["scenarios"],
}
DOUBTS = [
    ({"disease": {"r_effective": 1.2, "modulation": 0.5} | INTERVAL}, "modulation: has no effect"),
    (measure(factor=0.5, when=EVENTS) | {"output": {"every": 5}}, "give over = 5"),
    (measure(factor=0.5, when=EVENTS | {"over": 5}) | {"output": {"every": 5}}, None),
    (measure(factor=0.5, when=EVENTS | {"cumulative": True}) | {"output": {"every": 5}}, None),
    (measure(factor=0.5, when=TRIGGER) | {"output": {"every": 5}}, None),
    (measure(factor=0.5, when=EVENTS), None),
    ({"immunity": {"c": {}}}, "immunity.c: nobody is ever in it"),
    ({"immunity": {"c": {"initial": 0.1, "to": {"d": AFTER}}, "d": {}}}, None),
    ({"immunity": {"c": {}}} | measure(coverage=0.5, into="c"), None),
    ({"immunity": {"c": {}}, "demography": {"born_into": "c"}}, None),
    ({"immunity": {"c": {}}, "strains": {"a": {"recovery": "c"}}}, None),
    ({"strains": {"a": {}, "b": {}}}, "strains.b: nobody ever has it"),
    ({"strains": {"a": {}, "b": {}}, "initial": {}} | measure(imports=1, strain="b"), "strains.a: nobody ever"),
    (SCALED | SUSCEPTIBLE, "scenarios.b: differs from a in the susceptibility, through k"),
    (SCALED | {"contacts": {"home": "k"}}, "in the contacts"),
    (
        SCALED | STAGED | {"stages": {"ill": {"infectiousness": "k", "to": {"well": AFTER}}, "well": {}}},
        "infectiousness",
    ),
    (SCALED | SUSCEPTIBLE | {"disease": {"r0": "2 * k"} | INTERVAL}, None),
    (SCALED | SUSCEPTIBLE | {"disease": {"transmissibility": 2} | INTERVAL}, None),
    (SUSCEPTIBLE | {"parameters": {"k": 1}, "sweep": {"k": [1, 2, 3]}}, "sweep: differs from baseline, k=1"),
    (STILLED | {"design": {"method": "table", "draws": {"w[1]": [0], "w[2]": [0]}}}, "changes the prior of w"),
    (STILLED | {"design": {"method": "table", "draws": {"w[1]": [0]}}}, None),
    (
        {"population": REGIONS, "metrics": {"m": "p * infections_total"}}
        | prior("uniform", low=0, high=1, each="region"),
        "metrics.m: p differs by region",
    ),
    ({"population": REGIONS | {"names": {"north": "N"}}}, "names: has nothing for south"),
    (seen(period=2, data={"x": [2, 3, 4], "y": [1, 1, 1]}), "closer than period = 2"),
    (seen(period=2, data={"x": [2, 4, 6], "y": [1, 1, 1]}), None),
    (seen(data={"x": [2, 4, 6], "y": [1, 1, 1]}), None),
    (seen(noise="normal", sd=1, data={"x": [1, 2], "y": [-1, 0]}), None),
    (AGES | seen(data={"x": [1, 1], "y": [1, 1], "group": ["0-9", "0+"]}), "overlap"),
    (AGES | seen(data={"x": [1, 2], "y": [1, 1], "group": ["0-9", "0+"]}), None),
    ({"population": REGIONS} | seen(data={"x": [1], "y": [1], "region": ["north"]}), "has nothing for south"),
    (
        {"population": REGIONS} | seen(data={"x": [1] * 3, "y": [1] * 3, "region": ["north", "south", "west"]}),
        "west is left out",
    ),
]


@pytest.mark.parametrize("sections, expected", DOUBTS)
def test_a_doubtful_study_gets_one_warning_and_a_sound_one_none(sections, expected):
    assert_warns(expected, **sections)


USES = {
    "factor": lambda curve: measure(factor=curve),
    "spell": lambda curve: measure(factor=curve, start=20, end=50),
    "layer": lambda curve: {"contacts": {"home": 1}} | measure(layers={"home": curve}),
    "imports": lambda curve: measure(imports=curve),
    "coverage": lambda curve: measure(coverage=curve, efficacy=1),
    "modulation": lambda curve: {"disease": {"r0": 2, "modulation": curve} | INTERVAL},
    "r_effective": lambda curve: {"disease": {"r_effective": curve} | INTERVAL},
    "births": lambda curve: {"demography": {"births": curve}},
    "history": lambda curve: {"initial": {"history": curve}},
    "profile": lambda curve: {"disease": {"r0": 2, "infectiousness": curve, "removal": gamma(5, 4)}},
}


@pytest.mark.parametrize(
    "use, days, ends, options, expected",
    [
        ("factor", range(7, 94), (0.5, 0.6), {}, None),
        ("factor", range(8, 94), (0.5, 0.6), {}, "starts on day 8, and is held at 0.5 from day 0"),
        ("factor", range(7, 93), (0.5, 0.6), {}, "ends on day 92, and is held at 0.6 from then to day 100"),
        ("factor", range(10, 91, 10), (0.5, 0.6), {}, None),
        ("factor", range(30, 40), (0.5, 0.6), {"extend": True}, None),
        ("factor", range(30, 40), (1, 0), {}, "ends on day 39"),
        ("layer", range(30, 40), (0, 1), {}, "starts on day 30"),
        ("spell", range(27, 43), (0.5, 0.6), {}, "from then to day 50"),
        ("imports", range(30, 40), (0, 1), {}, "ends on day 39"),
        ("imports", range(0, 101, 2), (1, 2), {}, "2 days apart; give scale = 0.5"),
        ("imports", range(0, 101, 2), (1, 2), {"scale": 1}, None),
        ("imports", range(101), (1, 2), {"y": "Weekly"}, "give scale = 0.142857"),
        ("imports", range(101), (1, 2), {"y": "total"}, "may be cumulative"),
        ("imports", range(101), (1, 2), {"y": "total", "cumulative": False}, None),
        ("imports", range(101), (2, 1), {"y": "total"}, None),
        ("coverage", range(30, 40), (0.1, 0.5), {}, None),
        ("modulation", range(30, 40), (1, 2), {}, "ends on day 39"),
        ("r_effective", range(40), (2, 1), {}, "ends on day 39"),
        ("births", range(40), (2, 1), {}, "ends on day 39"),
        ("births", range(0, 101, 5), (2, 1), {}, "births is per day"),
        ("history", range(-15, 0), (1, 2), {}, None),
        ("history", range(-14, 0), (1, 2), {}, "for all time before"),
        ("history", range(-14, -8), (0, 0), {}, "from then to day 0"),
        ("history", range(-21, 0, 7), (1, 2), {}, "history is per day"),
        ("profile", range(10), (1, 0.05), {}, None),
        ("profile", range(10), (1, 0.06), {}, "ends at age 9"),
    ],
)
def test_a_files_curve_is_judged_by_its_use(file, use, days, ends, options, expected):
    options = {"x": "day", "y": "n"} | options
    curve = file(csv(f"day,{options['y']}", days, np.linspace(*ends, len(days)).round(6)), **options)
    assert_warns(expected, **USES[use](curve))


def test_a_short_curve_of_one_region_is_warned_of(file):
    factor = file("place,day,n\nnorth,0,0.5\nnorth,100,0.6\nsouth,0,0.5\nsouth,5,0.7\n", region="place", x="day", y="n")
    assert_warns("ends on day 5, and is held at 0.7", population=REGIONS, **measure(factor=factor))


# Refusals

FLOW = {"outcomes": {"o": {"flow_in": 0.1}}}
ONE = {"x": [1], "y": [3]}
BY_STRAIN = {"coverage": 0.5, "efficacy": {"strains": {"a": 0.5}, "others": 1}}
REFUSED = [
    (prior("uniform", low=1, high=1), "must be below high"),
    (prior("loguniform", low=0, high=1), "low must be above 0"),
    (prior("triangular", low=0, mode=1.1, high=1), "mode must lie between"),
    (prior("triangular", low=0, mode=-0.1, high=1), "mode must lie between"),
    (prior("normal", mean=0, sd=0), "sd must be above 0"),
    (prior("normal", mean=0, sd=1, low=7), "leave almost none"),
    (prior("lognormal", mean=0, sd=1), "mean must be above 0"),
    (prior("beta", mean=0.5, sd=0.5), "beta needs"),
    (prior("normal", mean=0, sd=1, revert=3), "normal takes mean and sd"),
    (prior("uniform", low=0, high=1, each="region"), "needs regions"),
    (prior("walk", every=5, sd=-1), "sd must be 0 or more"),
    (prior("walk", every=5, sd=1, start=100), "is not before the walk's end"),
    ({"population": REGIONS} | prior("uniform", low=0, high=REGIONS["size"]), 'add each = "region"'),
    (prior(**WALK) | {"scenarios": {"s": {"parameters": {"p": 0}}}}, "is a walk, which cannot be fixed"),
    (prior(**WALK) | {"sweep": {"p": [0]}}, "sweep.p: is a walk"),
    (prior(**WALK) | {"initial": {"incidence": "p"}}, "only in a curve of t"),
    (prior(**WALK) | {"metrics": {"m": "p"}}, "must stand for one number"),
    (prior(**WALK) | {"design": {"method": "table", "draws": {"p[5]": [0]}}}, "unknown knot or region"),
    (prior("uniform", low=0, high=1) | {"design": {"method": "grid"}}, "every prior to be a choice"),
    ({"design": {"method": "saltelli", "base": 2}}, "needs uncertain parameters"),
    ({"design": {"method": "morris"}}, "trajectories: is missing"),
    ({"design": {"method": "table", "draws": {"a": [1], "b": [1, 2]}}}, "the same number of values"),
    ({"noise": {"earlier": [[1, 2]]}}, "a store's record"),
    ({"scenarios": {"s": {"parameters": {"q": 0}}}}, "unknown parameter 'q'"),
    ({"fit": {"scenario": "s"}}, "fit.scenario: unknown scenario"),
    ({"backtest": {"dates": {"from": 5, "to": 4}}}, "is before `from`"),
    ({"parameters": {"a": 1}, "sweep": {"a": {"from": 0, "to": 1, "count": 1}}}, "must be 2 or more"),
    ({"parameters": {"Chance": 1}, "sweep": {"Chance": [1]}}, "would share its name"),
    ({"solver": {"modes": 4}}, "belongs to the galerkin"),
    ({"output": {"start": 100}}, "output.start: is day 100"),
    ({"output": {"start": -1}}, "output.start: is day -1"),
    ({"initial": {"incidence": 1, "groups": ["old"]}}, "unknown group 'old'"),
    ({"population": {"size": {"a": 5, "b": -1}}}, "sizes must be 0 or more"),
    ({"population": {"size": {"a": 5, "A": 1}}}, "a different label for each"),
    ({"population": {"size": {"regions": {"n": {"a": 1, "b": 2}, "s": {"b": 1, "a": 2}}}}}, "have different groups"),
    ({"population": {"size": {"0-9": 1, "10+": 1, "split": True}, "groups": [0, 11]}}, "has no end"),
    ({"population": REGIONS | {"regions": ["north", "north"]}}, "lists 'north' twice"),
    ({"population": REGIONS | {"immune": {"regions": {"north": 0.1}}}}, "has nothing for south"),
    ({"population": REGIONS | {"immune": {"regions": {"west": 0.1}, "others": 0}}}, "unknown region 'west'"),
    ({"population": REGIONS, "mobility": {"travellers": [[0, -1], [1, 0]]}}, "north.south: is -1"),
    ({"population": {"size": {"10+": 1, "0-9": 1}}, "demography": {"births": 1}}, "from the youngest"),
    (AGES | {"demography": {"widths": [1, 2]}}, "has 2 values; give 1"),
    (AGES | {"outcomes": {"o": ENTER | {"probability": {"0-9": 0.1}}}}, "has nothing for 10+"),
    (measure(factor={"points": [[2, 1], [1, 1]]}), "put the points in order"),
    (measure(factor=0.5, periods=[[1, 2]], end=5), "takes the place of start and end"),
    (measure(factor=0.5, groups={"all": 0.5}), "does not go with a table of groups"),
    (measure(factor=0.5, groups=["all", "all"]), "lists 'all' twice"),
    (measure(factor=0.5, regions=["west"]), "unknown region"),
    (measure(factor=0.5, stages=["ill"]), "unknown stage"),
    (measure(imports=1, groups=["all"]), "groups: does not go with imports"),
    (measure(coverage=0.5), "efficacy: is missing"),
    (measure(coverage=0.5, efficacy=1, start=5), "start: does not go with coverage"),
    (measure(coverage={"points": [[5, 0], [36, 0.5]]}, efficacy=1, again_every=30), "span 31 days"),
    (measure(travel=0.5), "needs a [mobility]"),
    (measure(at_birth=0.5, into="c") | {"immunity": {"c": {}}}, "needs births"),
    (measure(factor=0.5, when={"series": "infected"}), "above: is missing"),
    (measure(factor=0.5, when={"with": "x"}), "leads back to itself"),
    (measure(factor=0.5, when={"with": "y", "delay": 2}), "delay: does not go with `with`"),
    (measure(factor=0.5, when=EVENTS | {"over": 7, "cumulative": True}), "does not go with cumulative"),
    (measure(factor=0.5, when=TRIGGER | {"over": 7}), "over: needs a series of events"),
    (measure(factor=0.5, when=TRIGGER | {"cumulative": True}), "cumulative: needs a series of events"),
    (measure(factor=0.5, when=TRIGGER | {"groups": ["old"]}), "unknown group"),
    (FLOW | measure(factor=0.5, when=TRIGGER | {"series": "o"}), "cannot switch a measure"),
    (
        {"interventions": {"a": {"factor": 1, "end": 9}, "b": {"factor": 1, "start": 2, "when": {"with": "a"}}}},
        "has dates",
    ),
    ({"interventions": {"a": {"coverage": 1, "efficacy": 1}, "b": {"factor": 1, "when": {"with": "a"}}}}, "no switch"),
    (seen(sd=1), "sd: does not go with poisson"),
    (seen(noise="negative_binomial"), "dispersion: is missing"),
    (seen(noise="binomial"), "trials: is missing"),
    (seen(noise="binomial", trials=2, data=ONE), "3 is more than its 2 trials"),
    (seen(data=ONE | {"trials": [5]}), "`trials` goes with"),
    (seen(data=ONE | {"y": [-1]}), "cannot give -1"),
    (seen(noise="lognormal", sd=1, data=ONE | {"y": [0]}), "cannot give 0"),
    (seen(data={"x": [1, 1], "y": [1, 2]}), "repeats an earlier time"),
    (seen(data={"x": [7, 14], "y": [1, 2]}), "rows are 7 days apart"),
    (seen(data={"x": [2, 4, 6, 8], "y": [1] * 4}), "rows are 2 days apart"),
    (seen(period=0), "days above 0"),
    (seen(period="since_last"), "needs data"),
    (seen(series="infected", period=7), "period: needs a series of events"),
    (seen(series="infected", among="infections"), "among: counts events"),
    (seen(weekday=True), "needs dates"),
    (seen(weekday=[1] * 6), "seven multipliers"),
    (seen(groups=["old"]), "unknown group"),
    (seen(regions=["west"]), "unknown region"),
    (seen(bands=["all"], data=ONE), "does not go with data"),
    (seen(bands=["all"], groups=["all"]), "bands name their own groups"),
    (AGES | seen(bands=["0-4"]), "is no union"),
    ({"population": REGIONS} | seen(together=True, data=ONE | {"region": ["north"]}), "cannot go with `together`"),
    (metric(take="first_above"), "above: is missing"),
    (metric(above=0), "above: does not go with total"),
    (metric(take="peak", discount=0.1), "only a total is discounted"),
    (metric(end=101), "outputs run from day 0 to day 100"),
    (metric(start=4) | {"output": {"start": 5}}, "outputs run from day 5"),
    (metric(start=14) | {"output": {"start": 2, "every": 7}}, "take day 9 or 16"),
    (metric(start=5, end=5), "leaves no time"),
    (metric(series="r_effective", weights=2), "needs a series by group"),
    (metric(series="r_effective") | {"population": REGIONS}, "cannot be summed over regions"),
    (metric(series="cases") | seen(period=7), "needs output.every = 7"),
    (metric(series="cases", regions=["north"]) | seen(together=True) | {"population": REGIONS}, "regions together"),
    (metric() | {"parameters": {"m": 1}}, "is already the name"),
    ({"metrics": {"m": "infected"}}, "is a series"),
    ({"metrics": {"m": "n", "n": "m"}}, "cannot depend on itself"),
    ({"outcomes": {"Status": ENTER}}, "collides"),
    ({"outcomes": {"draw": ENTER}, "noise": {}}, "collides"),
    ({"outcomes": {"o": ENTER, "O": ENTER}}, "collides"),
    ({"outcomes": {"o": ENTER | {"follows": "o"}}}, "is a cycle"),
    ({"outcomes": {"o": ENTER | {"quasi_static": True}}}, "go with flow_in"),
    ({"outcomes": {"o": ENTER | {"stay": gamma(3, 2), "leave": gamma(9, 2)}}}, "exactly one"),
    ({"outcomes": {"o": {"flow_in": 0.1, "stay": gamma(3, 2)}}}, "goes with enter"),
    ({"outcomes": {"o": {"flow_in": 0.1, "probability": "t / 100"}}}, "cannot change with time"),
    (FLOW | {"initial": {"cases": 5}}, "does not go with initial.cases"),
    (FLOW | {"output": {"start": 5}}, "an outcome's flow_in"),
    (FLOW | STRAINS, "flow_in: does not go with [strains]"),
    (STAGED | {"disease": {"r0": 2, "removal": gamma(3, 2)}}, "removal: does not go with [stages]"),
    (STAGED | {"disease": {"r0": 2, "recovery": "susceptible"}}, "recovery: does not go with [stages]"),
    (STAGED | {"stages": STAGED["stages"] | {"well": {"infectiousness": 1}}}, "counts as removed"),
    (STAGED | {"strains": {"a": INTERVAL}}, "give the strain a `pace`"),
    (STAGED | {"immunity": {"c": {"risk": {"well": 0.5}}}}, "changes the exits of stages.ill"),
    ({"immunity": {"c": {"to": {"d": AFTER, "susceptible": AFTER}}, "d": {}}}, "only one exit may take the rest"),
    ({"immunity": {"c": {"protection": "exp(-t * tau)"}}}, "must have the form"),
    (
        AGES | {"immunity": {"c": {"to": {"susceptible": {"after": gamma([3, 4], 2)}}}}, "demography": {"births": 1}},
        "differs by group",
    ),
    ({"strains": {"a": {"pace": 2}}}, "goes with [stages]"),
    (STRAINS | measure(imports=1), "strain: is missing"),
    (STRAINS | {"disease": {"r_effective": 1} | INTERVAL}, "each have an R"),
    (STRAINS | measure(coverage=0.5, efficacy={"strains": {"a": 1}}), "has nothing for b"),
    (STRAINS | measure(**BY_STRAIN, again_every=30), "cannot differ by strain beside again_every"),
    (
        STRAINS | {"interventions": {"x": BY_STRAIN, "y": {"coverage": 0.1, "efficacy": 1}}},
        "cannot dose the same groups",
    ),
]


@pytest.mark.parametrize("sections, message", REFUSED, ids=[message for _, message in REFUSED])
def test_a_study_without_one_meaning_is_refused(sections, message):
    with pytest.raises(InputError, match=re.escape(message)):
        simple(**sections)
