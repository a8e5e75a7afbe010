"""Members chosen by a condition, and whole curves ranked by how central they are."""

import io

import numpy as np
import pandas as pd
import pytest
from support import command, gamma, said, simple, uniform, write_study

import ensemble
from ensemble import InputError
from ensemble.analysis.statistics.centrality import most_central_first


def column(results, name, scenario="open"):
    table, dimension = ("parameters", "parameter") if name in results["parameter"] else ("summary", "metric")
    return results[table].sel({"scenario": scenario, dimension: name}).values


def test_a_selection_has_the_same_members_in_every_scenario(results):
    level = np.median(column(results, "hospital_peak", "closed"))
    chosen = ensemble.select(results, f"not r0 < 2 and (hospital_peak < {level} or day >= 24)", "closed")
    is_low, is_late = column(results, "hospital_peak", "closed") < level, column(results, "day") >= 24
    expected = np.flatnonzero((column(results, "r0") >= 2) & (is_low | is_late))
    assert 20 < len(expected) < 180 and chosen.equals(results.isel(member=expected))


def test_every_answer_says_that_it_is_of_a_selection_and_of_how_many(results, tmp_path):
    chosen = ensemble.select(ensemble.select(results, "r0 > 2"), "day < 20")
    is_chosen = (column(results, "r0") > 2) & (column(results, "day") < 20)
    words = f"{is_chosen.sum()} of 200 members, where r0 > 2, and day < 20"
    table, warned = said(ensemble.summary, chosen, series="infected", quantiles=[0.5])
    medians = table.query("scenario == 'open' and statistic == 'median'")["value"]
    assert np.allclose(medians, np.median(results["infected"].values[0, is_chosen].sum(axis=-1), axis=0))
    assert warned == [f"this answer is of a selection: {words}"] and table.attrs["selection"] == words
    cube, warned = said(ensemble.cube, chosen)
    assert np.allclose(cube, results["density"].values[:, is_chosen].sum(axis=3).mean(axis=1)) and words in warned[0]
    ax, _ = said(ensemble.plots.fan, chosen, "infected")
    assert words in [text.get_text() for text in ax.texts]
    said(ensemble.report, chosen, tmp_path / "report.html")
    assert words.replace(">", "&gt;").replace("<", "&lt;") in (tmp_path / "report.html").read_text()


def test_results_of_one_scenario_need_none_named(results):
    chosen = ensemble.select(results.sel(scenario="open"), "infected_peak > 3e5")
    assert chosen.equals(ensemble.select(results, "infected_peak > 3e5", "open").sel(scenario=["open"]))


def test_where_selects_for_a_command(store, results):
    with pytest.warns(ensemble.StudyWarning, match="of a selection"):
        printed = command("summary", store, "--where", "infected_peak > 3e5", "--where-in", "open", "--format", "csv")
    assert set(pd.read_csv(io.StringIO(printed.stdout))["members"]) == {(column(results, "infected_peak") > 3e5).sum()}


@pytest.mark.parametrize(
    "where, message",
    [
        ("r_0 > 2", "r_0.*r0"),
        ("r0 > 9", "holds for none of the 200 members"),
        ("infected_peak > 3e5", "name the scenario to judge it in"),
        ("r0", "is not a condition"),
        ("r0 = 2", "is not a condition"),
        ("(r0 > 2) & (day > 20)", "join with and, or and not"),
        ("__import__('os').getpid() > 0", "getpid"),
        ("r0.real > 0", "real"),
    ],
)
def test_a_bad_condition_is_refused_with_its_cause(results, where, message):
    with pytest.raises(InputError, match=message):
        ensemble.select(results, where)


def test_indices_that_need_a_whole_design_refuse_a_selection():
    disease = {"r0": "r0", "generation_interval": gamma("mean", 4)}
    parameters = {"r0": uniform(2, 3), "mean": uniform(4, 6)}
    results = ensemble.run(simple(parameters=parameters, disease=disease, design={"method": "saltelli", "base": 8}))
    with pytest.raises(InputError, match="selection"):
        ensemble.sensitivity(ensemble.select(results, "r0 > 2.2"))


def test_a_run_goes_on_from_the_draws_of_a_selection(results, tmp_path):
    chosen = ensemble.select(results, "r0 > 2.9")
    longer = ensemble.run(write_study(tmp_path, ("days = 70", "days = 80")), draws=chosen)
    assert np.array_equal(longer["parameters"], chosen["parameters"])
    assert np.allclose(longer["infected"][:, :, :71], chosen["infected"], rtol=1e-5)


def test_the_most_central_curves_keep_the_peak_that_a_fan_hides():
    shifts = np.random.default_rng(1).normal(0, 8, 400)
    curves = np.exp(-(((np.arange(100) - 50 - shifts[:, None]) / 5) ** 2))
    ranked = abs(shifts[most_central_first(curves)])
    assert np.median(curves, axis=0).max() < 0.5 and ranked[:20].mean() < ranked[-20:].mean() / 3


def test_of_nested_curves_the_middle_one_is_the_most_central():
    heights = np.random.default_rng(2).permutation(101)
    ranked = heights[most_central_first(np.outer(heights, [1, 2, 1]))]
    assert abs(ranked[0] - 50) < 15 and set(ranked[-2:]) == {0, 100}


def test_the_curves_that_are_drawn_are_members_own(results):
    ax = ensemble.plots.curves(results, "hospital", "closed", count=3)
    members = results["hospital"].sel(scenario="closed").sum("group").values
    assert len(ax.lines) == 3
    assert all(np.isclose(members, line.get_ydata(), rtol=1e-6).all(axis=1).any() for line in ax.lines)
