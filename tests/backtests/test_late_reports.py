"""`complete`, reverting walks, and the approximate fit."""

import numpy as np
import pytest
import seasons
from scipy import stats
from seasons import date, releases, study_of
from support import ROOT, simple

import ensemble
from ensemble import InputError, StudyWarning

pytestmark = pytest.mark.filterwarnings("ignore:the fit is approximate")


def test_the_likelihood_is_of_the_share_that_is_in_and_a_run_is_of_whole_counts(tmp_path):
    study = seasons.study_of(seasons.releases(), tmp_path).update({"fit.as_of": seasons.date(66)})
    fit = ensemble.fit(study)
    r0 = fit["posterior"]["r0"].values[0, 0]
    run = ensemble.solve(study.replace(parameters={"r0": {"regions": dict(zip(seasons.SIZES, r0, strict=True))}}))
    weekly = run["hospital_new"].values[0, 0, 1:, :, 0].reshape(-1, 7, 2).sum(axis=1)
    expected = weekly[:9] * np.r_[[1] * 7, 0.9, 0.7][:, None]
    seen = fit["observed_data"]["admissions"].values
    exact = stats.poisson.logpmf(seen, expected.ravel())
    assert fit["log_likelihood"]["admissions"].values[0, 0] == pytest.approx(exact, abs=0.02)
    assert run["admissions"].values[0, 0, 63].ravel() == pytest.approx(weekly[8], rel=0.1)
    assert fit["posterior"]["r0"].mean(("chain", "draw")).values == pytest.approx([1.2, 1.25], abs=0.003)


def test_an_uncertain_share_is_learnt_in_each_region(tmp_path):
    prior = {"dist": "uniform", "low": 0.3, "high": 1.3, "each": "region"}
    complete = {"complete": {"points": [[4, "newest"], [11, 0.9], [18, 1]]}}
    parameters = seasons.model()["parameters"] | {"newest": prior}
    fit = ensemble.fit(seasons.study_of(seasons.releases(), tmp_path, complete, parameters=parameters))
    assert fit["posterior"]["newest"].mean(("chain", "draw")).values == pytest.approx(0.7, abs=0.04)


def walking(**walk):
    disease = {"r0": 1, "generation_interval": {"dist": "gamma", "mean": 5, "sd": 2}, "modulation": "exp(drift)"}
    prior = {"dist": "walk", "every": 10, "sd": 0.1} | walk
    return simple(parameters={"drift": prior}, disease=disease, output={"cube": False, "series": ["infections"]})


def test_a_reverting_walk_is_the_plain_walks_steps_with_each_knot_drawn_back():
    plain, reverting = (
        ensemble.run(walking(**walk).update({"design.members": 16}))["parameters"].values[0]
        for walk in ({}, {"revert": 20})
    )
    before = np.pad(reverting, [(0, 0), (1, 0)])[:, :-1]
    assert reverting - np.exp(-0.5) * before == pytest.approx(np.diff(plain, prepend=0), abs=1e-6)


def test_a_reverting_walk_goes_on_from_its_given_knots():
    knots = ensemble.solve(walking(revert=20, sd=0), {"drift[2]": 1.0})["parameters"].values[0, 0]
    assert knots == pytest.approx(np.r_[0, np.exp(-0.5 * np.arange(9))], abs=1e-6)


def test_only_a_walk_reverts():
    with pytest.raises(InputError, match="revert"):
        simple(parameters={"x": {"dist": "normal", "mean": 1, "sd": 1, "revert": 3}})


def test_the_approximate_fit_says_so_and_is_near_the_exact_one(fit):
    study = ensemble.Study.load(ROOT / "ensemble/examples/counts/study.toml")
    with pytest.warns(StudyWarning, match="the fit is approximate"):
        quick = ensemble.fit(study.update({"fit.method": "approximate", "fit.draws": 1000}))
    exact, near = (ensemble.summary(tree).set_index("parameter") for tree in (fit, quick))
    assert (abs(near["mean"] - exact["mean"]) / exact["sd"]).max() < 0.35
    assert (near["sd"] / exact["sd"]).between(0.7, 1.3).all()
    assert quick.attrs["solves"] < fit.attrs["solves"] / 3


def test_counts_before_fit_since_are_left_out(tmp_path):
    table = releases()
    table.loc[table["date"] < date(20), "count"] = 10**6
    fit = ensemble.fit(study_of(table, tmp_path).update({"fit.since": date(20)}), workers=1)
    assert fit["observed_data"]["admissions_day"].min() == 20
    assert fit["posterior"]["r0"].mean(("chain", "draw")).values == pytest.approx([1.2, 1.25], abs=0.005)
