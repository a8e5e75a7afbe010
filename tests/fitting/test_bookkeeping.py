"""Which rows, draws and days go where in a fit and in a backtest, and what each says about itself."""

import datetime
import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import gamma, said, simple, uniform

import ensemble
from ensemble import InputError
from ensemble.analysis.backtests import forecasts, rivals, scores, submissions
from ensemble.analysis.backtests.forecasts import BASELINE, LEVELS, OURS, Forecasts
from ensemble.analysis.statistics.posterior import APPROXIMATE
from ensemble.backtesting import driver
from ensemble.backtesting.tasks import flat_quantiles, gathered, tasks_of
from ensemble.backtesting.vintages import Vintage, dates_of_backtest
from ensemble.fitting import checkpoints, fit_warnings
from ensemble.fitting import forecasts as forecasting
from ensemble.fitting.approximation.modes import modes_among
from ensemble.fitting.approximation.search import climb
from ensemble.fitting.draws import with_draws
from ensemble.fitting.likelihood import accuracy
from ensemble.fitting.likelihood.accuracy import Errors
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target, is_impossible, rows_of
from ensemble.fitting.parts import description, parts_of
from ensemble.fitting.sampling.stages import budget_of
from ensemble.fitting.sampling.state import State
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.fitting.tree import tree_of
from ensemble.model.grid import Plan
from ensemble.store.layout import identity_of
from ensemble.store.storage import storage_at
from ensemble.study.definition import from_json
from ensemble.study.study import definition_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:the fit is approximate",
    "ignore:.*(has no releases|has nothing for|as no region of the study)",
    "ignore:.*(counts events over output.every|so it never acts|so they move with time.start)",
)
START = datetime.date(2024, 1, 1)
PLAN = Plan(0.5, cells=80)
EACH = {"each": "region"}
WALK = {"dist": "walk", "every": 7, "sd": 0.1}
WEEKS = {"x": [7, 14, 21, 28], "y": [400, 700, 900, 1500]}
WEEKLY = {"series": "infections", "period": 7}
REGIONS = {"size": {"regions": {"a": 1e6, "b": 2e6, "c": 3e6}}}
BY_REGION = {"x": [7, 7, 14, 14], "y": [400, 500, 700, 900], "region": ["c", "a", "c", "a"]}


def date(day):
    return START + datetime.timedelta(day)


def small(changes=None, data=WEEKS, **sections):
    base = {
        "time": {"days": 35, "start": START},
        "parameters": {"r0": uniform(1, 2)},
        "disease": {"r0": "r0", "generation_interval": gamma(5, 4)},
        "observations": {"seen": WEEKLY | {"data": data}},
        "solver": {"step": 0.5},
    }
    study = simple(**base | sections)
    return definition_of(study.update(changes) if changes else study)


def regional(changes=None, data=BY_REGION, **sections):
    return small(changes, data, **{"population": REGIONS, "parameters": {"r0": uniform(1, 2) | EACH}} | sections)


def ended(sites, deviates, **state):
    """A fit that is over, with these draws (draw, number) in two chains."""
    deviates = np.reshape(deviates, (len(deviates), -1)).astype(float)
    rates = np.linspace(0, 1, len(deviates)).reshape(2, -1)
    state = State(**{"phase": "done", "plan": PLAN} | state)
    return SimpleNamespace(sites=sites, target=sites.target, deviates=deviates, acceptance_rates=rates, state=state)


def tree_with(study, *deviates, **state):
    fits = [ended(part.sites, draws, **state) for part, draws in zip(parts_of(study), deviates, strict=True)]
    return tree_of(study, fits, {"kind": "fit"} | identity_of(study))


def about(words, messages):
    return [message for message in messages if words in message]


