"""Leave-one-out scores, against ArviZ and against fitting again."""

import json

import arviz
import numpy as np
import pytest
from scipy import stats
from support import command, gamma, simple, uniform

import ensemble
from ensemble import InputError, StudyWarning
from ensemble.analysis.statistics.comparison import leave_one_out

DAYS = np.arange(1, 31)
COUNTS = np.random.default_rng(0).negative_binomial(10, 10 / (10 + 50 * np.exp(0.085 * DAYS)))


def study_of(counts=COUNTS, name="cases", **noise):
    priors = {"r0": uniform(1, 2), "k": {"dist": "loguniform", "low": 1, "high": 100}}
    seen = {"series": "infections", "data": {"x": DAYS, "y": counts}} | noise
    return simple(
        parameters=priors, disease={"r0": "r0", "generation_interval": gamma(5, 4)}, observations={name: seen}
    )


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    noises = {"tight": {"dispersion": 100}, "free": {"dispersion": "k"}}
    for name, noise in noises.items():
        ensemble.fit(study_of(name=f"{name}_cases", noise="negative_binomial", **noise), folder / name)
    return {name: str(folder / name) for name in noises}


@pytest.mark.filterwarnings("ignore:.*far outside the fitted bands")
def test_the_ranking_is_arvizs(paths):
    table = ensemble.compare(paths).set_index("fit")
    loos = {
        name: arviz.loo(arviz.from_datatree(ensemble.open(path)), pointwise=True, reff=1)
        for name, path in paths.items()
    }
    theirs = arviz.compare(loos)
    assert list(table.index) == list(theirs.index) == ["free", "tight"]
    for column in ("rank", "elpd_loo", "se", "p_loo", "elpd_diff", "dse"):
        assert table[column].tolist() == pytest.approx(theirs[column].tolist(), rel=1e-3, abs=1e-3), column
    rows = json.loads(command("compare", *paths.values(), "--format", "json").stdout)
    assert [row["fit"] for row in rows] == [paths["free"], paths["tight"]]


def test_scores_and_shapes_of_a_normal_mean_with_an_outlier():
    data = np.r_[np.linspace(-1.5, 1.5, 9), 9]
    logs = stats.norm.logpdf(data[:, None], np.random.default_rng(0).normal(data.mean(), 10**-0.5, 4000))
    scores, shapes = leave_one_out(logs)
    assert scores[:-1] == pytest.approx(
        stats.norm.logpdf(data, (data.sum() - data) / 9, (10 / 9) ** 0.5)[:-1], abs=0.04
    )
    assert shapes == pytest.approx(arviz.psislw(-logs)[1], abs=1e-6)
    assert leave_one_out(np.zeros((1, 100))) == pytest.approx((0, 0))


@pytest.mark.filterwarnings("ignore:observations")
def test_an_unreliable_score_is_warned_of(paths):
    walk = {"dist": "walk", "every": 5, "sd": 0.5}
    flexible = study_of().update({"parameters.drift": walk, "observations.cases.scale": "exp(drift)"})
    with pytest.warns(StudyWarning, match="poisson: its score is unreliable"):
        table = ensemble.compare({"free": paths["free"], "poisson": ensemble.fit(flexible)})
    assert table["unreliable"][0] == 0 and table["unreliable"][1] > 0


@pytest.mark.filterwarnings("ignore:observations")
def test_fits_of_other_data_are_refused(paths, store):
    other = ensemble.fit(study_of(COUNTS + (DAYS == 4)))
    for fits, message in (
        ([paths["free"], other], f"fit 2: is not a fit of the same data.*{COUNTS[3] + 1} at 4.0 against {COUNTS[3]}"),
        ([paths["free"]], "two or more"),
        ([paths["free"]] * 2, "is given twice"),
        ([paths["free"], store], "holds a run"),
    ):
        with pytest.raises(InputError, match=message):
            ensemble.compare(fits)


def test_a_stored_fit_by_age_ties_with_itself(fit, fit_path):
    table = ensemble.compare({"stored": fit_path, "opened": fit})
    assert table["elpd_diff"].tolist() == [0, 0]
