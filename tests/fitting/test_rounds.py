"""A fit as a team uses it: stored, stopped, spread over workers, scored, and run on."""

import json
import shutil
import signal
import subprocess
import time
import zipfile

import arviz
import matplotlib
import numpy as np
import pytest
import scoringrules
import xarray as xr
from support import BIN, ROOT, cluster_in_process, gamma, simple, tsi, uniform

import ensemble
from ensemble import InputError, Study, StudyWarning

TRUTH = {"r0": 1.9, "seed": 150, "remaining": 0.35, "risk_old": 0.1, "k": 60}


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(ROOT / "ensemble/examples/counts", tmp_path / "counts") / "study.toml"


def assert_same(first, second):
    for group in ("posterior", "posterior_predictive", "log_likelihood"):
        xr.testing.assert_equal(first[group].dataset, second[group].dataset)


def test_the_truth_is_recovered(fit):
    for name, value in TRUTH.items():
        assert 0.01 < (fit["posterior"][name] < value).mean() < 0.99, name


def test_arviz_and_scoringrules_agree(fit, fit_path):
    matplotlib.use("agg")
    data = arviz.from_datatree(xr.open_datatree(fit_path, engine="zarr").load())
    assert arviz.plot_trace(data, var_names="r0").size == 2 and np.isfinite(arviz.loo(data).elpd_loo)
    table = ensemble.summary(fit).set_index("parameter")
    theirs = {"r_hat": arviz.rhat(data), "ess_bulk": arviz.ess(data), "ess_tail": arviz.ess(data, method="tail")}
    for column, measure in theirs.items():
        assert [measure[name].item() for name in TRUTH] == pytest.approx(table[column][list(TRUTH)].tolist(), rel=1e-2)
    draws = fit["predictions"]["admissions"].values.reshape(2000, -1).T.astype(float)
    crps = scoringrules.crps_ensemble(
        fit["held_out_data"]["admissions"].values, draws, estimator="nrg", backend="numpy"
    )
    assert ensemble.scores(fit)[["counts", "crps"]].values[0] == pytest.approx([28, crps.mean()])


def test_a_killed_fit_resumes_to_the_same_draws_on_other_workers(fit, path):
    code = "import ensemble.fitting.checkpoints as d, ensemble.cli as c; d.SAVE_SECONDS = 0; c.main()"
    running = subprocess.Popen(
        [BIN / "python", "-c", code, "fit", path, "-o", out := path.parent / "fit", "--workers", "1"]
    )
    while not any("checkpoint" in str(file) and file.is_file() for file in out.glob("**/*")) and running.poll() is None:
        time.sleep(0.02)
    time.sleep(0.3)
    running.send_signal(signal.SIGKILL)
    assert running.wait() == -signal.SIGKILL
    with pytest.raises(InputError, match="tsi fit"):
        ensemble.open(out)
    assert "Resuming" in tsi("fit", path, "-o", out, "--workers", 3).stderr
    assert_same(ensemble.open(out), fit)


def test_dask_gives_the_same_draws(fit, path):
    with cluster_in_process(workers=2, threads=1) as client:
        assert_same(ensemble.fit(path, client=client), fit)