@pytest.mark.parametrize(
    ("fit", "held_out", "days"),
    [
        ({"since": 14, "until": 21}, False, [14, 21]),
        ({"since": 14, "until": 21}, True, [28]),
        ({"since": 14, "until": 21}, None, [14, 21, 28]),
        ({"since": 14.5, "until": 27.5}, False, [21]),
        ({"until": 0}, True, [7, 14, 21, 28]),
        ({}, True, []),
    ],
)
def test_since_and_until_both_include_their_day(fit, held_out, days):
    rows = rows_of(small(fit=fit).spec, held_out)
    assert [day for chosen in rows.values() for day in np.array(WEEKS["x"])[chosen]] == days
    assert bool(rows) == bool(days)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"fit": {"until": 3}}, "no data to fit; make fit.until later$"),
        ({"fit": {"since": 10, "until": 12}}, "make fit.until later, or make fit.since earlier$"),
        ({"fit": {"as_of": 3}}, "no data to fit; make fit.as_of later$"),
        ({"observations": {"seen": WEEKLY}}, "no data to fit; give an .* its `data`$"),
        ({"parameters": {"r0": 1.5, "idle": uniform(0, 1)}}, "nothing that the data depend on is uncertain"),
        ({"design": {"method": "table", "draws": {"r0": [1.2, 1.3]}}}, "a table of draws cannot be fitted"),
        ({"data": {"x": [7, 14.004], "y": [1, 2]}}, "share no step of 1/200 day"),
        ({"parameters": {"r0": uniform(1, 2), "w": WALK, "w_knot": uniform(0, 1)}}, "w_knot: would share its place"),
        ({"population": REGIONS, "parameters": {"r0": "Region", "Region": uniform(1, 2)}}, "Region: would share"),
        ({"observations": dict.fromkeys(["a", "a_day"], WEEKLY | {"data": WEEKS})}, "a_day: would share its place"),
        (
            {
                "output": {"every": 7},
                "interventions": {"brake": {"factor": 0.5, "when": {"series": "infections", "above": 9}}},
            },
            r"brake.when: a fit does not depend on \[output\]",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cure(sections, message):
    study = small(**sections)
    with pytest.raises(InputError, match=message):
        parts_of(study)


def test_a_fit_solves_only_the_days_outcomes_and_measures_that_its_data_need():
    delay = {"enter": gamma(3, 2)}
    outcomes = {"ill": delay, "ward": delay | {"follows": "ill"}, "dead": delay | {"follows": "ward"}}
    outcomes |= {"watched": delay, "tested": delay, "idle": delay | {"probability": "idle"}}
    study = small(
        parameters={"r0": uniform(1, 2), "idle": uniform(0, 1), "cut": uniform(0, 1)},
        outcomes=outcomes,
        observations={
            "seen": WEEKLY | {"series": "dead_new", "among": "tested_new", "data": WEEKS, "noise": "normal", "sd": 1}
        },
        interventions={
            "brake": {"factor": "cut", "when": {"series": "watched_new", "above": 9}},
            "other": {"factor": "idle", "start": 3},
        },
        scenarios={"imagined": {"interventions": ["other"]}, "real": {"interventions": ["brake"]}},
        fit={"scenario": "real", "until": 21},
    )
    target = Target(study)
    assert set(target.spec.outcomes) == set(outcomes) - {"idle"} and set(target.shapes) == {"r0", "cut"}
    assert list(target.spec.interventions) == ["brake"] and target.spec.interventions["brake"].when.over == 1
    assert (target.spec.time.days, Target(study, with_held_out=True).spec.time.days) == (21, 28)
    assert Target(small(data={"x": [7.25, 14.25], "y": [1, 2]})).spec.time.days == 15


def test_a_prior_that_sets_both_a_mean_and_a_spread_is_no_prior_of_the_noise():
    parameters = {name: uniform(1, 2) for name in ("r0", "k", "both", "behind")} | {"set": uniform(0, 1)}
    seen = {"noise": "normal", "sd": "k * both", "scale": "both * set", "data": WEEKS}
    scenarios = {"real": {"parameters": {"set": "behind / 2"}}}
    target = Target(small(parameters=parameters, observations={"seen": WEEKLY | seen}, scenarios=scenarios))
    assert target.noise_priors == {"k"} and set(target.shapes) == {"r0", "k", "both", "behind"}


def test_a_count_is_impossible_only_if_nobody_or_everybody_is_expected():
    def marks(expected, seen, **keys):
        counts = Target(small(observations={"seen": WEEKLY | {"data": WEEKS} | keys})).counts["seen"]
        return is_impossible(None, counts, np.array([expected], float), np.array(seen))[0].tolist()

    assert marks([0, 0, 1e-20, 5], [0, 0.5, 1, 0]) == [0, 1, 0, 0]
    assert marks([0, 0, 0, 5], [0, 1, 1, 0], noise="normal", sd=1) == [0, 0, 0, 0]
    assert marks([1, 1, 0.999, 0], [1999, 2000, 0, 1], noise="binomial", trials=2000) == [1, 0, 0, 1]


def test_the_first_fitted_count_that_every_solved_draw_finds_impossible_is_named():
    study = regional(data=BY_REGION | {"dated": True}, fit={"until": 7})
    whole = Target(study, with_held_out=True)
    solved = SimpleNamespace(arrays={"impossible": np.array([[1, 1, 1, 1], [0, 1, np.nan, 1], [np.nan] * 4])})
    (every,), (fitted,) = whole.impossible_counts(solved, "try"), fit_warnings.impossible_counts(study, whole, solved)
    assert "no try can produce the count of 500 (a, 2024-01-08), or 2 more of its counts;" in every
    assert "no draw can produce the count of 500 (a, 2024-01-08);" in fitted
    assert not list(whole.impossible_counts(SimpleNamespace(arrays={"impossible": np.full((2, 4), np.nan)}), "draw"))


def test_regions_are_parts_of_their_own_unless_they_share_a_number_or_a_count():
    parts = parts_of(regional())
    assert [part.study.spec.regions for part in parts] == [["a"], ["c"]]
    assert description(parts) == "1 numbers in each of 2 regions"
    assert description(parts_of(regional(data=WEEKS))) == "3 numbers"
    only_later = {"x": [7, 14], "y": [4, 5], "region": ["b", "c"]}
    assert [part.study.spec.regions for part in parts_of(regional(data=only_later, fit={"until": 7}))] == [["b"]]


def pooled(count, **prior):
    size = {"regions": dict.fromkeys(["a", "b", "c", *map(str, range(count - 3))], 1e6)}
    r0 = {"dist": "normal", "mean": "centre", "sd": 0.1} | EACH | prior
    return regional(population={"size": size}, parameters={"centre": uniform(1, 2), "r0": r0})


def test_more_than_24_numbers_are_pooled_and_each_site_sums_its_own_rows():
    assert description(parts_of(pooled(23))) == "24 numbers"
    parts = parts_of(pooled(24))
    assert description(parts) == "25 numbers, of which 24 regions share 1"
    rows = np.array([[1, 20, 300, 4000], [np.nan, 1, 1, 2]])
    sums = parts[0].sites.summed(rows)
    assert sums[:, :4].tolist() == [[4020, 0, 301, 0], [3, 0, -np.inf, 0]]


@pytest.mark.parametrize("dist", ["normal", "lognormal"])
def test_a_centred_number_is_the_value_that_the_model_sees(dist):
    sites = Sites(Target(pooled(24, dist=dist)))
    deviates = sites.from_prior(3, np.random.default_rng(0))
    centred, r0 = sites.centred_from(deviates), sites.target.drawn(sites.flattened(deviates))["r0"]
    assert centred[..., 1] == pytest.approx(r0 if dist == "normal" else np.log(r0))
    assert sites.deviates_from(centred) == pytest.approx(deviates)


def test_the_steps_error_is_the_spread_of_the_worst_sites_gaps(monkeypatch):
    sites, gaps = Sites(Target(small())), np.r_[np.arange(11.0), -np.inf][:, None] * [1, 3] + 100
    monkeypatch.setattr(sites, "log_likelihood", lambda plan, _: gaps if plan.step == PLAN.step else 0)
    errors = accuracy.errors_at(sites, PLAN, np.zeros((2, 1, 1)))
    assert errors.likelihood == pytest.approx(3 * 8 / 2.56) and 0 < errors.series < 0.02
    assert accuracy.judged_draws(151).tolist() == list(range(0, 151, 10))


@pytest.mark.parametrize(("solver", "step"), [({}, 0.25), ({"step": 1}, 1)])
def test_a_plan_loses_its_short_cuts_first_and_keeps_a_step_that_was_given(solver, step, monkeypatch):
    rough = Plan(1.0, cells=40, depth=10.0, precision="float32", settle=1e-4)
    monkeypatch.setattr(accuracy, "run_pilot", lambda *_: SimpleNamespace(plan=rough))
    monkeypatch.setattr(accuracy, "errors_at", lambda _, plan, __: Errors(0, 0.2 * plan.step))
    plan = accuracy.settled_plan(Sites(Target(small(solver=solver))), np.zeros((2, 1, 1)))
    assert (plan.step, plan.depth, plan.precision, plan.settle) == (step, 1, "float64", 0)


DEVIATES = np.linspace([-0.6, 1, -1], [0.4, -0.5, 2], 40)


def walking(changes=None):
    disease = {"r0": "r0", "generation_interval": gamma(5, 4), "modulation": "exp(drift)"}
    parameters = {"r0": uniform(1, 2), "drift": WALK, "idle": uniform(5, 6), "twice": "2 * r0", "fixed": 3}
    more = {"series": "infections", "noise": "normal", "sd": 30, "data": {"x": [40, 12, 20, 3], "y": [1, 90, 150, 60]}}
    observations = {"seen": WEEKLY | {"data": WEEKS}, "more": more | {"period": 1}}
    fit = {"since": 5, "until": 14, "seed": 3}
    return small(changes, parameters=parameters, disease=disease, observations=observations, fit=fit)


@pytest.fixture(scope="module")
def tree():
    return tree_with(walking(), DEVIATES, errors=Errors(1e-5, 0), solves=77, proposed=100, failed=1.6)


def in_order(study):
    """The columns of DEVIATES that are r0's and the walk's."""
    slices = Target(study).slices
    return DEVIATES[:, slices["r0"]].ravel(), DEVIATES[:, slices["drift"]]


def test_the_posterior_has_the_fitted_draws_and_draws_the_rest_anew(tree):
    (r0, steps), posterior = in_order(walking()), tree["posterior"]
    assert set(posterior) == set(tree["prior"]) == {"r0", "drift", "idle", "twice"}
    assert posterior["r0"].values == pytest.approx(1 + stats.norm.cdf(r0).reshape(2, 20))
    assert posterior["twice"].values == pytest.approx(2 * posterior["r0"].values)
    knots = posterior["drift"].values.reshape(40, 5)
    assert posterior["drift_knot"].values.tolist() == [1, 2, 3, 4, 5]
    assert knots[:, :2] == pytest.approx(0.1 * steps.cumsum(axis=1))
    assert np.diff(knots)[:, 1:].std() == pytest.approx(0.1, rel=0.2)
    assert tree["prior"]["r0"].shape == (1, 40) and tree["prior"]["r0"].std() > 0.22
    attrs = {"fitted": {"r0": 0, "drift": 2}, "by_region": False, "step": 0.5, "error_estimate": 1e-5, "solves": 77}
    attrs |= {"proposals": 100, "failed": 2, "converged": True}
    assert {key: tree.attrs[key] for key in attrs} == attrs


def test_each_row_keeps_its_count_and_its_labels(tree):
    for group, name, days, counts in [
        ("observed_data", "seen", [7, 14], [400, 700]),
        ("observed_data", "more", [12], [90]),
        ("held_out_data", "seen", [21, 28], [900, 1500]),
        ("held_out_data", "more", [20], [150]),
    ]:
        rows, written = tree[group][name], walking().spec.observations[name].data
        assert rows.values.tolist() == counts and rows[f"{name}_day"].values.tolist() == days
        assert [written.x[row] for row in rows[f"{name}_row"].values] == days
        assert rows[f"{name}_date"].values.astype("datetime64[D]").tolist() == list(map(date, days))


def test_the_stored_densities_predictions_and_r_are_those_of_a_run_on_the_same_draws(tree):
    posterior = tree["posterior"]
    values = {f"drift[{knot}]": posterior["drift"].values[..., knot - 1].ravel() for knot in range(1, 6)}
    study = ensemble.Study(**json.loads(walking().json))
    run = ensemble.solve(study, values | {"r0": posterior["r0"].values.ravel()}).isel(scenario=0)
    daily = run["infections"].values[..., 0]
    weekly = daily[:, 1:29].reshape(40, 4, 7).sum(axis=2)
    seen, more = stats.poisson.logpmf([400, 700], weekly[:, :2]), stats.norm.logpdf(90, daily[:, 12], 30)
    assert tree["log_likelihood"]["seen"].values.reshape(40, 2) == pytest.approx(seen, rel=1e-3)
    assert tree["log_likelihood"]["more"].values.ravel() == pytest.approx(more, rel=1e-3)
    stored = tree["log_likelihood"]["seen"].values.sum(axis=2) + tree["log_likelihood"]["more"].values[..., 0]
    prior = (tree["sample_stats"]["lp"].values - stored).ravel()
    assert prior == pytest.approx(-0.5 * (DEVIATES**2).sum(axis=1), abs=1e-3)
    assert tree["sample_stats"]["acceptance_rate"].values.ravel() == pytest.approx(np.linspace(0, 1, 40))
    drawn = np.concatenate([tree[group]["seen"].values for group in ("posterior_predictive", "predictions")], axis=2)
    residuals = (drawn.reshape(40, 4) - weekly) / weekly**0.5
    assert abs(residuals.mean()) < 0.3 and residuals.std(axis=0) == pytest.approx(1, abs=0.35)
    curve = tree["fitted"]["r_effective"]
    assert curve.values == pytest.approx(np.quantile(run["r_effective"][:, :29], curve["quantile"], axis=0), rel=1e-3)


@pytest.fixture(scope="module")
def apart():
    study = regional(fit={"until": 14})
    first, second = (part.sites for part in parts_of(study))
    fits = [
        ended(first, [-0.4, -0.3, -0.2, -0.1], errors=Errors(1e-6, 0), solves=5, proposed=60, failed=1),
        ended(second, [1, 2, 3, 4], errors=Errors(2e-6, 0), solves=7, proposed=40, failed=2, objection="it is stuck"),
    ]
    fits[1].state, fits[1].acceptance_rates = replace(fits[1].state, plan=Plan(1.0)), np.ones((2, 2))
    return tree_of(study, fits, {"kind": "fit"} | identity_of(study))


def test_regions_that_are_fitted_apart_come_together_in_their_places(apart):
    r0 = apart["posterior"]["r0"].sel(region=["a", "c"]).values.reshape(4, 2)
    deviates = np.array([[-0.4, 1], [-0.3, 2], [-0.2, 3], [-0.1, 4]])
    assert r0 == pytest.approx(1 + stats.norm.cdf(deviates))
    rows = apart["observed_data"]["seen"]
    assert dict(zip(rows.values, rows["seen_region"].values, strict=True)) == {400: "c", 500: "a", 700: "c", 900: "a"}
    prior = apart["sample_stats"]["lp"].values - apart["log_likelihood"]["seen"].values.astype(float).sum(axis=2)
    assert prior.ravel() == pytest.approx(-0.5 * (deviates**2).sum(axis=1))
    assert apart["sample_stats"]["acceptance_rate"].values.ravel() == pytest.approx(np.linspace(0.5, 1, 4))
    keys = ("by_region", "step", "error_estimate", "solves", "proposals", "failed", "converged")
    assert [apart.attrs[key] for key in keys] == [True, 1, 2e-6, 12, 100, 3, False]


def test_a_fit_says_what_failed_what_had_no_data_and_that_nothing_was_held_out(apart, tree):
    assert apart.attrs["warnings"][0] == "c did not converge: it is stuck"
    for words in ("fails for 3% of the proposals", "b has no data, so", "nothing is held out"):
        assert len(about(words, apart.attrs["warnings"])) == 1
    for words in ("of the proposals", "has no data", "held out", "approximate", "solver:", "draws fail"):
        assert not about(words, tree.attrs["warnings"])


def test_draws_that_fail_are_counted_and_left_out_of_the_curves():
    study = small({"parameters.r0": uniform(-1, 3), "fit.method": "approximate"})
    tree = tree_with(study, [0.1, -2, 0.1, 0.1], proposed=100, failed=2, errors=Errors(np.nan, np.nan))
    assert np.isnan(tree["sample_stats"]["lp"].values).tolist() == [[False, True], [False, False]]
    assert np.isfinite(tree["fitted"]["r_effective"]).all() and np.isnan(tree.attrs["error_estimate"])
    messages = tree.attrs["warnings"]
    assert about("1 draws fail on the way", messages) and about("error was not checked", messages)
    assert APPROXIMATE in messages and not about("of the proposals", messages) and tree.attrs["converged"]


def test_what_is_drawn_anew_follows_the_fits_seed():
    drawn = [tree_with(small({"parameters.idle": uniform(0, 1), "fit.seed": seed}), [0, 0, 0, 0]) for seed in (1, 1, 2)]
    for path in ("posterior/idle", "prior/r0", "posterior_predictive/seen"):
        assert drawn[0][path].equals(drawn[1][path]) and not drawn[0][path].equals(drawn[2][path])


def test_a_fit_that_ran_out_says_its_budget_and_why():
    sites = Sites(Target(small(fit={"budget": 1234})))
    fits = [
        ended(sites, [0, 0], phase="tempering", solves=1300),
        ended(sites, [0, 0], phase="sampling", objection="R-hat is 2", guesses=10**7),
    ]
    first, second = fit_warnings.unconverged([*fits, ended(sites, [0, 0])], by_region=False)
    assert first.startswith("the fit did not converge within its budget of 1,234 solves; it was still tempering.")
    assert "budget of 3,150,000 steps on its surrogate; R-hat is 2. Raise" in second


@pytest.mark.parametrize(("errors", "count"), [((0.02, 0.1), 0), ((0.021, 0), 1), ((0, 0.101), 1)])
def test_a_step_is_warned_of_once_from_twice_its_tolerance(errors, count):
    sites = Sites(Target(small({"solver.tolerance": 0.01})))
    fits = [ended(sites, [0, 0], errors=each) for each in (None, Errors(0, 0), Errors(*errors), Errors(*errors))]
    sizes = f"a step of 0.5 has an error of {errors[0]:.1e} in the series, and of {errors[1]:.2g} in the log"
    assert [sizes in message for message in fit_warnings.of_the_step(fits)] == [True] * count


def cautions(study, deviates, seen=(500,) * 100):
    """The warnings of a fit whose predictions of each count are the numbers up to 1,000."""
    sites, labels = parts_of(study)[0].sites, {"seen_day": ("seen_row", np.arange(100.0))}
    drawn = np.linspace(0, 1000, 2001).repeat(100).reshape(1, -1, 100)
    groups = {
        "/": xr.Dataset(attrs={"failed": 0, "proposals": 0}),
        "observed_data": xr.Dataset({"seen": ("seen_row", np.array(seen, float))}, labels),
        "posterior_predictive": xr.Dataset({"seen": (("chain", "draw", "seen_row"), drawn)}, labels),
    }
    solved = SimpleNamespace(failed=np.zeros((1, 1), bool))
    return list(fit_warnings.of_fit(xr.DataTree.from_dict(groups), study, [ended(sites, deviates)], solved))


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        ([2000] * 2 + [995] * 3, None),
        ([2000] * 3, "3 of 100 counts lie far outside the fitted bands, such as 2000 against 500"),
        ([980] * 23, None),
        ([980] * 25, "and 75% lie in the 90% band"),
    ],
)
def test_a_misfit_is_named_only_beyond_what_chance_explains(odd, words):
    messages = cautions(small(), [0, 0], [500] * (100 - len(odd)) + odd)
    assert [words in message for message in messages] == ([True] if words else [])


