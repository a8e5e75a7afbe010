"""Tables and plots of small runs and of hand-made fits, against the same sums taken with NumPy and SciPy."""

import datetime

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from scipy import signal, stats
from support import gamma, said, simple, uniform

import ensemble
from ensemble import InputError, RunError, StudyWarning, plots
from ensemble.analysis import slabs
from ensemble.analysis.attribution.factors import factors_of
from ensemble.analysis.attribution.shares import Sums, dealt, jackknife_error
from ensemble.analysis.statistics import diagnostics
from ensemble.analysis.statistics.monte_carlo import Dependence, describe
from ensemble.analysis.statistics.posterior import predictions_table
from ensemble.analysis.statistics.quantiles import quantiles_of_shares

START = datetime.date(2021, 3, 1)  # a Monday
DAY_0 = dates.date2num(START)
PEOPLE = {"x": [3e5, 1e5], "y": [1e5, 2e5], "z": [4e5, 5e4]}
CHOICE = {"wait": {"parameters": {"acts": 0}}, "act": {"parameters": {"acts": 1}}}
UNIT = uniform(0, 1)


def quick(parameters, design, **sections):
    base = {"time": {"days": 2}, "output": {"series": [], "cube": False}, "scenarios": CHOICE}
    return ensemble.run(simple(parameters=parameters | {"acts": 0}, design=design, **base | sections), workers=1).load()


def regional_study(**sections):
    base = {
        "time": {"days": 21, "start": START},
        "population": {"size": {"regions": {k: {"young": v[0], "old": v[1]} for k, v in PEOPLE.items()}}},
        "parameters": {"r0": uniform(1.5, 3) | {"each": "region"}, "a": UNIT},
        "disease": {"r0": "r0", "generation_interval": gamma(5, 4)},
        "interventions": {"shut": {"start": 4, "end": 15, "factor": 0.3}},
        "scenarios": {"open": {}, "closed": {"interventions": ["shut"]}},
        "solver": {"step": 1},
        "design": {"members": 12},
        "output": {"cube": True, "series": ["infected", "infections", "r_effective"]},
    }
    return simple(**base | sections)


@pytest.fixture(scope="module")
def runs():
    """Two scenarios, 12 members, three regions and two groups."""
    return ensemble.run(regional_study(), workers=1).load()


@pytest.fixture(scope="module")
def plain():
    return quick({"a": UNIT, "b": UNIT}, {"method": "random", "members": 200})


@pytest.fixture(scope="module")
def blocks():
    """Eight blocks of four members."""
    return quick({"a": UNIT, "b": UNIT}, {"method": "saltelli", "base": 8})


@pytest.fixture(scope="module")
def noisy():
    """Ten draws of three replicates."""
    design = {"method": "random", "members": 10}
    return quick({"a": UNIT, "b": UNIT}, design, noise={"replicates": 3}, initial={"cases": 200})


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(results, name):
    return results["parameters"].sel(parameter=name).values[0]


def with_status(results, scenario, members, status):
    changed = results["status"].copy()
    changed[scenario, members] = status
    return results.assign(status=changed)


def with_totals(results, totals):
    changed = results["summary"].copy()
    changed.loc[{"metric": "infections_total"}] = totals
    return results.assign(summary=changed)


def means(table):
    return table.query("statistic == 'mean'")["value"].to_numpy()


def close(expected):
    return pytest.approx(np.ravel(expected), rel=1e-9, abs=1e-12, nan_ok=True)


# Selections


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("by_region", [False, True])
def test_series_and_cubes_are_summed_over_all_that_is_not_kept_apart(runs, by_group, by_region):
    options = {"region": ["z", "x"], "by_group": by_group, "by_region": by_region}
    summed = ["group"] * (not by_group) + ["region"] * (not by_region)
    chosen = runs.sel(region=["z", "x"])[["infected", "density"]].sum(summed).drop_vars("event_date")
    assert means(ensemble.summary(runs, series="infected", **options)) == close(chosen["infected"].mean("member"))
    cube = ensemble.cube(runs, **options)
    xr.testing.assert_allclose(cube, chosen["density"].mean("member"))
    profile = ensemble.age_profile(runs, 9, [0.8, 0.1], **options)
    expected = chosen["density"].sel(time=9).quantile([0.8, 0.1], "member").transpose(..., "quantile")
    assert np.allclose(profile, expected) and profile["quantile"].values.tolist() == [0.8, 0.1]


def test_metrics_of_some_regions_are_sums_and_a_peak_has_none(runs):
    totals = runs["summary_by_region"].sel(metric="infections_total")
    table = ensemble.summary(runs, region=["x", "z", "x"]).query("output == 'infections_total'")
    assert means(table) == close(totals.sel(region=["x", "z"]).sum("region").mean("member"))
    assert means(ensemble.summary(runs, metric="infections_total", by_region=True)) == close(totals.mean("member"))
    peaks = runs["infected"].sel(region="y").sum("group").max("time").mean("member")
    assert means(ensemble.summary(runs, metric="infected_peak", region="y")) == close(peaks)
    with pytest.raises(InputError, match="not for some together"):
        ensemble.summary(runs, metric="infected_peak", region=["x", "y"])


def test_a_reproduction_number_is_never_summed(runs):
    assert means(ensemble.summary(runs, series="r_effective")) == close(runs["r_effective"].mean("member"))


def test_an_expression_takes_each_regions_own_parameter_and_dates_as_days(runs):
    r0 = runs["parameters"].sel(parameter="r0").mean("member")
    assert means(ensemble.summary(runs, metric="r0", by_region=True)) == close(r0)
    assert means(ensemble.summary(runs, metric="r0 + 2021-03-11", region="z")) == close(r0.sel(region="z") + 10)
    assert means(ensemble.summary(runs, metric="a")) == close([drawn(runs, "a").mean()] * 2)
    with pytest.raises(InputError, match="r0 differs by region"):
        ensemble.summary(runs, metric="r0", region=["x", "y"])


