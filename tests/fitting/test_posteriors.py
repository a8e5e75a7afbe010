"""Posteriors against quadrature and against calibration by simulation."""

import numpy as np
import pytest
from scipy import stats
from support import gamma, simple, uniform

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
CASES = {"cases": {"enter": gamma(4, 3)}}
DAYS = np.arange(4, 41, 4)


def study_of(parameters, seen=None, draws=2000, **sections):
    observation = {"series": "cases_new", "period": 4} | sections.pop("observation", {})
    observation |= {} if seen is None else {"data": {"x": DAYS, "y": seen}}
    base = {"time": {"days": 40}, "disease": {"r0": "r0", "generation_interval": gamma(4, 4)}, "outcomes": CASES}
    fixed = {"solver": {"step": 1, "tolerance": 0.05}, "output": {"every": 4, "cube": False}, "fit": {"draws": draws}}
    return simple(**base | fixed | sections, parameters=parameters, observations={"seen": observation})


def assert_is_exact(priors, truth, spans, scale=lambda table: 1, **sections):
    """Two parameters with flat priors, against the Poisson likelihood on a grid over `spans`."""

    def means(table):
        runs = ensemble.solve(study_of(priors, **sections), table, series="cases_new")
        return runs["cases_new"].values[0, :, 1:, 0] * np.reshape(scale(table), (-1, 1))

    seen = np.random.default_rng(0).poisson(means(truth)[0])
    axes = np.meshgrid(*(low + (high - low) * (np.arange(160) + 0.5) / 160 for low, high in spans))
    grid = {name: axis.ravel() for name, axis in zip(priors, axes, strict=True)}
    logs = stats.poisson.logpmf(seen, means(grid)).sum(axis=1)
    weights, fit = np.exp(logs - logs.max()), ensemble.fit(study_of(priors, seen, **sections))
    assert fit.attrs["converged"]
    for name, values in grid.items():
        levels = np.quantile(fit["posterior"][name], [0.1, 0.3, 0.5, 0.7, 0.9])
        edges = np.unique(values)
        below = np.cumsum([weights[values == edge].sum() for edge in edges]) / weights.sum()
        assert np.interp(levels, edges + np.diff(edges)[0] / 2, below) == pytest.approx(
            [0.1, 0.3, 0.5, 0.7, 0.9], abs=0.04
        )


def test_an_uncertain_start_day_with_an_uncertain_seed():
    arrival = {"imports": "seed", "start": "day", "end": "day + 3"}
    priors, disease = {"day": uniform(0, 15), "seed": uniform(0.2, 8)}, {"r0": 1.5, "generation_interval": gamma(4, 4)}
    sections = {"disease": disease, "initial": None, "interventions": {"arrival": arrival}}
    assert_is_exact(priors, {"day": 6, "seed": 1.5}, [(0, 15), (0.2, 8)], **sections)


def test_a_ridge_of_reporting_against_severity():
    priors = {"reported": uniform(0.05, 1), "severe": uniform(0.01, 0.2)}
    assert_is_exact(
        priors,
        {"reported": 0.4, "severe": 0.05},
        [(0.05, 1), (0.01, 0.2)],
        lambda table: table["reported"],
        disease={"r0": 1.3, "generation_interval": gamma(4, 4)},
        outcomes={"cases": CASES["cases"] | {"probability": "severe"}},
        observation={"scale": "reported"},
    )


def test_two_modes_get_their_shares():
    """The data cannot tell x from -x, and the prior has three times the density at one of them."""
    priors = {"x": {"dist": "normal", "mean": np.log(3) / 2, "sd": 1}, "r0": "1 + 0.5 * x**2"}
    seen = ensemble.solve(study_of(priors), {"x": 1})["seen"].values[0, 0, 1:]
    fit = ensemble.fit(study_of(priors, seen))
    assert fit.attrs["converged"] and (fit["posterior"]["x"] > 0).mean() == pytest.approx(0.75, abs=0.035)


def test_calibration_by_simulation():
    """Each region is a draw from the prior, with its own simulated counts and its own fit."""
    each, count = {"each": "region"}, 16
    priors = {
        "r0": {"dist": "lognormal", "mean": 1.4, "sd": 0.15} | each,
        "drift": {"dist": "walk", "every": 20, "sd": 0.15} | each,
        "k": {"dist": "loguniform", "low": 3, "high": 100} | each,
    }
    study = study_of(
        priors,
        draws=100,
        population={"size": {"regions": {f"r{r}": 1e6 for r in range(count)}}},
        disease={"r0": "r0", "generation_interval": gamma(4, 4), "modulation": "exp(drift)"},
        observation={"noise": "negative_binomial", "dispersion": "k"},
        design={"method": "random", "members": 1},
    )
    truth = ensemble.run(study).isel(scenario=0, member=0)
    rows = truth["seen"][1:].to_dataframe().reset_index()
    data = {"x": rows["time"].tolist(), "y": rows["seen"].tolist(), "region": rows["region"].tolist()}
    posterior = ensemble.fit(study.update({"observations.seen.data": data}))["posterior"]
    drawn = {"r0": posterior["r0"], "k": posterior["k"], "drift[1]": posterior["drift"].sel(drift_knot=1)}
    ranks = [(draws < truth["parameters"].sel(parameter=name)).mean(["chain", "draw"]) for name, draws in drawn.items()]
    assert all(stats.kstest(rank, "uniform").pvalue > 0.005 for rank in ranks)
    assert np.std(ranks) == pytest.approx(12**-0.5, rel=0.2)