@pytest.mark.parametrize(
    ("prior", "centre", "spread", "words"),
    [
        (uniform(1, 2), 0.9, 1, "presses on its prior's high of 2;"),
        (uniform(1, 2), -0.9, 1, "presses on its prior's low of 1;"),
        (uniform(1, 2), 0.7, 1, None),
        (uniform(1, 2), 2, 0.1, None),
        ({"dist": "normal", "mean": 2, "sd": 0.1}, -3.2, 0.1, "lies far out in its prior's tail"),
        ({"dist": "normal", "mean": 2, "sd": 0.1}, 3.0, 0.1, None),
        ({"dist": "choice", "values": [1, 2]}, 3.5, 0.1, None),
    ],
)
def test_a_posterior_that_conflicts_with_its_prior_is_named(prior, centre, spread, words):
    deviates = centre + spread * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    messages = cautions(small(parameters={"r0": prior}), deviates)
    assert [f"parameters.r0: the posterior {words}" in message for message in messages] == ([True] if words else [])


def test_a_conflict_with_a_prior_names_its_regions():
    (message,) = cautions(regional(data=WEEKS), np.tile([0, 3.5, 3.5], (2, 1)))
    assert "the posterior in b, c lies far out" in message


def columns(study, fit):
    return json.loads(with_draws(study, fit).json)["design"]["draws"]


