"""Summaries, chances and contrasts, against sums taken by hand."""

import numpy as np
import pytest
from scipy import special
from support import gamma, simple, uniform

import ensemble
from ensemble.analysis import slabs


def test_quantiles_sum_groups_and_weeks_within_each_member(results):
    table = ensemble.summary(results, series="infections", weekly=True, quantiles=[0.1]).query(
        "scenario == 'open' and statistic == '10%'"
    )
    # Day 0 is a Wednesday, so the first whole week runs from day 4 to day 11.
    weeks = results["infections"].values[0, :, 5:68].astype(float).sum(axis=2).reshape(200, 9, 7).sum(axis=2)
    assert table["value"].to_numpy() == pytest.approx(np.quantile(weeks, 0.1, axis=0))
    assert table["time"].iloc[0] == 11 and set(table["date"].dt.day_name()) == {"Saturday"}


def test_a_store_larger_than_the_budget_gives_the_same_answers(results, monkeypatch):
    monkeypatch.setattr(slabs, "BUDGET", 100_000)
    monkeypatch.setattr(slabs, "STRIP_BUDGET", 100_000)
    density = results["density"].values.astype(float).sum(axis=3)
    assert np.allclose(ensemble.cube(results, [0.3]).values[..., 0], np.quantile(density, 0.3, axis=1), rtol=1e-12)
    assert np.allclose(ensemble.cube(results), density.mean(axis=1), rtol=1e-12)
    assert np.allclose(ensemble.age_profile(results, 30), density[:, :, 30].mean(axis=1), rtol=1e-12)


def test_the_monte_carlo_error_is_the_spread_between_seeds(tmp_path):
    def table(seed):
        study = simple(
            time={"days": 200},
            parameters={"r0": uniform(2, 3)},
            disease={"r0": "r0", "generation_interval": gamma(5, 4)},
            initial={"infected": 0.1},
            design={"method": "random", "members": 256, "seed": seed},
            output={"series": [], "cube": False},
        )
        return ensemble.summary(ensemble.run(study, tmp_path / str(seed)), metric="infections_total", quantiles=[0.25])

    summaries = [table(seed) for seed in range(20)]
    values = np.array([summary["value"] for summary in summaries])
    errors = np.array([summary["mc_error"] for summary in summaries])
    assert values.std(axis=0) / errors.mean(axis=0) == pytest.approx(1, abs=0.4)
    exact = 1e6 * (1 + special.lambertw(-2.25 * np.exp(-2.25)).real / 2.25)
    assert abs(values[:, 1].mean() - exact) < errors[:, 1].mean()


def test_exceedance(results):
    beds = results["hospital"].values.astype(float).sum(axis=3)
    ever = ensemble.exceedance(results, "hospital", 5000)
    assert ever["chance"].to_numpy() == pytest.approx((beds.max(axis=2) > 5000).mean(axis=1))
    over_time = ensemble.exceedance(results, "hospital", 5000, over_time=True)
    assert over_time["chance"].to_numpy() == pytest.approx((beds > 5000).mean(axis=1).ravel())
    assert over_time["mc_error"].min() > 0


def test_contrasts_are_paired(results):
    free, closed = results["summary"].sel(metric="infected_peak").values
    table = ensemble.contrast(results, "open", metric="infected_peak").set_index(["measure", "statistic"])["value"]
    assert table["averted", "5%"] == pytest.approx(np.quantile(free - closed, 0.05))
    assert table["averted_share", "mean"] == pytest.approx(np.mean(1 - closed / free))
    assert table["chance_lower", "mean"] == np.mean(closed < free)
    early = ensemble.contrast(results, "open", series="infections").query("time < 15")
    assert not early["value"].any()


def test_members_never_vanish_silently(results):
    results = results.load()
    results["status"][1, :10] = 1
    results["summary"][1, :10] = np.nan
    with pytest.warns(ensemble.StudyWarning, match="10 failed"):
        assert set(ensemble.contrast(results, "open")["members"]) == {190}
    results["summary"][0, 50] = np.nan
    with pytest.raises(ensemble.RunError, match="a chunk is lost"), pytest.warns(ensemble.StudyWarning):
        ensemble.summary(results)


def test_every_analysis_refuses_incomplete_results(results, tmp_path):
    results["status"][0, :64] = -1
    calls = [
        (ensemble.summary, [], {}),
        (ensemble.contrast, ["open"], {}),
        (ensemble.exceedance, ["hospital", 1], {}),
        (ensemble.sensitivity, [], {}),
        (ensemble.cube, [], {}),
        (ensemble.report, [tmp_path / "a.html"], {}),
        (ensemble.export, [tmp_path / "a.csv"], {}),
        (ensemble.hubverse, [tmp_path / "b.csv"], {"location": "GB"}),
    ]
    for function, arguments, options in calls:
        with pytest.raises(ensemble.InputError, match="incomplete: 64 of 400"):
            function(results, *arguments, **options)
    with pytest.warns(ensemble.StudyWarning, match="64 not yet run"):
        assert set(ensemble.summary(results, allow_incomplete=True)["members"]) == {136, 200}


def test_selections_are_understood_or_refused(results):
    old = ensemble.summary(results.sel(group="old", scenario="open"), series="infected", by_group=True, quantiles=[0.5])
    assert old["value"].iloc[-2] == pytest.approx(float(results["infected"][0, :, -1, 1].mean()))
    with pytest.raises(ensemble.InputError, match="need every output time"):
        ensemble.summary(results.isel(time=slice(4, None, 7)), series="infections", weekly=True)