@pytest.mark.parametrize(
    "noise, density",
    [
        ({"noise": "poisson"}, lambda y, m: stats.poisson.logpmf(y, m)),
        ({"noise": "negative_binomial", "dispersion": 7}, lambda y, m: stats.nbinom.logpmf(y, 7, 7 / (7 + m))),
        ({"noise": "binomial", "trials": 500_000}, lambda y, m: stats.binom.logpmf(y, 500_000, m / 1e6)),
        (
            {"noise": "binomial", "trials": 500_000, "dispersion": 9e4},
            lambda y, m: stats.betabinom.logpmf(y, 500_000, 0.09 * m, 9e4 - 0.09 * m),
        ),
        ({"noise": "normal", "sd": 40}, lambda y, m: stats.norm.logpdf(y, m, 40)),
        ({"noise": "lognormal", "sd": 0.2}, lambda y, m: stats.lognorm.logpdf(y, 0.2, scale=m)),
    ],
)
def test_each_noise_is_scipys(noise, density):
    seen, priors = np.arange(150, 350, 20), {"r0": uniform(1, 1.3)}
    fit = ensemble.fit(study := study_of(priors, seen, 100, observation=noise, solver={"step": 1}))
    runs = ensemble.solve(study, {"r0": fit["posterior"]["r0"].values[0]}, series="cases_new")
    assert np.allclose(
        fit["log_likelihood"]["seen"][0], density(seen, runs["cases_new"].values[0, :, 1:, 0]), 1e-4, 1e-3
    )


def test_a_misfit_and_a_pressed_bound_are_named():
    seen = ensemble.solve(study_of({"r0": 2}))["seen"].values[0, 0, 1:]
    warned = "\n".join(ensemble.fit(study_of({"r0": uniform(1, 1.5)}, seen, 100)).attrs["warnings"])
    assert "presses on its prior's high of 1.5" in warned and "far outside the fitted bands" in warned


def test_members_that_fail_are_impossible_and_counted():
    outcomes = {"cases": CASES["cases"] | {"probability": "share"}}
    seen = ensemble.solve(study_of({"r0": 1.2, "share": 1}, outcomes=outcomes))["seen"].values[0, 0, 1:]
    fit = ensemble.fit(study_of({"r0": 1.2, "share": uniform(0.5, 1.5)}, seen, 200, outcomes=outcomes))
    assert fit["posterior"]["share"].max() <= 1 and fit.attrs["failed"] > 0


def test_a_long_series_that_no_draw_from_the_priors_gets_through():
    days, disease = np.arange(7, 211, 7), {"r_effective": "1 + exp(-t / 10)", "generation_interval": gamma(4, 4)}
    seen = ensemble.solve(simple(time={"days": 210}, disease=disease))["infections"].values.ravel()[days].round()
    study = simple(
        time={"days": 210},
        parameters={"drift": {"dist": "walk", "every": 21, "sd": 0.2}},
        disease=disease | {"r_effective": "2 * exp(drift)"},
        observations={
            "seen": {
                "series": "infections",
                "period": 1,
                "noise": "lognormal",
                "sd": 0.3,
                "data": {"x": days, "y": seen},
            }
        },
    )
    fit = ensemble.fit(study)
    assert fit.attrs["converged"] and fit["posterior"]["drift"][..., 3:].mean() == pytest.approx(-np.log(2), abs=0.02)


def test_the_level_of_a_trigger():
    """It is known only to within a day's growth, so its posterior is flat between two sharp edges."""
    brake = {"factor": 0.4, "when": {"series": "infections", "over": 1, "above": "level"}}
    priors = {"r0": uniform(1.6, 1.9), "level": uniform(200, 1500)}
    assert_is_exact(priors, {"r0": 1.75, "level": 600}, [(1.73, 1.77), (400, 800)], interventions={"brake": brake})


def test_a_count_that_no_draw_can_produce_is_named():
    late = {"initial": None, "interventions": {"arrival": {"imports": 5, "start": 10}}}
    with pytest.raises(
        ensemble.InputError, match=r"seen: no draw from the priors can produce the count of 3 \(day 8\)"
    ):
        ensemble.fit(study_of({"r0": uniform(1, 2)}, [0, 3, 1, 5, 12, 25, 40, 60, 90, 130], **late))


def test_counts_that_no_draw_can_produce_together_are_named():
    """Only a late arrival spares the zeros thousands of cases, and it cannot give the first count."""
    arrival = {"imports": 1e4, "start": "day", "end": "day + 1"}
    priors = {"r0": 0.01, "day": {"dist": "choice", "values": [0, 30]}}
    study = study_of(priors, [1, 0, 0, 0, 0, 0, 0, 500, 5000, 4000], initial=None, interventions={"arrival": arrival})
    fit = ensemble.fit(study)
    assert not fit.attrs["converged"] and "no draw can produce the count of 1 (day 4)" in fit.attrs["warnings"][0]