def test_a_run_takes_whole_draws_up_to_the_last_fitted_knot(tree):
    taken, posterior = columns(walking(), tree), tree["posterior"]
    assert set(taken) == {"r0", "drift[1]", "drift[2]"}
    whole = np.c_[posterior["r0"].values.ravel(), posterior["drift"].values.reshape(40, 5)[:, :2]]
    rows = np.transpose([taken[label] for label in ("r0", "drift[1]", "drift[2]")]).tolist()
    assert sorted(rows) == sorted(whole.tolist()) and rows != whole.tolist()
    assert columns(walking({"design.members": 7}), tree)["r0"] == taken["r0"][:7]
    reseeded = with_draws(walking({"design.members": 40, "design.seed": 5}), tree)
    assert reseeded.spec.design.seed == 5 and json.loads(reseeded.json)["design"]["draws"]["r0"] != taken["r0"]


def test_a_run_of_some_regions_takes_their_own_draws(apart):
    taken, messages = said(columns, regional({"population.regions": ["c"]}, fit={"until": 14}), apart)
    assert list(taken) == ["r0[c]"] and sorted(taken["r0[c]"]) == pytest.approx(1 + stats.norm.cdf([1, 2, 3, 4]))
    assert about("has not converged", messages) and not about("differs", messages)
    with pytest.raises(InputError, match="the fit has nothing for d;"):
        with_draws(regional(population={"size": {"regions": dict.fromkeys("acd", 1e6)}}), apart)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design.members": 41}, "the fit has only 40 draws"),
        ({"design": {"method": "saltelli", "base": 64}}, "saltelli does not go with"),
        ({"time.start": date(1)}, "time.start: the fit's is 2024-01-01"),
        ({"parameters.r0": 1.5}, "r0: was fitted, and has no prior here"),
        ({"parameters.drift.every": 5}, "drift: its every is not"),
        ({"parameters.drift.start": 2}, "drift: its start is not"),
        ({"parameters.drift.revert": 9}, "drift: its revert is not"),
        ({"parameters.r0": WALK, "disease.r0": 1, "parameters.twice": 2}, "r0: its dist is not"),
    ],
)
def test_a_study_that_cannot_take_a_fits_draws_is_refused(tree, changes, message):
    study = walking(changes)
    with pytest.raises(InputError, match=message):
        with_draws(study, tree)


