"""What must hold of any study's likelihood, fit and backtest."""

import datetime
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generator import FORECAST_DAY, PLAIN, Form, quietly
from support import error, said, surrogate_errors

import ensemble
from ensemble.fitting.likelihood.accuracy import rough_plan
from ensemble.fitting.likelihood.sites import LOG_LIKELIHOOD, Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.model.accuracy.pilot import run_pilot
from ensemble.study.study import definition_of

AWKWARD = Form(has_awkward_names=True)


def target_of(recipe, form=PLAIN):
    return Target(definition_of(recipe.study(form, with_data=True)))


def log_likelihoods(target, table):
    """Return the log-likelihood at each row of a table of parameters."""
    size = len(next(iter(table.values())))
    values = target.sampler.complete(target.sampler.at_medians(table), target.scenario)
    plan = run_pilot(target.study, {target.scenario: values}, size).plan.without_short_cuts()
    return target.solve(plan, values, size, LOG_LIKELIHOOD).arrays["log_likelihood"].sum(axis=1)


@pytest.mark.parametrize(
    "form", [AWKWARD, Form(is_reversed=True), Form(weeks_later=30)], ids=["names", "order", "dates"]
)
def test_how_a_study_is_written_changes_no_likelihood(recipe, form):
    table = {"CUT": np.array([0.15, 0.35])}
    plain, other = target_of(recipe), target_of(recipe, form)
    assert error(log_likelihoods(other, recipe.named(table, form)), log_likelihoods(plain, table)) < 1e-8
    assert other.shapes == recipe.named(plain.shapes, form)


def test_a_prior_that_changes_the_likelihood_is_fitted(recipe):
    target = target_of(recipe, AWKWARD)
    labels = {name: next(iter(target.sampler.element_labels(name))) for name in target.sampler.priors}
    nudges = 0.01 * np.eye(len(labels) + 1, len(labels), -1)
    medians = np.array([target.sampler.medians[name].flat[0] for name in labels])
    unchanged, *changed = log_likelihoods(target, dict(zip(labels.values(), (medians + nudges).T, strict=True)))
    assert {name for name, value in zip(labels, changed, strict=True) if value != unchanged} <= set(target.shapes)


def test_a_surrogate_has_the_models_likelihood_close_by(recipe):
    if recipe.has("trigger"):
        pytest.skip("a trigger makes the counts jump")
    sites = Sites(target_of(recipe, AWKWARD))
    deviates = 0.002 * sites.from_prior(50 + 8 * sites.size, np.random.default_rng(0))
    errors, spreads = surrogate_errors(sites, rough_plan(sites, deviates), deviates)
    assert (errors < 0.05 * spreads).all()


@cache
def backtest_of(recipe):
    return said(ensemble.backtest, recipe.study(AWKWARD, with_data=True), workers=1)


def test_a_backtests_date_is_its_own_fit(recipe):
    study = recipe.study(AWKWARD, with_data=True)
    fit = quietly(ensemble.fit, quietly(study.update, {"fit.as_of": FORECAST_DAY, "fit.until": None}), workers=1)
    on_draws = quietly(study.update, {"fit.as_of": FORECAST_DAY, "design": None, "noise": None, "output": None})
    runs, messages = said(ensemble.run, quietly(on_draws.update, {"output.cube": False}), draws=fit, workers=1)
    assert not [message for message in messages if "differs from the fitted" in message and "until" not in message]
    assert any("approximate" in message for message in messages)

    name = recipe.named("ADMISSIONS", AWKWARD)
    (forecast,) = backtest_of(recipe)[0].children.values()
    theirs = forecast[name]["trajectories"].sel(day=FORECAST_DAY + 7).values.reshape(100, -1)
    ours = runs[name].isel(scenario=0).sel(time=FORECAST_DAY + 8).values.reshape(100, -1)
    assert np.all(abs(theirs.mean(axis=0) - ours.mean(axis=0)) < 0.7 * ours.std(axis=0))  # five standard errors


def test_a_backtest_scores_every_count_against_a_baseline_in_its_units(recipe, tmp_path):
    backtest, _ = backtest_of(recipe)
    scores = quietly(ensemble.scores, backtest).set_index(["observation", "model"])
    for name, observation in recipe.sections(AWKWARD, with_data=True)["observations"].items():
        rows = pd.DataFrame(observation["data"])
        rows = rows.drop_duplicates([key for key in ("x", "region", "group") if key in rows], keep="last")
        rows["day"] = [(date - datetime.date(2024, 9, 1)).days for date in rows["x"]]
        ahead = rows[rows["day"].between(FORECAST_DAY + 1, FORECAST_DAY + 14)]
        truth = ahead["y"] / observation.get("trials", 1)
        assert scores.loc[(name, "this study"), "forecasts"] == len(ahead), name
        assert scores.loc[(name, "this study"), "wis"] < 0.5 * truth.mean(), name
        assert scores.loc[(name, "flat baseline"), "wis"] < truth.mean(), name
    backtest.to_netcdf(tmp_path / "backtest.nc")
    again = quietly(ensemble.scores, xr.load_datatree(tmp_path / "backtest.nc"))
    pd.testing.assert_frame_equal(again.set_index(["observation", "model"]), scores)


def test_what_is_dated_after_a_backtests_day_changes_no_forecast_or_is_named(recipe):
    sections = recipe.sections(AWKWARD, with_data=True)
    day = sections["backtest"]["dates"][0]
    for observation in sections["observations"].values():
        data = observation["data"]
        data["y"] = [
            y / 2 if date > day else y for y, date in zip(data["y"], data.get("as_of", data["x"]), strict=True)
        ]
    backtest, messages = backtest_of(recipe)
    if recipe.has("dated_curve"):
        assert any(re.search(f"interventions.{recipe.named('TRAFFIC', AWKWARD)}.*after", text) for text in messages)
    changed = quietly(ensemble.backtest, quietly(ensemble.Study, **sections), workers=1)
    for label, forecast in backtest.children.items():
        xr.testing.assert_equal(changed[label], forecast)


def test_counts_that_are_final_are_not_taken_for_incomplete(recipe):
    recipe = recipe.without(*recipe.features - {"regions", "warm_up"})
    study = recipe.study(AWKWARD, with_data=True)
    name = recipe.named("ADMISSIONS", AWKWARD)
    late = quietly(study.update, {f"observations.{name}.complete": {"points": [[0, 0.5], [14, 1]]}})
    (forecast,) = quietly(ensemble.backtest, late, workers=1).children.values()
    (wanted,) = backtest_of(recipe)[0].children.values()
    assert error(forecast[name]["forecast"], wanted[name]["forecast"]) < 1e-6
