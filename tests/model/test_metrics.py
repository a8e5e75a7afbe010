"""The user's metrics, against the same numbers taken from the stored series."""

import numpy as np
import pytest
from support import aged, gamma, simple, uniform

import ensemble
from ensemble import InputError, StudyWarning

HOSPITAL = {"hospital": {"probability": [0.01, 0.02, 0.1], "enter": gamma(6, 3), "stay": gamma(8, 2)}}
BRAKE = {"brake": {"factor": 0.6, "when": {"series": "hospital", "above": 5000, "below": 2000}}}
TOWNS = {"size": {"regions": {"a": 1e6, "b": 3e5, "c": 5e4}}}


def test_each_way_to_take_a_number():
    metrics = {
        "winter": {"series": "hospital_new", "groups": ["old"], "start": "2025-01-21", "end": 50},
        "years": {"series": "hospital_new", "weights": [70, "w", -9], "discount": 0.5},
        "bed_days": {"series": "hospital", "start": 10, "end": 60},
        "highest": {"series": "infected", "take": "peak", "end": 30},
        "when": {"series": "hospital", "groups": ["young", "adult"], "take": "peak_day"},
        "left": {"series": "susceptible", "weights": [1, 0, 2], "take": "last", "end": 40},
        "full": {"series": "hospital", "take": "days_above", "above": "100 * w"},
        "first": {"series": "hospital", "take": "first_above", "above": 3000},
        "r": {"series": "r_effective", "take": "last"},
        "braking": {"series": "brake_active", "take": "first_above", "above": 0.5},
        "seen_total": {"series": "seen"},
        "cost": "w * doubled + brake_days",
        "doubled": "2 * winter",
    }
    study = aged(
        time={"days": 100, "start": "2025-01-01"},
        parameters={"w": uniform(30, 50)},
        outcomes=HOSPITAL,
        interventions=BRAKE,
        observations={"seen": {"series": "hospital_new", "period": 2}},
        metrics=metrics,
        design={"members": 5},
        output={"every": 2},
    )
    run = ensemble.run(study).isel(scenario=0)
    w, hospital = run["parameters"].sel(parameter="w").values, run["hospital"].sum("group")
    new = run["hospital_new"]
    weighed = 70 * new[..., 0] + w[:, None] * new[..., 1] - 9 * new[..., 2]
    winter = new.sel(group="old", time=slice(22, 50)).sum("time")
    expected = {
        "winter": winter,
        "years": (weighed * 1.5 ** (-(run["time"] - 1) / 365.25)).sum("time"),
        "bed_days": hospital.sel(time=slice(10, 60)).integrate("time"),
        "highest": run["infected"].sum("group").sel(time=slice(30)).max("time"),
        "when": run["hospital"][..., :2].sum("group").idxmax("time"),
        "left": run["susceptible"].sel(time=40).values @ [1, 0, 2],
        "full": (hospital > 100 * w[:, None]).astype(float).integrate("time"),
        "first": (hospital > 3000).idxmax("time"),
        "r": run["r_effective"][:, -1],
        "braking": run["brake_active"].idxmax("time"),
        "seen_total": run["seen"][:, 1:].sum("time"),
        "cost": w * 2 * winter + run["summary"].sel(metric="brake_days"),
    }
    for name, values in expected.items():
        assert run["summary"].sel(metric=name).values == pytest.approx(np.asarray(values), rel=1e-10), name
    without_series = ensemble.run(study.update({"output.series": []}))
    assert np.array_equal(without_series["summary"][0], run["summary"])