@pytest.fixture(scope="module")
def with_measures():
    def study(changes=None):
        measures = {"cut": {"factor": "size", "start": 3}} | {f"on_{n}": {"factor": 0.5, "start": n} for n in (27, 28)}
        return small(
            changes,
            parameters={"r0": uniform(1, 2), "size": 0.9},
            outcomes={"ill": {"enter": gamma(3, 2)}},
            interventions=measures,
            scenarios={"real": {"interventions": ["cut"]}, "other": {"interventions": list(measures)}},
            fit={"method": "approximate"},
        )

    return study, tree_with(study(), [0, 0.1])


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"scenarios.real.interventions": ["cut", "on_28"], "interventions.on_27.factor": 0.1}, None),
        ({"outcomes.new": {"enter": gamma(3, 2)}, "parameters.new": 1, "design.method": "lhs"}, None),
        ({"observations.seen.data": {key: column[::-1] for key, column in WEEKS.items()}}, None),
        ({"time.days": 20, "design.method": "random"}, None),
        ({"scenarios.real.interventions": ["cut", "on_27"]}, "scenarios.real.interventions"),
        ({"scenarios.real.parameters": {"size": 0.5}}, "scenarios.real.parameters"),
        ({"parameters.size": 0.8}, "parameters.size"),
        ({"outcomes.ill.enter.mean": 4}, "outcomes.ill"),
        ({"initial.incidence": 5}, "initial.incidence"),
        ({"fit.since": 8}, "observations.seen.data"),
        ({"time.days": 50, "observations.seen.data": {"x": [*WEEKS["x"], 42], "y": [*WEEKS["y"], 9]}}, "observations"),
    ],
)
def test_a_run_is_warned_of_a_change_only_if_the_fit_would_have_seen_it(with_measures, changes, named):
    study, fit = with_measures
    messages = said(with_draws, study(changes), fit)[1]
    assert APPROXIMATE in messages and not about("has not converged", messages)
    assert [f"one in {named}" in message for message in about("differs", messages)] == ([True] if named else [])


def test_plain_values_come_back_from_bytes_as_they_were():
    value = [(1, slice(2, 5)), np.int64(3), None, [Errors(1, 2)]]
    assert from_bytes(to_bytes(value)) == value


def test_a_checkpoint_is_resumed_only_by_its_own_study_and_is_stale_in_other_software(tmp_path, monkeypatch):
    def of(study):
        return checkpoints.Checkpoints(study, storage_at(tmp_path), {"kind": "fit"}, holds_draws=False)

    assert said(of(small()).resumed, False) == (None, [])
    of(small()).save([State(stage=4), State(stage=6)])
    assert json.loads((tmp_path / "zarr.json").read_text())["attributes"]["kind"] == "fit"
    for overwrite in (False, True):
        states = of(small(fit={"budget": 5000})).resumed(overwrite)
        assert [(state.stage, state.is_stale) for state in states] == [(4, False), (6, False)]
    other = of(small({"parameters.r0.high": 3}))
    states, (message,) = said(other.resumed, False)
    assert states is None and "is of another study, so the fit starts again" in message
    assert said(other.resumed, True) == (None, [])
    monkeypatch.setattr(checkpoints, "versions", lambda: {"numpy": "0"})
    assert [state.is_stale for state in of(small()).resumed(False)] == [True, True]
    assert of(small()).resumed(True) is None


def test_a_checkpoint_is_due_every_two_seconds(tmp_path, monkeypatch):
    now, stages = [100.0], []
    monkeypatch.setattr(checkpoints, "time", SimpleNamespace(monotonic=lambda: now[0]))
    saver = checkpoints.Checkpoints(small(), storage_at(tmp_path), {}, holds_draws=True)
    for stage, now[0] in enumerate([101.9, 102.1, 104, 104.2]):
        saver.save([State(stage=stage)], only_if_due=True)
        stages += [state.stage for state in saver.resumed(False) or []]
    assert stages == [1, 1, 3] and not (tmp_path / "zarr.json").exists()


def test_a_finished_fit_is_done_again_only_if_it_is_overwritten(tmp_path, monkeypatch):
    study = ensemble.Study(**json.loads(small(fit={"method": "approximate", "draws": 100}).json))
    first = ensemble.fit(study, tmp_path / "fit", workers=1)
    monkeypatch.setattr("ensemble.fitting.driver.workplace", lambda *_: 1 / 0)
    assert ensemble.fit(study, tmp_path / "fit")["posterior/r0"].equals(first["posterior/r0"])
    with pytest.raises(ZeroDivisionError):
        ensemble.fit(study, tmp_path / "fit", overwrite=True)


@pytest.mark.parametrize(
    ("dated", "series", "days", "period"),
    [
        (False, "infections", [7, 14, 21, 28], 7),
        (True, "infections", [6, 13, 20, 27, 34], 7),
        (True, "infected", [6, 13, 20, 27, 34], None),
    ],
)
def test_an_outlook_runs_from_the_first_whole_period_to_the_studys_last_day(dated, series, days, period):
    data = {"x": [14 - dated, 21 - dated, 28 - dated], "y": [1, 2, 3], "dated": dated}
    seen = {"series": series, "data": data} | ({"period": period} if period else {})
    vintage = Vintage(small(observations={"seen": seen}, backtest={"ahead": 7}), 22)
    outlook = vintage.outlooks["seen"]
    assert (outlook.days.tolist(), outlook.period, outlook.last_known) == (days, period, 21 - dated)
    assert vintage.scored["seen"].days.tolist() == [28 - dated]


@pytest.mark.parametrize(("ahead", "days"), [(21, [28, 35, 42]), (20.5, [28, 35])])
def test_a_forecast_goes_ahead_of_the_last_count_even_beyond_the_study(ahead, days):
    assert Vintage(small(backtest={"ahead": ahead}), 27).scored["seen"].days.tolist() == days


def test_a_vintage_fits_all_that_was_known_since_fit_since_and_asks_for_complete_counts():
    study = small({"observations.seen.complete": "min(1, 0.5 + tau / 50)"}, fit={"since": 14, "until": 14, "seed": 4})
    vintage = Vintage(study, 21)
    fitted, asked = vintage.fitted_study().spec, vintage.asking_study(vintage.outlooks).spec
    assert fitted.observations["seen"].data.y == [700, 900] and fitted.observations["seen"].complete is not None
    assert (fitted.fit.as_of, fitted.fit.until, fitted.fit.seed) == (21, None, 4)
    assert asked.observations["seen"].complete is None and asked.observations["seen"].data.x == list(range(7, 50, 7))
    assert rows_of(asked, held_out=False)["seen"].all()