def test_one_member_of_one_region_has_its_own_value_and_no_error(runs):
    member = runs.sel(scenario="closed", member=5, region="y")
    table = ensemble.summary(member, series="infected", by_region=True)
    assert means(table) == close(member["infected"].sum("group"))
    assert table["mc_error"].isna().all() and set(table["region"]) == {"y"}
    assert ensemble.exceedance(member, "1 * a", 0)["mc_error"].isna().all()


def test_weeks_sum_events_and_take_people_at_their_end(runs):
    options = {"weekly": True, "region": "x", "quantiles": 0.5}
    x = runs[["infections", "infected"]].sel(scenario="open", region="x").sum("group").mean("member")
    open_ = runs.sel(scenario=["open"])
    table = ensemble.summary(open_, series=["infections", "infected"], **options).query("statistic == 'mean'")
    weeks = [x["infections"][7:14].sum(), x["infections"][14:21].sum(), x["infected"][13], x["infected"][20]]
    assert means(table) == close(weeks)
    assert table["date"].dt.day.tolist() == [13, 20] * 2 and "event_date" not in table
    for times, ends in [(slice(6, 20), {13, 20}), (slice(7, 21), {20}), (slice(0, 19), {13})]:
        assert set(ensemble.summary(open_.sel(time=times), series="infections", **options)["time"]) == ends
    with pytest.raises(InputError, match="need a whole week"):
        ensemble.summary(open_.sel(time=slice(7, 19)), series="infections", **options)


def test_undated_weeks_start_on_day_0_and_observations_are_summed_unless_weekly_already():
    seen = {"series": "infections"}
    observations = {"daily": seen, "week": seen | {"period": 7}, "pair": seen | {"period": 2}}
    observations |= {
        "beds": {"series": "infected"},
        "ratio": seen | {"among": "infections", "noise": "normal", "sd": 1},
    }
    solved = ensemble.solve(simple(time={"days": 15}, observations=observations))
    daily, week, beds = (solved[name].values.ravel() for name in ("daily", "week", "beds"))
    table = ensemble.summary(solved, series=["daily", "week", "beds"], weekly=True)
    assert means(table) == close([daily[1:8].sum(), daily[8:15].sum(), week[7], week[14], beds[7], beds[14]])
    for name, message in {"pair": "need period = 7", "ratio": "is a ratio"}.items():
        with pytest.raises(InputError, match=message):
            ensemble.summary(solved, series=name, weekly=True)


def test_only_events_have_the_day_before_as_their_event_date(runs):
    table = ensemble.summary(runs, series="infections").query("time == 5")
    assert set(table["date"].dt.day) == {6} and set(table["event_date"].dt.day) == {5}
    assert "event_date" not in ensemble.summary(runs, series="infected")


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: ensemble.summary(r, metric="a", series="infected"), "not both"),
        (lambda r: ensemble.summary(r, weekly=True), "name a series"),
        (lambda r: ensemble.summary(r, by_group=True), "name a series"),
        (lambda r: ensemble.summary(r, metric="1 + 2"), "is one number"),
        (lambda r: ensemble.summary(r, metric="nothing"), "unknown metric"),
        (lambda r: ensemble.summary(r, series="nothing"), "unknown series"),
        (lambda r: ensemble.summary(r, series="infected"), "was not kept"),
        (lambda r: ensemble.summary(r, by_region=True), "have no regions"),
        (lambda r: ensemble.summary(r, quantiles=[0.5, 1.01]), "between 0 and 1"),
        (lambda r: ensemble.summary(r, quantiles=-0.01), "between 0 and 1"),
        (lambda r: ensemble.summary(r, quantiles=[]), "between 0 and 1"),
        (lambda r: ensemble.summary(r.drop_vars("status")), "with its status"),
        (lambda r: ensemble.summary(with_status(r, slice(None), slice(None), 1)), "no member is solved"),
        (lambda r: ensemble.exceedance(r, "a", np.inf), "finite"),
        (lambda r: ensemble.exceedance(r, "infected_peak", 1, over_time=True), "is a metric"),
        (lambda r: ensemble.exceedance(r, "infected", 1, weekly=True), "was not kept"),
        (lambda r: ensemble.exceedance(r, "infected", 1, by_group=True), "was not kept"),
        (lambda r: ensemble.contrast(r, "nothing"), "unknown scenario"),
        (lambda r: ensemble.contrast(r.sel(scenario="act"), "act"), "no other scenario"),
        (lambda r: ensemble.cube(r), "no cube was kept"),
        (lambda r: ensemble.age_profile(r, 1.6), "the nearest is 2"),
        (lambda r: ensemble.sensitivity(r.sel(scenario="act"), against="act"), "no other scenario"),
        (lambda r: ensemble.sensitivity(r, method="nothing"), "unknown method"),
        (lambda r: ensemble.sensitivity(r, factors={"f": "a"}), "factors go with"),
        (lambda r: ensemble.sensitivity(r, metric="sqrt(a - 0.5)"), "has no value in"),
        (lambda r: ensemble.decide(r, "sqrt(a - 0.5)"), "has no value in"),
        (lambda r: ensemble.value_of_information(r, "a", factors={"f": []}), "is empty"),
        (lambda r: ensemble.value_of_information(r, "a", factors={"a": "b"}), "name of another parameter"),
        (lambda r: ensemble.value_of_information(r, "a", factors={"f": "a", "g": "a"}), "in both f and g"),
        (lambda r: ensemble.conditions(r, "a", above=0, below=1), "one finite level"),
        (lambda r: ensemble.conditions(r, "a", below=np.inf), "one finite level"),
        (lambda r: plots.sweep(r, "a"), "have no sweep"),
        (lambda r: plots.strains(r), r"no \[strains\]"),
        (lambda r: plots.indices(pd.DataFrame({"value": [1]})), "must be one from"),
    ],
)
def test_a_question_without_an_answer_is_refused(plain, ask, message):
    with pytest.raises(InputError, match=message):
        ask(plain)