def test_regions_are_summed_before_a_peak_is_taken():
    metrics = {
        "two": {"series": "infected", "regions": ["a", "c"], "take": "peak"},
        "events": {"series": "infections", "regions": ["a", "c"]},
        "over": {"series": "infected", "take": "days_above", "above": {"regions": {"a": 9e4, "b": 3e4, "c": 5e3}}},
    }
    results = ensemble.run(simple(population=TOWNS, metrics=metrics))
    run = results.isel(scenario=0, member=0, group=0)
    assert run["summary"].sel(metric="two") == pytest.approx(run["infected"][:, [0, 2]].sum("region").max().item())
    assert run["summary"].sel(metric="over") == (run["infected"].sum("region") > 125e3).sum()
    assert np.array_equal(run["summary_by_region"].sel(metric="over"), (run["infected"] > [9e4, 3e4, 5e3]).sum("time"))
    of_two = ensemble.summary(results, metric="events", region=["a", "b"])["value"].iloc[0]
    assert of_two == pytest.approx(run["infections"][:, 0].sum().item())
    with pytest.raises(InputError, match="two is known for each region and for all, but not for some together"):
        ensemble.summary(results, metric="two", region=["a", "b"])


def test_an_expression_of_a_parameter_by_region_has_no_value_for_all():
    with pytest.warns(StudyWarning, match="price differs by region"):
        study = simple(
            population=TOWNS,
            parameters={"price": uniform(1, 2) | {"each": "region"}},
            metrics={"c": "price * infected_peak"},
            design={"members": 2},
        )
    run = ensemble.run(study)
    assert run["summary"].sel(metric="c").isnull().all() and run["summary_by_region"].notnull().all()


def test_a_level_that_is_never_passed_is_nan_and_no_failure(tmp_path):
    first = {"series": "infected", "take": "first_above", "above": 1e5}
    disease = {"r0": "r0", "generation_interval": gamma(5, 4)}
    study = simple(
        parameters={"r0": uniform(1.1, 2.5)}, disease=disease, metrics={"first": first}, design={"members": 64}
    )
    results = ensemble.run(study, tmp_path / "run")
    passes = (results["summary"].sel(metric="infected_peak") > 1e5).values[0]
    assert not results["status"].any() and 5 < passes.sum() < 60
    assert np.array_equal(results["summary"].sel(metric="first").notnull()[0], passes)
    with pytest.warns(StudyWarning, match=f"first has no value in {(~passes).sum()} of 64 members"):
        table = ensemble.summary(results)
    assert table.groupby("output")["members"].first()[["first", "infected_peak"]].tolist() == [passes.sum(), 64]
    with pytest.raises(InputError, match="first has no value"):
        ensemble.sensitivity(results, metric="first")
    with pytest.warns(StudyWarning, match="no value in 64 of 64"):
        assert ensemble.summary(results, metric="log(-r0)")["value"].isna().all()
    assert ensemble.sensitivity(results, method="shares").query("output == 'first'")["value"].isna().all()
    ensemble.report(results, tmp_path / "report.html")
    assert "members that have one" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "metric, message",
    [
        ({"series": "infectons"}, "metrics.m.series: unknown series 'infectons'; did you mean 'infections'"),
        ({"series": "infected", "start": 2.5}, "is no output time; take day 2 or 3"),
        ({"series": "infected", "end": 101}, "the outputs run from day 0 to day 100"),
        ({"series": "infected", "start": 9, "end": 9}, "end must come after start"),
        ({"series": "infected", "take": "days_above"}, "above: is missing"),
        ({"series": "infected", "above": 1}, "above: does not go with total"),
        ({"series": "infected", "take": "peak", "discount": 0.1}, "only a total is discounted"),
        ({"series": "r_effective", "weights": 2}, "needs a series by group"),
        ({"series": "infected", "groups": ["old"]}, "unknown group 'old'"),
        ("2 * infected", "infected is a series"),
        ("infections_totl", "did you mean 'infections_total'"),
        ("m + 1", "m -> m is a cycle"),
        (5, "must be a table"),
    ],
)
def test_bad_metrics_are_refused_by_name(metric, message):
    with pytest.raises(InputError, match=message):
        simple(metrics={"m": metric})