@pytest.mark.parametrize(
    "complete", ["0.2 + tau / 50", {"points": [[0, 0.2], [40, 1]]}, {"points": [[0, 0.2], ["80 / 2", 1]]}]
)
def test_counts_without_releases_are_as_complete_as_on_their_last_date(complete):
    def expected(study):
        sites = Sites(Target(study))
        return sites.solve(PLAN, np.zeros((1, 1, 1)), {"mean": lambda _, __, mean, ___: mean}).arrays["mean"][0]

    early = expected(Vintage(small({"observations.seen.complete": complete}), 15).fitted_study())
    assert early / expected(small())[:2] == pytest.approx([0.2 + 21 / 50, 0.2 + 14 / 50], rel=1e-3)


def test_shares_are_forecast_among_the_latest_trials_of_their_own_region():
    data = {"x": [7, 7, 14, 14], "y": [1, 2, 3, 0], "region": ["a", "c", "a", "c"], "trials": [10, 20, 30, 0]}
    study = regional(observations={"seen": {"series": "removed", "noise": "binomial", "data": data}})
    asked = Vintage(study, 14).outlooks["seen"].as_data()
    assert set(zip(asked.region, asked.trials, strict=True)) == {("a", 30), ("c", 20)}
    assert forecasts.truth_of(study.spec)["truth"].tolist() == [0.1, 0.1, 0.1]


def test_a_backtest_needs_data_and_dates():
    with pytest.raises(InputError, match="there are no data to forecast"):
        dates_of_backtest(small(observations={}))
    with pytest.raises(InputError, match=r"backtest\.dates: is missing"):
        dates_of_backtest(small())


def test_each_day_and_region_has_its_own_random_numbers():
    tasks = [task for day in (14, 14.5, 15) for task in tasks_of(Vintage(regional(), day))]
    assert [task.region for task in tasks] == ["a", "c"] * 3 and len({task.key for task in tasks}) == 6


def test_a_forecast_has_its_own_noise_and_passes_on_the_warnings_of_its_fit(monkeypatch):
    def drawn(key, seed=0):
        (task,) = tasks_of(Vintage(small({"parameters.r0": uniform(-1, 3), "fit.seed": seed}), 14))
        fit = ended(task.part.sites, [0.1, 0.1, -2, 0.1], objection="stuck", errors=Errors(1, 1))
        monkeypatch.setattr(forecasting, "Fitted", lambda *_: fit)
        return forecasting.forecast(task.part.sites, [task.asked[0].json], key)

    monkeypatch.setattr(forecasting.stages, "advance_alone", lambda *_: None)
    (counts,), messages = drawn(1)
    assert [message[:12] for message in messages] == ["the fit did ", "solver: at t", "1 of 4 draws"]
    assert np.isnan(counts[2]).all() and (counts[0] != counts[1]).any()
    assert all((counts[0] != other[0][0][0]).any() for other in (drawn(2), drawn(1, seed=1)))


def test_the_baseline_scales_a_change_over_a_gap_and_may_be_as_low_as_any_count():
    quantiles = flat_quantiles(np.array([0.0, 28]), np.array([80.0, 100]), np.array([35.0]), 7, LEVELS)
    assert quantiles[:, 0] == pytest.approx(100 + 10 * (2 * LEVELS - 1), abs=0.01)
    assert flat_quantiles(np.arange(2.0), np.array([9.0, -3]), np.array([2.0]), 1, LEVELS).min() == -3
    assert (flat_quantiles(np.zeros(1), np.array([5.0]), np.array([1.0, 2]), 1, LEVELS) == 5).all()


def telling(sites, asked, key):
    """In place of a fit: 11 members and one that failed, whose counts tell their day, period, region and band."""
    draws = []
    for spec in (from_json(study).spec for study in asked):
        for seen in spec.observations.values():
            rows = [100 * day + 1e4 * (region == "c") + 1e5 * (band == "old") for day, band, region in seen.data.keys()]  # noqa: SIM118
            draws.append(np.r_[:11, np.nan][:, None] + rows + 1e6 * (np.array(seen.data.periods or 7) - 7))
    return draws, []


@pytest.fixture
def calls(monkeypatch):
    def forecast(*arguments):
        made.append(arguments)
        return telling(*arguments)[0], list(made.warnings)

    made = type("Calls", (list,), {"warnings": ()})()
    monkeypatch.setattr(driver, "forecast", forecast)
    return made


def backtest_of(study, path=None, **options):
    return ensemble.backtest(ensemble.Study(**json.loads(study.json)), path, workers=1, **options)


@pytest.fixture(scope="module")
def tested():
    rows = [(day, band, region) for day in (6, 13, 20, 27) for band in ("young", "old") for region in "ca"]
    data = dict(zip(("x", "group", "region"), map(list, zip(*rows, strict=True)), strict=True))
    data |= {"y": [day + 100 * (region == "c") + 1000 * (band == "old") for day, band, region in rows], "dated": True}
    population = {"size": {"regions": dict.fromkeys("abc", {"young": 1e6, "old": 1e6})}}  # noqa: RUF024
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "forecast", telling)
        return backtest_of(regional(data=data, population=population, backtest={"dates": [15, 22], "ahead": 14}))


def test_each_draw_and_count_reaches_the_task_of_its_day_region_and_band(tested):
    table = forecasts.forecasts_in(tested)
    tasks, in_c, is_old = table.tasks, table.tasks["region"] == "c", table.tasks["group"] == "old"
    assert set(zip(tasks["as_of"], tasks["horizon"], tasks["day"], strict=True)) == {
        *((15, 7, 20), (15, 14, 27), (22, 7, 27), (22, 14, 34))
    }
    least = (100 * tasks["day"] + 1e4 * in_c + 1e5 * is_old).to_numpy()
    assert len(tasks) == 16 and table.quantiles[OURS] == pytest.approx(least[:, None] + 10 * LEVELS, abs=0.01)
    truth = tasks["day"] + 100 * in_c + 1000 * is_old
    assert tasks["truth"].equals(truth.where(tasks["day"] < 34).rename("truth"))
    assert table.quantiles[BASELINE][:, 11] == pytest.approx((truth - tasks["horizon"]).to_numpy())
    assert np.ptp(table.quantiles[BASELINE][tasks["horizon"] == 7], axis=1) == pytest.approx(14, abs=0.3)


def test_the_table_of_quantiles_keeps_the_regions_that_are_asked_for(tested):
    table = scores.quantile_table(tested, ["seen"], ["c"])
    assert set(table["region"]) == {"c"} and set(table["as_of"]) == {date(15), date(22)}
    days = np.array([(day - START).days for day in table["date"]])
    exact = 100 * days + 1e4 + 1e5 * (table["group"] == "old") + 10 * table["quantile"]
    assert table["value"].to_numpy() == pytest.approx(exact.to_numpy(), abs=0.01)
    for arguments, message in (((["sen"], []), "unknown observation"), (([], ["z"]), "unknown region")):
        with pytest.raises(InputError, match=message):
            scores.quantile_table(tested, *arguments)
    assert forecasts.as_dates([1, 2.5], small().spec).tolist() == [1, 2.5]