# Summaries, chances and contrasts


def test_quantiles_reach_both_ends_and_their_errors_span_one_error_of_probability(plain):
    a = drawn(plain, "a")
    table = ensemble.summary(plain.sel(scenario="act"), metric="a", quantiles=[0, 0.025, 0.5, 1])
    assert table["statistic"].tolist() == ["mean", "0%", "2.5%", "median", "100%"]
    assert table["value"].to_numpy() == close([a.mean(), *np.quantile(a, [0, 0.025, 0.5, 1])])
    errors = [np.ptp(np.quantile(a, p + np.array([-1, 1]) * np.sqrt(p * (1 - p) / 200))) / 2 for p in (0.025, 0.5)]
    assert table["mc_error"].to_numpy() == close([stats.sem(a), np.nan, *errors, np.nan])


def test_each_block_of_a_saltelli_design_counts_as_one_draw(blocks):
    a = drawn(blocks, "a")
    table, (warned,) = said(ensemble.summary, blocks, metric="a", quantiles=0.5)
    assert table["mc_error"].to_numpy()[::2] == close([a.std() / 7**0.5] * 2)
    assert table["mc_error"][1::2].isna().all() and "32 members are too few" in warned and "40 would do" in warned
    hedged = (8 * np.mean(a > 0.3) + 2) / 12
    table = said(ensemble.exceedance, blocks, "1 * a", 0.3)[0]
    assert table["mc_error"].to_numpy() == close([np.sqrt(hedged * (1 - hedged) / 8)] * 2)
    assert said(ensemble.decide, blocks, "a")[0]["mc_error"].to_numpy() == close([a.std() / 7**0.5] * 2)


def test_a_morris_design_is_said_to_be_no_sample_of_the_priors():
    results = quick({"a": UNIT, "b": UNIT}, {"method": "morris", "trajectories": 4})
    for ask, argument in [(ensemble.decide, "a"), (ensemble.contrast, "wait")]:
        with pytest.warns(StudyWarning, match="(?i)morris"):
            ask(results, argument)


def test_replicates_of_a_draw_are_not_independent(noisy):
    by_draw = drawn(noisy, "a")[np.unique(noisy["draw"], return_index=True)[1]]
    assert ensemble.summary(noisy, metric="a")["mc_error"][0] == pytest.approx(stats.sem(by_draw))
    level = np.median(by_draw)
    assert ensemble.exceedance(noisy, "1 * a", level)["mc_error"][0] == pytest.approx(stats.sem(by_draw > level))
    with pytest.warns(StudyWarning, match="3 failed"):
        table = ensemble.summary(with_status(noisy, 0, noisy["draw"].values == 2, 1), metric="a")
    assert table["mc_error"][0] == pytest.approx(stats.sem(np.delete(by_draw, 2)))
    one_draw = noisy.isel(member=noisy["draw"].values == 4)
    totals = one_draw["summary"].sel(metric="infections_total")[0]
    assert ensemble.summary(one_draw, metric="infections_total")["mc_error"][0] == pytest.approx(stats.sem(totals))
    assert ensemble.decide(one_draw, "infections_total")["mc_error"][0] == pytest.approx(stats.sem(totals))