@pytest.mark.parametrize(
    "file, old, new, named",
    [
        ("study.toml", "mean = 2, sd", "mean = 3, sd", "parameters.r0.mean"),
        ("admissions.csv", "-10-01,", "-10-01,1", "admissions.data"),
    ],
)
def test_changed_priors_or_data_are_refused_by_name(fit_path, path, file, old, new, named):
    (path.parent / file).write_text((path.parent / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=named):
        ensemble.fit(path, shutil.copytree(fit_path, path.parent / "fit"))


def test_a_spent_budget_keeps_its_draws_and_exits_with_1(path):
    path.write_text(path.read_text().replace("[fit]", "[fit]\nbudget = 3000"))
    done = tsi("fit", path, "-o", path.parent / "fit")
    assert done.returncode == 1 and "did not converge" in done.stderr
    with pytest.warns(StudyWarning, match="not converged"):
        ensemble.run(Study.load(path).update({"design.members": 8}), draws=path.parent / "fit")


def test_the_summary_and_the_report(fit_path, tmp_path):
    assert [row["parameter"] for row in json.loads(tsi("summary", fit_path, "--format", "json").stdout)] == list(TRUTH)
    ensemble.report(ensemble.open(fit_path), tmp_path / "fit.html")
    assert "Held-out" in (tmp_path / "fit.html").read_text()


def walking(days, **sections):
    seen = {"series": "infections", "period": 7, "data": {"x": [7, 14, 21], "y": [400, 700, 900]}}
    return simple(
        time={"days": days},
        parameters={"drift": {"dist": "walk", "every": 7, "sd": 0.2}} | sections.pop("parameters", {}),
        disease={"r_effective": "1.2 * exp(drift)", "generation_interval": gamma(5, 4)},
        observations={"seen": seen},
        **sections,
    )


def test_a_longer_run_goes_on_from_the_last_knot_and_may_add_noise():
    fit = ensemble.fit(walking(21, fit={"draws": 400}))
    runs = ensemble.run(walking(35, parameters={"more": uniform(0, 1)}, noise={"replicates": 2}), draws=fit)
    knots = runs["parameters"][0, ::2].sel(parameter=[f"drift[{k}]" for k in (3, 4, 5)]).values
    assert sorted(knots[:, 0]) == pytest.approx(sorted(fit["posterior"]["drift"].values[..., 2].ravel()))
    assert np.diff(knots).std(axis=0) == pytest.approx([0.2, 0.2], rel=0.15) and runs.sizes["member"] == 800


def regional(parameters, regions=("a", "b"), **sections):
    data = {"x": [10, 20] * 2, "y": [90, 200, 150, 600], "region": ["a", "a", "b", "b"]}
    return simple(
        time={"days": 20},
        population={"size": {"regions": dict.fromkeys(regions, 1e6)}},
        parameters=parameters,
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        observations={"seen": {"series": "infections", "period": 1, "data": data}},
        **{"fit": {"draws": 400}} | sections,
    )


@pytest.mark.filterwarnings("ignore:.*far outside the fitted bands")
def test_regions_are_fitted_apart_unless_something_joins_them():
    by_region = {"r0": uniform(1, 3) | {"each": "region"}}
    apart, joint = (
        ensemble.fit(regional(by_region)),
        ensemble.fit(regional(by_region, mobility={"travellers": [[0, 1], [1, 0]]})),
    )
    assert apart.attrs["by_region"] and not joint.attrs["by_region"]
    means = [fit["posterior"]["r0"].mean(["chain", "draw"]).values for fit in (apart, joint)]
    assert means[0] == pytest.approx(means[1], abs=0.01) and means[0][1] > means[0][0] + 0.2
    assert not ensemble.fit(regional({"r0": uniform(1, 3)})).attrs["by_region"]


def test_too_large_a_fit_is_refused():
    by_region, labels = {"r0": uniform(1, 3) | {"each": "region"}}, ["a", "b", *map(str, range(300))]
    with pytest.warns(StudyWarning), pytest.raises(InputError, match=r"limit of 250.*because of \[mobility\]"):
        ensemble.fit(regional(by_region, labels, mobility={"travellers": {"a": {"b": 1}}}))


def test_a_pooled_fit_is_the_same_on_threads_and_on_a_cluster():
    shared = {"mean": uniform(1, 3), "r0": {"dist": "lognormal", "mean": "mean", "sd": 0.2, "each": "region"}}
    with pytest.warns(StudyWarning, match="has nothing for"):
        study = regional(shared, ["a", "b", *map(str, range(24))])
    fit = ensemble.fit(study, workers=1)
    with cluster_in_process(workers=2, threads=1) as client:
        assert_same(ensemble.fit(study, client=client), fit)
    deviations = fit["posterior"]["r0"].sel(region="7") - fit["posterior"]["mean"]
    assert fit.attrs["converged"] and deviations.std().item() == pytest.approx(0.2, rel=0.07)


@pytest.mark.parametrize(
    "change",
    [
        {"disease.generation_interval.mean": 9},
        {"interventions.distancing.start": 20},
        {"disease.modulation": 0.9},
        {"scenarios.lift.interventions": []},
        {"parameters.r0.sd": 0.1},
        {"observations.admissions.scale": 0.9},
        {"observations.admissions.dispersion": 5},
        {"solver.max_age": 60},
    ],
)
def test_a_run_that_undoes_its_fit_is_warned_of(fit, path, change):
    with pytest.warns(StudyWarning, match=f"differs from the fitted one in {next(iter(change))}"):
        ensemble.run(Study.load(path).update(change | {"design.members": 2}), draws=fit)


@pytest.mark.filterwarnings("error::ensemble.StudyWarning")
def test_a_run_is_warned_of_exactly_the_changes_to_knots_and_data_that_a_fit_would_see():
    study = walking(28, fit={"draws": 100, "until": 14}, design={"members": 2})
    fit = ensemble.fit(study)
    for unseen in ({"parameters.drift.end": 14}, {"observations.seen.data.y": [400, 700, 5]}, {"time.days": 50}):
        ensemble.run(study.update(unseen), draws=fit)
    for change, named in (
        ({"parameters.drift.end": 7}, "parameters.drift.end"),
        ({"parameters.drift.sd": 0.1}, "parameters.drift.sd"),
        ({"observations.seen.data.y": [400, 701, 900]}, "observations.seen.data"),
        ({"fit.until": 21}, "observations.seen.data"),
    ):
        with pytest.warns(StudyWarning, match=f"differs from the fitted one in {named}"):
            ensemble.run(study.update(change), draws=fit)


def test_a_fit_of_the_released_format_opens_runs_and_is_not_fitted_again(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/fit-2.zip").extractall(tmp_path)
    fit, plain = ensemble.open(tmp_path / "fit.zarr"), xr.open_datatree(tmp_path / "fit.zarr", engine="zarr")
    assert set(fit.children) == set(plain.children)
    assert_same(fit, plain.load())
    assert_same(ensemble.fit(tmp_path / "study.toml", tmp_path / "fit.zarr"), fit)
    runs = ensemble.run(tmp_path / "study.toml", draws=fit)
    assert sorted(runs["parameters"][0].sel(parameter="r0").values) == sorted(fit["posterior"]["r0"].values.ravel())


def test_a_half_finished_fit_of_the_released_sampler_starts_again_and_says_so(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/fit-2.zip").extractall(tmp_path)
    with pytest.warns(StudyWarning, match="another version.*starts again"):
        assert ensemble.fit(tmp_path / "study.toml", tmp_path / "unconverged.zarr").attrs["converged"]


@pytest.mark.filterwarnings("ignore:.*far outside the fitted bands")
def test_what_the_scenario_fixes_is_not_fitted():
    parameters = {"base": uniform(1, 3), "boost": uniform(0, 9), "r0": "base * boost"}
    fit = ensemble.fit(regional(parameters, scenarios={"known": {"parameters": {"boost": 1}}}))
    assert list(fit.attrs["fitted"]) == ["base"] and "boost" not in fit["posterior"]


def test_a_held_out_datum_between_steps():
    seen = {"series": "infected", "noise": "normal", "sd": 1, "data": {"x": [10, 20.5], "y": [900, 0]}}
    disease = {"r0": "r0", "generation_interval": gamma(5, 4)}
    study = simple(parameters={"r0": uniform(1, 3)}, disease=disease, observations={"seen": seen}, fit={"until": 15})
    fit = ensemble.fit(study)
    run = ensemble.solve(study.update({"output.every": 0.5}), {"r0": fit["posterior"]["r0"].mean().item()})
    assert fit["predictions"]["seen"].mean().item() == pytest.approx(run["infected"].sel(time=20.5).item(), rel=1e-3)