def test_a_vintage_as_a_run_ends_its_counts_with_their_dates_and_knows_no_later_ones(tested):
    run = submissions.as_run(tested, tested["as_of_2024-01-16"])
    counts = run["seen"].isel(scenario=0, member=3).sel(seen_group="old")
    assert counts.sel(region="c").dropna("time").to_series().to_dict() == {
        day + 1: 110_003 + 100 * day for day in (6, 13, 20, 27, 34)
    }
    assert counts.sel(region="b").isnull().all() and np.flatnonzero(run["status"]).tolist() == [11]
    assert max(json.loads(run.attrs["study"])["observations"]["seen"]["data"]["x"]) == 13
    assert run.attrs["is_forecast"] and not run.attrs["ends_early"]
    rounds = submissions.by_origin(tested, [date(day) for day in (29, 14, 17, 16, 30)])
    assert [(origin, vintage.attrs["as_of"]) for origin, vintage in rounds] == [(date(16), 15), (date(29), 22)]


def test_a_region_whose_fit_was_refused_is_named_and_has_no_forecast():
    vintage = Vintage(regional(), 14)
    tasks = tasks_of(vintage)
    results = [([], ["no forecast: why"]), telling(None, [tasks[1].asked[0].json], 0)]
    tree = gathered(vintage, regional(), tasks, results)
    assert tree.attrs["warnings"] == ["a: no forecast: why"]
    assert tree["seen/forecast"].notnull().mean(["quantile", "horizon", "group"]).values.tolist() == [0, 1]


def test_a_count_of_an_uneven_period_is_forecast_over_its_own_days(calls):
    data = {"x": [7, 14, 21, 28], "y": [70, 70, 50, 9], "periods": [7, 7, 5, 7]}
    study = small(observations={"seen": WEEKLY | {"data": data}}, backtest={"dates": [14, 21], "ahead": 7})
    table, messages = said(forecasts.forecasts_in, backtest_of(study))
    assert table.tasks["truth"].tolist() == [50, 9] and not messages
    assert table.quantiles[OURS][:, 11].tolist() == [2105 - 2e6, 2805]
    assert table.quantiles[BASELINE] == pytest.approx(np.repeat([[50], [70]], 23, axis=1))


def test_counts_that_end_on_other_days_than_were_forecast_are_warned_of(calls):
    data = {"x": [7, 14, 22, 35], "y": [1, 2, 3, 4]}
    tested = backtest_of(small(data=data, backtest={"dates": [14], "ahead": 21}))
    (message,) = about("not scored", said(forecasts.forecasts_in, tested)[1])
    assert message.startswith("observations.seen: 1 forecasts are not scored")
    with pytest.raises(InputError, match=r"has no forecast; raise backtest\.ahead"):
        forecasts.forecasts_in(backtest_of(small(backtest={"dates": [14], "ahead": 6})))


def test_hindsight_is_judged_from_the_first_date_with_a_forecast(calls):
    measures = {
        "known": {"factor": 0.9, "start": 5, "end": 14},
        "starts": {"factor": 0.9, "start": 15},
        "ends": {"factor": 0.9, "start": 2, "end": "day"},
        "imagined": {"factor": 0.9, "start": 30},
    }
    changes = {"observations.seen.scale": {"points": [[0, 1], [16, 0.5]]}, "parameters.day": uniform(10, 20)}
    changes |= {"disease.modulation": {"points": [[0, 1], [14, 0.5]]}, "interventions": measures}
    changes |= {"scenarios": {"other": {"interventions": ["imagined"]}, "real": {"interventions": list(measures)[:3]}}}
    study = small(changes | {"fit.scenario": "real", "noise": {}}, backtest={"dates": [3, 14, 28]})
    tested, messages = said(backtest_of, study)
    (named,) = [message.partition(": has days after 2024-01-15")[0] for message in about("has days after", messages)]
    assert set(named.split(", ")) == {"interventions.starts", "interventions.ends", "observations.seen.scale"}
    assert about("no count within the study was known on 2024-01-04, so", messages)
    assert about("noise: a fit follows", messages) and APPROXIMATE not in messages
    assert list(tested.children) == ["as_of_2024-01-15", "as_of_2024-01-29"] and not forecasts.has_failures(tested)


@pytest.mark.parametrize(("first", "fails"), [("no forecast: why", True), ("a did not converge", True), ("b", False)])
@pytest.mark.filterwarnings("ignore:2024-01-|and 1 more")
def test_a_backtest_gives_ten_warnings_and_counts_the_rest(calls, first, fails):
    calls.warnings = [first, *"123456789"]
    tested = backtest_of(small(backtest={"dates": [14]}))
    messages = said(forecasts.warn_of, tested)[1]
    assert messages[1] == f"2024-01-15: {first}" and messages[10:] == ["and 1 more, which the backtest's report lists"]
    assert said(forecasts.warn_of, tested, 11)[1][-1] == "2024-01-15: 9" and forecasts.has_failures(tested) == fails


@pytest.mark.filterwarnings("ignore:2024-01-|and 1 more")
def test_only_the_dates_that_ran_out_of_another_budget_are_done_again(calls, tmp_path):
    def tasks_done(dates, budget, **options):
        calls.clear()
        backtest_of(small(backtest={"dates": dates}, fit={"budget": budget}), tmp_path / "b", **options)
        return len(calls)

    assert tasks_done([14], 5000) == 1
    calls.warnings = [f"the fit {fit_warnings.OUT_OF_BUDGET}"]
    assert [tasks_done([14, 21], budget) for budget in (5000, 5000, 6000)] == [1, 0, 1]
    assert tasks_done([14, 21], 6000, overwrite=True) == 2


def test_a_stored_backtest_outlasts_a_longer_study_a_failing_one_and_a_damaged_root(calls, tmp_path, monkeypatch):
    path, settings = tmp_path / "b", {"dates": [14], "ahead": 7}
    backtest_of(small(backtest=settings), path)
    assert forecasts.ends_early(ensemble.open(path)["as_of_2024-01-15"], small().spec) is False
    messages = said(backtest_of, small({"time.days": 36}, backtest=settings), path)[1]
    assert f"2024-01-15: {forecasts.ENDS_EARLY}" in messages and len(calls) == 1
    other = small({"parameters.r0.high": 3}, backtest=settings)
    monkeypatch.setattr(driver, "forecast", lambda *_: ([], ["no forecast: why"]))
    with pytest.raises(InputError, match="no forecast: why"):
        backtest_of(other, path, overwrite=True)
    assert ensemble.open(path)["as_of_2024-01-15/seen/forecast"].notnull().all()
    (path / "zarr.json").write_text("{")
    with pytest.raises(InputError, match="its dates may be of another study"):
        backtest_of(other, path)