def test_a_quantiles_error_is_the_larger_of_that_among_draws_and_that_among_members():
    values = np.arange(20.0)
    for clusters, share_error in [(np.arange(20) // 5, stats.sem([1, 1, 0, 0])), (np.arange(20) % 5, 0.5 / 20**0.5)]:
        assert describe(values[None].copy(), np.array([0.5]), Dependence(1, clusters))[0, 1, 1] == pytest.approx(
            19 * share_error
        )


def test_a_threshold_must_be_passed_and_not_just_met(plain):
    assert ensemble.exceedance(plain, "1 * a", np.sort(drawn(plain, "a"))[-3])["chance"].tolist() == [0.01, 0.01]
    peak = float(plain["summary"].sel(metric="infected_peak").max())
    assert set(ensemble.exceedance(plain, "infected", peak - 1)["output"]) == {"infected_peak"}


def test_chances_and_contrasts_take_groups_weeks_and_regions(runs):
    options = {"by_group": True, "weekly": True, "region": ["y", "z"], "by_region": True}
    weeks = runs["infections"].sel(region=["y", "z"], time=slice(7, 20)).coarsen(time=7).sum()
    level = float(weeks.median())
    table = ensemble.exceedance(runs, "infections", level, **options)
    assert table["chance"].to_numpy() == close((weeks.max("time") > level).mean("member"))
    table = ensemble.contrast(runs, "closed", series="infections", quantiles=[0.3], **options)
    averted = weeks[1] - weeks[0]
    assert table.query("measure == 'averted' and statistic == '30%'")["value"].to_numpy() == close(
        averted.quantile(0.3, "member")
    )
    assert means(table.query("measure == 'averted_share'")) == close((averted / weeks[1]).mean("member"))


def test_a_day_is_contrasted_by_how_much_later_it_is(runs):
    table = ensemble.contrast(runs, "open", metric=["infected_peak", "infected_peak_day"])
    of_day = table.query("output == 'infected_peak_day'")
    assert set(of_day["measure"]) == {"days_later", "chance_lower"}
    assert set(table.drop(of_day.index)["measure"]) == {"averted", "averted_share", "chance_lower"}
    free, closed = runs["summary"].sel(metric="infected_peak_day").values
    assert (closed != free).any() and means(of_day) == close([np.mean(closed - free), np.mean(closed < free)])


def test_rounding_is_no_difference_and_nothing_has_no_share(plain):
    for precision, gap, is_lower in [
        ("float64", 1e-12, 0),
        ("float64", 1e-9, 1),
        ("float32", 1e-6, 0),
        ("float32", 1e-4, 1),
    ]:
        results, cost = plain.assign_attrs(precision=precision), f"-1 - acts * {gap}"
        assert means(ensemble.contrast(results, "wait", metric=cost))[-1] == is_lower
        assert ensemble.decide(results, cost)["chance_best"][1] == (1 if is_lower else 0.5)
    assert means(ensemble.contrast(plain, "wait", metric=["acts * a", "0 * a"])) == close(
        [-drawn(plain, "a").mean(), np.nan, 0, 0, 0, 0]
    )


def test_members_without_a_value_are_left_out_with_a_warning(plain, runs):
    a = drawn(plain, "a")
    has, metric = a >= 0.5, "sqrt(a - 0.5 * (1 - acts))"
    table, (warning,) = said(ensemble.summary, plain, metric=metric, quantiles=0.5)
    assert means(table) == close([np.sqrt(a[has] - 0.5).mean(), np.sqrt(a).mean()])
    assert f"no value in {200 - has.sum()} of 200 members of wait" in warning
    table, _ = said(ensemble.contrast, plain, "wait", metric=metric)
    assert set(table["members"]) == {has.sum()}
    assert means(table)[0] == pytest.approx(np.mean(np.sqrt(a[has] - 0.5) - np.sqrt(a[has])))
    table, _ = said(ensemble.summary, plain, metric="sqrt(-1 - a)")
    assert table["value"].isna().all() and not table["members"].any()
    table, _ = said(ensemble.exceedance, runs, "sqrt(r0 - 2.1)", 0, by_region=True)
    assert table["members"].to_numpy() == close((runs["parameters"].sel(parameter="r0") >= 2.1).sum("member"))


def test_a_lost_value_is_not_taken_for_an_undefined_one(plain, runs):
    with pytest.raises(RunError, match="chunk is lost"):
        ensemble.summary(with_totals(plain, np.r_[np.nan, np.ones(199)]), metric="2 * infections_total")
    lost = runs.copy(deep=True)
    lost["infected"][0, 0, 3, 0, 0] = lost["density"][0, 0, 3, 0, 0, 0] = np.nan
    for ask in (
        lambda: ensemble.summary(lost, series="infected"),
        lambda: ensemble.exceedance(lost, "infected", 1),
        lambda: ensemble.cube(lost),
    ):
        with pytest.raises(RunError, match="chunk is lost"):
            ask()


def test_missing_members_are_counted_and_left_out_of_cubes_and_pairs(runs):
    partial = with_status(with_status(runs, 0, [1, 4], -1), 0, 7, 3)
    kept = runs.drop_sel(member=[1, 4, 7])
    profile, warnings = said(ensemble.age_profile, partial, 9, allow_incomplete=True)
    assert warnings == ["left out of 24 runs: 1 failed and 2 not yet run"] and profile.attrs["members"] == 9
    assert np.allclose(profile, [ensemble.age_profile(kept, 9)[0], ensemble.age_profile(runs, 9)[1]])
    for ask, arguments in [(ensemble.contrast, ["open"]), (ensemble.decide, ["infections_total"])]:
        pd.testing.assert_frame_equal(said(ask, partial, *arguments, allow_incomplete=True)[0], ask(kept, *arguments))


def test_a_cube_is_of_the_first_members_if_only_those_have_one():
    results = ensemble.run(regional_study(output={"cube": 3, "series": []}, design={"members": 4}), workers=1)
    cube = ensemble.cube(results)
    assert np.allclose(cube, results["density"][:, :3].sum(["region", "group"]).mean("member"))
    assert cube.attrs["members"] == 3


@pytest.mark.parametrize("budget", [1, 170, 400])
def test_values_reach_their_places_whatever_the_memory(monkeypatch, budget):
    monkeypatch.setattr(slabs, "BUDGET", budget)
    monkeypatch.setattr(slabs, "STRIP_BUDGET", budget)
    array = xr.DataArray(np.arange(110.0).reshape(2, 11, 5), dims=["output", "member", "time"])
    keep = ~np.isin(np.arange(11), [0, 1, 4, 9])
    expected = array.values[:, keep].transpose(0, 2, 1).reshape(10, 7)
    assert np.array_equal(slabs.across_members(array, keep, lambda values: values), expected)


# Sensitivity and decisions


def test_indices_are_of_draws_means_and_chance_has_the_variance_within_draws(noisy):
    draws, a = noisy["draw"].values, drawn(noisy, "a")
    totals = 5 * a + np.random.default_rng(0).normal(size=30)
    table = ensemble.sensitivity(with_totals(noisy, totals).sel(scenario="act"), metric="infections_total")
    grouped = totals[np.argsort(draws, kind="stable")].reshape(10, 3)
    within = grouped.var(axis=1, ddof=1)
    ends = within.mean() + 1.96 * stats.sem(within) * np.array([0, -1, 1])
    between = grouped.mean(axis=1).var(ddof=1) - within.mean() / 3
    assert table.iloc[2][["value", "low", "high"]].to_numpy(float) == close(ends / (ends + between))
    firsts = np.unique(draws, return_index=True)[1]
    inverse = np.linalg.inv(stats.spearmanr(np.c_[a[firsts], drawn(noisy, "b")[firsts], grouped.mean(axis=1)])[0])
    assert table["value"][:2].to_numpy() == close(-inverse[2, :2] / np.sqrt(inverse[2, 2] * np.diag(inverse)[:2]))
    costs = ensemble.decide(with_totals(noisy, totals), "infections_total")
    assert costs.loc[0, ["expected", "mc_error"]].tolist() == close([totals.mean(), stats.sem(grouped.mean(axis=1))])
    with pytest.raises(InputError, match="as many replicates of each draw"):
        ensemble.sensitivity(noisy.isel(member=slice(1, None)))


def test_indices_by_region_are_those_of_each_region_with_every_option(runs):
    partial = with_status(with_status(runs, 0, 2, -1), 0, 5, 1)
    options = {"series": "infections", "weekly": True, "against": "open"}
    table, _ = said(ensemble.sensitivity, partial, by_region=True, drop_failed=True, allow_incomplete=True, **options)
    alone = ensemble.sensitivity(runs.drop_sel(member=[2, 5]), region="z", **options)
    assert table.query("region == 'z'")["value"].to_numpy() == close(alone["value"])
    assert set(table["time"]) == {13, 20} and (table.query("parameter == 'r0'")["value"] < -0.9).all()
    with pytest.raises(InputError, match="1 members failed in open"):
        ensemble.sensitivity(with_status(runs, 0, 5, 1), **options)


def test_a_parameter_that_a_scenario_fixes_is_taken_from_the_reference():
    scenarios = {"free": {}, "fixed": {"parameters": {"a": 0.5}}}
    results = quick({"a": UNIT, "b": UNIT}, {"members": 64}, scenarios=scenarios)
    assert ensemble.sensitivity(results, metric="a + b", against="free")["value"][0] == pytest.approx(-1)
    assert ensemble.sensitivity(results.sel(scenario="fixed"), metric="a + b")["value"].tolist() == close([np.nan, 1])
    table = ensemble.sensitivity(results, metric="a + b", against="free", method="shares")
    assert table["value"].tolist() == pytest.approx([1, 1, 0, 0, 0], abs=1e-4)


def test_the_fewest_draws_that_each_answer_needs(plain, blocks):
    for ask, results, fewest, step in [
        (lambda r: ensemble.sensitivity(r, metric="a"), plain, 5, 1),
        (lambda r: ensemble.sensitivity(r, metric="a"), blocks, 8, 4),
        (lambda r: ensemble.sensitivity(r, metric="a", method="shares"), plain, 50, 1),
        (lambda r: ensemble.value_of_information(r, "a"), plain, 50, 1),
        (lambda r: ensemble.conditions(r, "a", above=0.5), plain, 50, 1),
    ]:
        said(ask, results.isel(member=slice(fewest)))
        with pytest.raises(InputError, match="run more"):
            ask(results.isel(member=slice(fewest - step)))


def test_broken_blocks_and_answers_that_need_independent_draws_are_refused(blocks):
    with pytest.raises(InputError, match="whole blocks of 4"):
        ensemble.sensitivity(blocks.isel(member=slice(1, 29)))
    with pytest.raises(InputError, match="cannot give conditions"):
        ensemble.conditions(blocks, "a", above=0.5)
    with pytest.raises(InputError, match="cannot give the value of information"):
        ensemble.value_of_information(blocks, "a")


def test_prcc_warns_from_a_correlation_of_07_and_below_half_explained(plain):
    a, b = drawn(plain, "a") - 0.5, drawn(plain, "b") - 0.5
    for weight, warnings in [(0.85, 0), (1.15, 1)]:
        tied = plain.sel(scenario=["act"]).copy(deep=True)
        tied["parameters"].loc[{"parameter": "b"}] = b - weight * a
        assert abs(stats.spearmanr(a, b - weight * a)[0]) == pytest.approx(0.65 + 0.1 * warnings, abs=0.049)
        assert len(said(ensemble.sensitivity, tied, metric="a")[1]) == warnings
    noise = np.random.default_rng(3).random(200)
    for weight, warnings in [(1.15, 0), (0.85, 1)]:
        assert stats.spearmanr(a, weight * a + noise)[0] ** 2 == pytest.approx(0.59 - 0.18 * warnings, abs=0.08)
        blurred = with_totals(plain, weight * a + noise)
        assert len(said(ensemble.sensitivity, blurred, metric="infections_total")[1]) == warnings


def test_shares_warn_once_a_fifth_is_unexplained(plain):
    noise = np.random.default_rng(3).random(200)
    for weight, low, high in [(0.38, 0.1, 0.2), (0.58, 0.2, 0.35)]:
        blurred = with_totals(plain, drawn(plain, "a") + weight * noise).sel(scenario="act")
        table, warnings = said(ensemble.sensitivity, blurred, metric="infections_total", method="shares")
        assert low < table["value"].iloc[-1] < high and len(warnings) == (low == 0.2)
        assert table.query("index == 'shapley'")["value"].sum() == pytest.approx(1)
        assert (table["low"] <= table["value"]).all() and (table["value"] < table["high"]).all()


def test_a_factor_has_each_regions_numbers_in_the_order_of_the_members_asked_for(runs):
    r0, a = factors_of(runs, ["open"], np.array([7, 2, 5]), None)
    assert r0.labels == ["r0[x]", "r0[y]", "r0[z]"] and a.labels == ["a"]
    assert np.array_equal(r0.values, drawn(runs, "r0")[[7, 2, 5]].T)


def test_regressions_give_the_adjusted_r_squared_and_the_jackknife_the_error_of_a_mean():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    y, columns = y + x + 3, np.array([np.ones(40), x])
    sums = Sums(columns @ columns.T, columns @ y[:, None], np.array([y @ y]))
    line = stats.linregress(x, y)
    assert sums.explained(np.arange(2)).ravel() == pytest.approx([0, 1 - (1 - line.rvalue**2) * 39 / 38])
    assert sums.slopes().ravel() == pytest.approx([line.intercept, line.slope])
    parts = dealt(40)
    error = jackknife_error([np.delete(y, part).mean() for part in parts])
    assert error == pytest.approx(stats.sem([y[part].mean() for part in parts]))


def test_knowing_everything_is_worth_the_regret_of_the_best_choice(plain):
    regrets = np.maximum(drawn(plain, "a") - 0.7, 0)
    table = ensemble.value_of_information(plain, "b + acts * (a - 0.7)").set_index("parameter")
    assert table.loc["(all)"].tolist() == close(regrets.mean() + 1.96 * stats.sem(regrets) * np.array([0, -1, 1]))
    value, low, high = table.loc["a"]
    assert value == pytest.approx(regrets.mean(), rel=1e-4) and table.loc["b", "value"] == 0
    assert [value - low, high - value] == pytest.approx([2 * stats.sem(regrets)] * 2, rel=0.35)


def test_decisions_are_of_the_region_that_is_asked_for():
    study = regional_study(time={"days": 6}, output={"series": [], "cube": False}, design={"members": 128})
    results = ensemble.run(study, workers=1).load()
    totals = results["summary_by_region"].sel(metric="infections_total", region="y")
    assert ensemble.decide(results, "infections_total", region="y")["expected"].tolist() == close(totals.mean("member"))
    box = ensemble.conditions(results, "r0", below=2, region="y")
    assert box["parameter"].tolist() == ["r0[y]"] * 2
    assert box.loc[0, ["low", "high"]].tolist() == pytest.approx([1.5, 2], abs=0.05)
    costs = (totals * (results["parameters"].sel(parameter="r0", region="y") - 2.4)).values
    table = ensemble.value_of_information(results, "infections_total * (r0 - 2.4)", region="y")
    worth = costs.mean(axis=1).min() - costs.min(axis=0).mean()
    assert table["value"].tolist() == pytest.approx([worth, 0, worth], rel=0.01)


def test_coverage_is_of_the_cases_and_density_of_the_box():
    act = quick({"a": UNIT}, {"members": 1024}, scenarios={"act": {}})
    a = drawn(act, "a")
    sometimes = stats.rankdata(a) % 4 == 1
    for happens, whole, part in [
        ((a > 0.6) | sometimes, "density", "coverage"),
        ((a > 0.6) & ~sometimes, "coverage", "density"),
    ]:
        for sign, side in [(1, "above"), (-1, "below")]:  # the other members are at the level itself
            box = ensemble.conditions(with_totals(act, sign * happens), "infections_total", **{side: 0})
            assert box["parameter"].tolist() == ["a"] and box["high"][0] == a.max()
            assert box[whole][0] > 0.93 and 0.5 < box[part][0] < 0.9


# Fits


def made_fit(attrs, **groups):
    posterior = xr.Dataset({"a": (("chain", "draw"), np.arange(8.0).reshape(2, 4))})
    root = xr.Dataset(attrs=attrs | {"kind": "fit", "converged": True})
    return xr.DataTree.from_dict({"/": root, "posterior": posterior} | groups)


def counts(values, **labels):
    return xr.Dataset({"n": ("row", np.array(values, float))}, {f"n_{key}": ("row", v) for key, v in labels.items()})


def by_draw(values):
    return xr.Dataset({"n": (("chain", "draw", "row"), values[None])})


def test_a_fits_summary_has_a_row_for_each_number(runs):
    draws = np.random.default_rng(0).gamma(2, size=(2, 40, 6))
    variables = {"r0": (("chain", "draw", "region"), draws[..., :3]), "a": (("chain", "draw"), draws[..., 3])}
    variables["walk"] = (("chain", "draw", "knot"), draws[..., 4:])
    fit = made_fit(runs.attrs, posterior=xr.Dataset(variables, {"region": list("xyz")}))
    table, kept = ensemble.summary(fit, quantiles=[0.2], region="y"), draws[..., [1, 3, 4, 5]]
    assert table["parameter"].tolist() == ["r0", "a", "walk[1]", "walk[2]"]
    flat = kept.reshape(80, 4)
    expected = {"mean": flat.mean(0), "sd": flat.std(0, ddof=1), "20%": np.quantile(flat, 0.2, axis=0)}
    expected |= {"r_hat": diagnostics.r_hat(kept), "ess_bulk": diagnostics.bulk_size(kept)}
    for column, values in (expected | {"ess_tail": diagnostics.tail_size(kept)}).items():
        assert table[column].to_numpy() == close(values)
    for options in ({"metric": "a"}, {"series": "infected"}, {"by_group": True}, {"weekly": True}):
        with pytest.raises(InputError, match="only parameters"):
            ensemble.summary(fit, **options)
    with pytest.raises(InputError, match="unknown region"):
        ensemble.summary(fit, region="w")
    with pytest.raises(InputError, match="held out no data"):
        ensemble.scores(fit)


def test_r_hat_sees_a_drift_and_a_difference_of_spread_and_sizes_follow_the_autocorrelation():
    normal = np.random.default_rng(0).normal(size=(4, 4000))
    sticky = signal.lfilter([1], [1, -0.6], normal)
    draws = np.stack([normal, sticky, normal + np.linspace(0, 2, 4000), normal * [[1], [1], [1], [3]], 0 * normal], 2)
    r_hat, bulk = diagnostics.r_hat(draws), diagnostics.bulk_size(draws)
    assert (r_hat[:2] < 1.003).all() and (r_hat[2:4] > 1.05).all() and np.isnan([r_hat[4], bulk[4]]).all()
    assert bulk[:2] == pytest.approx([16_000, 16_000 * 0.4 / 1.6], rel=0.1)
    assert diagnostics.effective_size(draws) == close(np.minimum(bulk, diagnostics.tail_size(draws)))


def test_held_out_counts_are_scored_with_the_ends_of_bands_inside(runs):
    seen = np.array([4, 5, 24, 25, 75, 76, 95, 96])
    predicted = np.tile(np.r_[0:101, np.nan][:, None], 8)  # the last draw failed
    data = counts(seen, day=np.arange(8.0), region=list("xxxyyyyy"))
    fit = made_fit(runs.attrs, held_out_data=data, predictions=by_draw(predicted))
    grid = np.arange(101)
    crps = abs(grid[:, None] - seen).mean(axis=0) - abs(grid[:, None] - grid).mean() / 2
    assert ensemble.scores(fit).iloc[0, 1:].tolist() == close([8, crps.mean(), 0.25, 0.75])
    assert ensemble.scores(fit, region="y").iloc[0, 1:].tolist() == close([5, crps[3:].mean(), 0.4, 0.8])
    assert ensemble.scores(fit, by_region=True)["counts"].tolist() == [3, 5]
    assert predictions_table(fit, held_out=True)["tail"].tolist() == close((np.minimum(seen, 100 - seen) + 1) / 101)
    options = dict.fromkeys(["by_group", "by_horizon", "by_date"], True) | {"location": "US", "against": "theirs"}
    for option, value in options.items():
        with pytest.raises(InputError, match="go with a backtest"):
            ensemble.scores(fit, **{option: value})


def test_fits_are_compared_count_by_count_in_whatever_order_they_hold_them(runs):
    def fit_of(logs, order, seen=(5, 6, 7), draws=60):
        data = counts(np.array(seen)[order], day=np.arange(3.0)[order])
        return made_fit(runs.attrs, observed_data=data, log_likelihood=by_draw(np.tile(logs[order], (draws, 1))))

    worse, better = np.array([-1.0, -5, -3]), np.array([-2.0, -1, -2.5])
    fits = {"worse": fit_of(worse, [0, 1, 2]), "better": fit_of(better, [2, 0, 1], draws=50)}
    table = ensemble.compare(fits)
    assert table["fit"].tolist() == ["better", "worse"]
    assert table.iloc[1, 1:].tolist() == close(
        [1, -9, 3**0.5 * worse.std(), 0, 3.5, 3**0.5 * np.std(better - worse), 0]
    )
    fits["worse"].attrs["converged"] = False
    assert said(ensemble.compare, fits)[1] == ["worse: has not converged, so its score may be wrong"]
    with pytest.raises(InputError, match=r"has 9 at 1\.0 against 6 at 1\.0"):
        ensemble.compare(fits | {"other": fit_of(worse, [0, 1, 2], seen=(5, 9, 7))})
    with pytest.raises(InputError, match="has no score"):
        ensemble.compare(fits | {"other": fit_of(worse, [0, 1, 2], draws=49)})


# Plots


def band(collection):
    points = pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1]
    return np.ravel([points.min(), points.max()])


def bars(ax, origin=0):
    return [(bar.get_x() - origin, bar.get_x() + bar.get_width() - origin) for bar in ax.patches]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_fan_has_both_bands_and_draws_events_on_their_own_day(runs, ax):
    plots.fan(runs, "infections", region="y", ax=ax)
    values = runs["infections"].sel(scenario="closed", region="y").sum("group").values[:, 1:]
    assert ax.lines[1].get_xdata() == close(DAY_0 + np.arange(21))
    assert ax.lines[1].get_ydata() == close(np.median(values, axis=0))
    assert band(ax.collections[2]) == close(np.quantile(values, [0.05, 0.95], axis=0))
    assert band(ax.collections[3]) == close(np.quantile(values, [0.25, 0.75], axis=0))
    assert bars(ax, DAY_0) == [(4, 15)] and legend(ax) == ["open", "closed"]
    assert ax.get_ylabel() == "infections (people per day)"


def test_a_fan_draws_events_per_day_and_each_spell_within_the_run(ax):
    interventions = {
        "holidays": {"periods": [[2, 4], [9, 30]], "factor": 0.9},
        "rest": {"start": "day", "factor": 0.9},
    }
    sections = {"parameters": {"day": uniform(5, 9)}, "interventions": interventions, "output": {"every": 3}}
    solved = ensemble.solve(simple(time={"days": 12}, **sections))
    plots.fan(solved, "infections", ax=ax)
    assert ax.lines[0].get_ydata() == close(solved["infections"].values.ravel()[1:] / 3)
    assert bars(ax) == [(2, 4), (9, 12), (7, 12)]


def test_a_trigger_is_marked_while_half_of_the_members_have_it_on(ax):
    brake = {"when": {"series": "infected", "above": 1, "below": 0.5}, "factor": 0.5}
    study = simple(time={"days": 6}, parameters={"a": UNIT}, interventions={"brake": brake})
    solved = ensemble.solve(study, {"a": [0.1, 0.2, 0.3, 0.4]})
    solved["brake_active"][0] = (np.arange(4)[:, None] < [0, 1, 2, 3, 1, 4, 4]).astype(float)
    assert bars(plots.fan(solved, "infected", ax=ax)) == [(2, 4), (5, 6)]


def test_totals_by_age_have_the_90_per_cent_interval_per_head_of_the_regions_chosen(runs, ax):
    plots.by_age(runs, region=["y", "z"], ax=ax)
    totals = runs["infections"].sel(scenario="closed", region=["y", "z"]).sum(["time", "region"])
    rates = 1e5 * totals.values / np.add(PEOPLE["y"], PEOPLE["z"])
    assert np.array(ax.collections[1].get_segments())[..., 1].T.ravel() == close(
        np.quantile(rates, [0.05, 0.95], axis=0)
    )
    assert ax.lines[1].get_ydata().astype(float) == close(np.median(rates, axis=0))
    with pytest.raises(InputError, match="has no total"):
        plots.by_age(runs, "infected", ax=ax)


def test_each_regions_panel_is_of_the_scenario_and_the_solved_members_asked_for(runs):
    matplotlib.use("agg")
    first = plots.trajectories(with_status(runs, 1, 0, 1), "infected", "closed", count=3, by_region=True)
    pyplot.close(first.figure)
    assert [panel.get_title("right") for panel in first.figure.axes] == ["x", "y", "z"]
    curves = runs["infected"].sel(scenario="closed", region="z", member=[1, 6, 11]).sum("group")
    assert np.ravel([line.get_ydata() for line in first.figure.axes[2].lines]) == close(curves)
    assert first.lines[0].get_xdata() == close(DAY_0 + np.arange(22))
    with pytest.raises(InputError, match="cannot take ax"):
        plots.fan(runs, "infected", by_region=True, ax=first)


def test_a_lexis_diagram_is_of_the_mean_cube(runs, ax):
    (mesh,) = plots.lexis(runs, "closed", region="y", ax=ax).collections
    density = runs["density"].sel(scenario="closed", region="y").sum("group").mean("member").values
    assert np.allclose(mesh.get_array(), np.maximum(density.T, 1e-4 * density.max()))
    assert mesh.get_coordinates()[-1, -1].tolist() == [DAY_0 + 21, runs.sizes["tau"]]


def test_plots_of_indices_show_the_rows_asked_for_with_the_strongest_first(ax):
    labels = {"scenario": ["s", "t"], "output": ["o", "p"], "region": ["x", "y"], "index": ["S1", "ST"]}
    labels["parameter"] = ["a", "b", "(chance)"]
    table = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    table = table.assign(value=-np.arange(48.0), low=-np.arange(48.0) - 1, high=-np.arange(48.0) + 2)
    plots.indices(table, "p", "t", region="y", ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [-42, -43, -45, -46]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert ax.collections[0].get_segments()[0][:, 0].tolist() == [-43, -40]
    timed = pd.concat([table.assign(time=0), table.assign(time=1)])
    for index, values in [(None, [-34, -33]), ("S1", [-31, -30])]:
        over_time = plots.indices_over_time(timed, index, "t", region="y", ax=Figure().add_subplot())
        assert [line.get_ydata()[0] for line in over_time.lines[:2]] == values and legend(over_time) == ["b", "a"]
    with pytest.raises(InputError, match="is of metrics"):
        plots.indices_over_time(table, ax=ax)
    with pytest.raises(InputError, match="has no output 'q'"):
        plots.indices(table, "q", ax=ax)


def test_a_sweep_is_drawn_in_order_with_its_band_and_a_third_parameter_at_its_middle(ax):
    sweep = {"p": [2, 1], "q": [10, 20], "s": [300, 100, 200]}
    results = quick({"a": UNIT, "p": 0, "q": 0, "s": 0}, {"members": 4}, sweep=sweep)
    a, metric = drawn(results, "a"), "a + p + q + s + 1000 * acts"
    plots.sweep(results, metric, "act", ax=ax)
    assert np.ravel(ax.collections[0].get_array()).tolist() == close(a.mean() + np.array([1211, 1212, 1221, 1222]))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title("right")) == ("p", "q", "act, s=200")
    line = results.isel(scenario=((results["q"] == 10) & (results["s"] == 100)).values)
    lines = plots.sweep(line, metric, ax=Figure().add_subplot())
    assert legend(lines) == ["wait", "act"] and lines.lines[0].get_xdata().tolist() == [1, 2]
    assert band(lines.collections[0]) == close(np.quantile(a, [[0.05], [0.95]]) + np.array([111, 112]))


def test_shares_of_strains_are_of_the_members_that_have_infections():
    quantiles = quantiles_of_shares(np.array([[1.0, 3], [0, 0], [6, 2]]))
    assert quantiles[:, 0] == close([0.275, 0.375, 0.5, 0.625, 0.725])


def test_the_draws_that_test_a_condition_owe_nothing_to_the_designs_seed():
    results = quick({"a": UNIT}, {"method": "random", "members": 1000, "seed": 0})
    for level in ({"below": 0.2}, {"above": 0.7}):
        found = ensemble.conditions(results, "a", **level)
        assert set(found["parameter"]) == {"a"}
        assert found["coverage"].min() > 0.9 and found["density"].min() > 0.9


@pytest.mark.parametrize("regions", ["y", ["x", "z"]])
def test_selecting_regions_of_a_dataset_gives_their_metrics(runs, regions):
    table = ensemble.summary(runs.sel(region=regions), metric="infections_total")
    by_hand = runs["infections"].sel(region=np.atleast_1d(regions)).sum(["time", "group", "region"]).mean("member")
    assert table.query("statistic == 'mean'")["value"].tolist() == pytest.approx(by_hand.values.tolist())


def test_the_chance_that_a_parameter_exceeds_a_level_is_its_share_of_the_draws(plain):
    share = float((plain["parameters"].sel(parameter="a") > 0.3).mean())
    assert ensemble.exceedance(plain, "a", 0.3)["chance"].tolist() == pytest.approx([share, share])


def test_runs_that_are_joined_along_a_new_dimension_are_refused_with_a_cure_that_works(plain):
    joined = xr.concat([plain, plain], "model")
    with pytest.raises(InputError, match=r"joins several runs along model.*\.isel\(model=0\)"):
        ensemble.summary(joined)
    pd.testing.assert_frame_equal(ensemble.summary(joined.isel(model=0)), ensemble.summary(plain))


def test_exported_events_have_the_day_on_which_they_happened(runs, tmp_path):
    ensemble.export(runs, tmp_path / "days.csv", series=["infected", "infections"])
    table = pd.read_csv(tmp_path / "days.csv").query("time == 3")
    assert (set(table["date"]), set(table["event_date"])) == ({"2021-03-04"}, {"2021-03-03"})


def test_a_lexis_diagram_has_its_ages_in_days():
    results = ensemble.solve(simple(time={"days": 4}, output={"tau_step": 2, "tau_max": 10}))
    (mesh,) = plots.lexis(results, ax=Figure().subplots()).collections
    assert mesh.get_coordinates()[:, 0, 1].tolist() == [0, 2, 4, 6, 8, 10]