def by_hand(truth):
    """Forecasts whose quantiles are 100 times their levels, and a baseline that is sure of 10."""
    tasks = pd.DataFrame({"truth": truth, "as_of": 15.0, "observation": "seen"})
    quantiles = {OURS: np.tile((100 * LEVELS).round(6), (len(truth), 1)), BASELINE: np.full((len(truth), 23), 10.0)}
    return Forecasts(small().spec, tasks, quantiles)


def test_scores_are_means_over_the_published_counts_and_intervals_include_their_ends():
    truth = np.array([25, 75, 76, 2.5, 97.5, 98, 0])
    table = by_hand([*truth, np.nan])
    ours, flat = scores.score_table(table, ["as_of"]).to_dict("records")
    assert (ours["model"], ours["forecasts"], ours["as_of"], flat["relative_wis"]) == (OURS, 7, date(15), 1)
    assert (ours["coverage_50"], ours["coverage_95"]) == pytest.approx((2 / 7, 5 / 7))
    for name, scale in (("wis", np.asarray), ("log_wis", np.log1p)):
        errors = scale(truth)[:, None] - scale(100 * LEVELS)
        exact = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
        assert ours[name] == pytest.approx(exact)
        assert ours[f"relative_{name}"] == pytest.approx(exact / abs(scale(truth) - scale(10)).mean())
    assert (flat["dispersion"], flat["overprediction"]) == pytest.approx((0, 17.5 / 7))
    assert 7 * scores.coverage_by_width(table, OURS) == pytest.approx([6, 5, 3, 3, 3, 3, 2, 0, 0, 0, 0])
    assert not scores.coverage_by_width(table, BASELINE).any()
    with pytest.raises(InputError, match="has been published yet"):
        scores.score_table(by_hand([np.nan]), [])


def test_a_hubs_round_takes_the_latest_forecast_of_the_week_before_that_did_not_know_its_count():
    tasks = pd.DataFrame({"as_of": [10.0, 13, 30], "day": [13, 13, 37], "horizon": 7})
    rounds = [rivals.round_of(origin, tasks) for origin in (9, 10, 12, 13, 20, 21, 30, 31)]
    assert np.nan_to_num(rounds).tolist() == [0, 10, 10, 13, 13, 0, 0, 30]


def hub_file(path, rows, levels=LEVELS, **columns):
    """Each row has the day of the round, the day of the count, a location, a band, and the least value."""
    records = [
        (date(origin), date(day), region, band, "quantile", round(level, 3), value + level)
        for origin, day, region, band, value in rows
        for level in levels[::-1]
    ]
    names = ["reference_date", "target_end_date", "location", "age_group", "output_type", "output_type_id", "value"]
    pd.DataFrame(records, columns=names).assign(**{"target": "cases"} | columns).to_csv(path, index=False)
    return path


def test_rivals_are_matched_by_their_first_round_and_sparse_ones_are_left_out(tested, tmp_path):
    rows = [(16, 20, "a", "old", 1), (16, 27, "a", "old", 2), (16, 20, "c", "young", 3), (23, 27, "a", "old", 4)]
    hub_file(tmp_path / "2024-01-17-full.csv", [*rows, (18, 20, "a", "old", 99)])
    hub_file(tmp_path / "half.CSV", rows[2:], model_id=OURS)
    hub_file(tmp_path / "sparse.csv", rows[:1])
    hub_file(tmp_path / "short.csv", rows, LEVELS[1:])
    hub_file(tmp_path / "means.csv", rows, output_type="mean")
    (tmp_path / "locations.csv").write_text("location,name\na,A\n")
    table, (message,) = said(rivals.with_rivals, forecasts.forecasts_in(tested), [tmp_path], {}, None)
    assert message.startswith("short, sparse is left out")
    assert list(table.quantiles) == [OURS, BASELINE, "full", "this study (theirs)"]
    assert table.tasks[["as_of", "day", "region", "group"]].values.tolist() == [
        [15, 20, "c", "young"],
        [22, 27, "a", "old"],
    ]
    assert table.quantiles["full"] == pytest.approx(np.add.outer([3, 4], LEVELS))
    alone = rivals.with_rivals(forecasts.forecasts_in(tested), [tmp_path / "2024-01-17-full.csv"], {}, None)
    assert sorted(alone.quantiles["full"][:, 11]) == [1.5, 2.5, 3.5, 4.5]


def test_rivals_that_cannot_be_matched_are_refused_and_a_location_picks_the_whole(calls, tmp_path):
    table = forecasts.forecasts_in(backtest_of(small(backtest={"dates": [15]})))
    two = hub_file(tmp_path / "two.csv", [(16, 21, "X", "all", 1), (16, 21, "Y", "all", 2)])
    one = hub_file(tmp_path / "one.csv", [(16, 21, "X", "all", 7)])
    assert rivals.with_rivals(table, [two, two], {}, "Y").quantiles["two"][:, 11].tolist() == [2.5]
    assert rivals.with_rivals(table, [one], {}, None).quantiles["one"][:, 11].tolist() == [7.5]
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    for paths, targets, location, message in [
        ([two], {}, None, "have the locations X, Y"),
        ([two], {}, "Z", "unknown location"),
        ([one], {"deaths": "seen"}, None, "unknown target"),
        ([one], {"cases": "dead"}, None, "unknown observation"),
        ([tmp_path / "none"], {}, None, "no such file"),
        ([tmp_path / "other.csv"], {}, None, "has no column"),
        ([two, shutil.copy(one, tmp_path / "2024-01-17-two.csv")], {}, "X", "two values for one quantile"),
        ([hub_file(tmp_path / "late.csv", [(23, 28, "X", "all", 1)])], {}, None, "of the same season"),
        ([hub_file(tmp_path / "pmf.csv", [(16, 21, "X", "all", 1)], output_type="pmf")], {}, None, "no quantiles"),
    ]:
        with pytest.raises(InputError, match=message):
            rivals.with_rivals(table, paths, targets, location)


@pytest.mark.parametrize(("draws", "times"), [(500, 1), (2000, 1), (6000, 3)])
def test_the_default_budget_is_the_manuals(draws, times):
    (part,) = parts_of(small(fit={"draws": draws}))
    assert budget_of(part.sites) == 150_000 * (20 + 1) * times


def test_two_mirrored_modes_are_both_kept_with_equal_weights():
    (part,) = parts_of(small({"parameters.r0": "1 + x**2", "parameters.x": uniform(-1, 1)}))
    ends, _ = climb(part.sites, PLAN, part.sites.centred_from(np.array([0.9, -0.9, 1.0]).reshape(3, 1, 1)))
    modes = modes_among(part.sites, ends)
    assert modes.weights[0] == pytest.approx([1, 1], abs=0.05)
    assert modes.deviates.sum() == pytest.approx(0, abs=0.01)
