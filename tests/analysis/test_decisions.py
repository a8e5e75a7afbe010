"""Shares, decisions and conditions against closed forms. The outputs are expressions of the parameters."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import stats
from support import command, simple, uniform

import ensemble
from ensemble import InputError, StudyWarning
from ensemble.analysis.attribution.factors import Factor
from ensemble.analysis.attribution.shares import shares
from ensemble.analysis.attribution.variables import Variables

NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
ISHIGAMI = "sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)"
CHOICE = {"wait": {"parameters": {"acts": 0}}, "act": {"parameters": {"acts": 1}}}


def run(parameters, members=4096, store=None, **sections):
    quick = {"time": {"days": 2}, "output": {"series": [], "cube": False}, "design": {"members": members}}
    return ensemble.run(simple(parameters=parameters, **quick | sections), store)


def shares_of(results, metric, **options):
    table = ensemble.sensitivity(results, metric=metric, method="shares", **options)
    return table.pivot(index="parameter", columns="index", values="value")


def test_ishigami_among_fifty_parameters():
    names = ["a", "b", "c", *(f"idle{i}" for i in range(47))]
    table = shares_of(run(dict.fromkeys(names, uniform(-math.pi, math.pi))), ISHIGAMI)
    assert table.loc[["a", "b", "c"]].to_numpy() == pytest.approx(
        np.array([[0.314, 0.436], [0.442, 0.442], [0, 0.122]]), abs=0.01
    )
    assert (table.loc[names[3:]] == 0).all(axis=None) and table["shapley"].sum() == pytest.approx(1)


def gaussian_shares(covariance, slopes):
    def explained(subset):
        link = covariance[list(subset)] @ slopes
        return link @ np.linalg.solve(covariance[np.ix_(subset, subset)], link) / (slopes @ covariance @ slopes)

    count = len(slopes)
    shapley = np.zeros(count)
    for order in itertools.permutations(range(count)):
        shapley[list(order)] += np.diff([0, *(explained(order[: k + 1]) for k in range(count))])
    return np.c_[[explained((i,)) for i in range(count)], shapley / math.factorial(count)]


def test_correlated_gaussians_on_which_prcc_warns():
    covariance = np.array([[1, -0.9, 0.5, 0], [-0.9, 1, -0.3, 0], [0.5, -0.3, 1, 0], [0, 0, 0, 1]])
    draws = np.linalg.cholesky(covariance) @ stats.norm.ppf(stats.qmc.Sobol(4, seed=1).random(4096).T)
    results = run({}, design={"method": "table", "draws": dict(zip("abcd", draws, strict=True))})
    table = shares_of(results, "a + 1.3 * b + 0.4 * d")
    assert table.loc[list("abcd")].to_numpy() == pytest.approx(
        gaussian_shares(covariance, np.array([1, 1.3, 0, 0.4])), abs=0.005
    )
    together = shares_of(results, "a + 1.3 * b + 0.4 * d", factors={"pair": ["a", "b"]})
    assert together.loc["pair", "alone"] == pytest.approx(0.35 / 0.51, abs=0.005)
    with pytest.warns(StudyWarning, match='a and b correlate at -0.89; use method="shares"'):
        ensemble.sensitivity(results, metric="a + b")


def test_prcc_warns_where_it_explains_little():
    with pytest.warns(StudyWarning, match="ranks explain only 0%"):
        ensemble.sensitivity(run({"a": NORMAL, "b": NORMAL}, 256), metric="a**2")


def estimates(output, *factors):
    return shares(output[None], Variables([Factor("", [], np.atleast_2d(values)) for values in factors]))[0]


def test_intervals_cover_as_they_claim():
    """Y = A B + A, where C stands in for A with a correlation of 0.8."""
    shapley = [0.5 / 3 + (1 + 0.18) / 6 + 0.36 / 3, (0.5 + 0.32) / 6 + 0.5 / 3, 0.32 / 3 + 0.64 / 6]
    truth = np.c_[[0.5, 0, 0.32], shapley]
    covered = []
    for seed in range(40):
        a, b, other = np.random.default_rng(seed).standard_normal((3, 1000))
        _, low, high = np.moveaxis(estimates(a * b + a, a, b, 0.8 * a + 0.6 * other)[:3], -1, 0)
        covered.append((low <= truth) & (truth <= high))
        assert (high - low).max() < 0.3
    assert 0.89 < np.mean(covered) < 1


def test_a_walk_is_one_factor_with_all_its_numbers_and_an_idle_one_gets_nothing():
    normals = np.random.default_rng(0).standard_normal((241, 4096))
    walk = np.cumsum(normals[1:41], axis=0)
    output = normals[0] + (walk[25] - walk[10]) * (2 / 15) ** 0.5
    assert estimates(output, normals[0], walk, normals[41:])[:3, 1, 0] == pytest.approx([1 / 3, 2 / 3, 0], abs=0.025)


def test_what_no_parameter_explains_is_measured_and_warned_of():
    a, noise = np.random.default_rng(0).standard_normal((2, 4096))
    _, low, high = estimates(a + noise, a)[-1, 1]
    assert low < 0.5 < high < 0.6
    with pytest.warns(StudyWarning, match="unexplained"):
        shares_of(run({"a": NORMAL, "b": NORMAL}, 512), "sin(1e4 * a * b)")


def test_a_parameter_by_region_and_a_walk_through_the_product():
    parameters = {
        "level": uniform(1.5, 2.5) | {"each": "region"},
        "drift": {"dist": "walk", "every": 5, "sd": 0.02},
        "idle": NORMAL,
    }
    disease = {
        "r0": "level",
        "generation_interval": {"dist": "gamma", "mean": 5, "shape": 4},
        "modulation": "exp(drift)",
    }
    sections = {"time": {"days": 20}, "population": {"size": {"regions": {"x": 1e6, "y": 1e6}}}, "disease": disease}
    results = run(parameters, 512, **sections, output={"series": ["infected"], "cube": False})
    table = shares_of(results, "infections_total")["shapley"]
    assert table["level"] > 0.85 and 0 < table["drift"] < 0.1 and table["idle"] == 0 and table["(unexplained)"] < 0.01
    by_time = ensemble.sensitivity(results, series="infected", method="shares", by_region=True)
    assert by_time.query("index == 'shapley'").groupby(["region", "time"])["value"].sum().tolist() == pytest.approx(
        [1] * 42
    )


@pytest.mark.parametrize(
    "design, method",
    [({"members": 512}, "shares"), ({"method": "saltelli", "base": 512}, None), ({"members": 512}, "prcc")],
)
def test_against_asks_about_the_paired_difference(design, method):
    results = run({"a": NORMAL, "b": NORMAL, "acts": 0}, scenarios=CHOICE, design=design)
    table = ensemble.sensitivity(results, metric="10 * a + acts * b", against="wait", method=method)
    values = table.groupby("parameter")["value"].max()
    assert set(table["scenario"]) == {"act"} and values["b"] == pytest.approx(1, abs=0.02) and abs(values["a"]) < 0.1


def normal_loss(mean, sd):
    return sd * stats.norm.pdf(mean / sd) - mean * stats.norm.sf(mean / sd)


def test_a_linear_decision(tmp_path):
    results = run({"a": NORMAL, "b": NORMAL, "c": NORMAL, "acts": 0}, store=tmp_path / "run", scenarios=CHOICE)
    cost, sd = "10 + 3 * c + acts * (2 * a + b - 0.5)", 5**0.5
    table = ensemble.decide(results, cost)
    assert table["expected"].tolist() == pytest.approx([10, 9.5], abs=0.01)
    assert table["chance_best"].tolist() == pytest.approx(stats.norm.cdf([-0.5 / sd, 0.5 / sd]), abs=0.01)
    assert table["regret"].tolist() == pytest.approx(normal_loss(0.5, sd) + np.array([0.5, 0]), abs=0.01)
    assert table["mc_error"].tolist() == pytest.approx([3 / 64, 14**0.5 / 64], rel=0.02)
    values = ensemble.value_of_information(results, cost).set_index("parameter")
    exact = [normal_loss(0.5, 2), normal_loss(0.5, 1), 0, normal_loss(0.5, sd)]
    assert values["value"].tolist() == pytest.approx(exact, abs=0.005) and values.loc["c", "value"] == 0
    assert ((values["low"] <= exact) & (exact <= values["high"])).all()
    shown = command("decide", tmp_path / "run", "--cost", cost, "--information", "--factor", "both=a,b").output
    assert f"{exact[-1]:.2f}" in shown.splitlines()[1]


def test_scenarios_that_tie_share_the_chance():
    table = ensemble.decide(run({"a": NORMAL, "acts": 0}, 64, scenarios=CHOICE), "a")
    assert table["chance_best"].tolist() == [0.5, 0.5] and not table["regret"].any()


def test_a_choice_cannot_know_the_replicate():
    scenarios = {"wait": CHOICE["wait"], "act": CHOICE["act"]}
    results = run({"a": NORMAL, "acts": 0}, 64, noise={"replicates": 200}, scenarios=scenarios, initial={"cases": 200})
    totals = results["summary"].sel(metric="infections_total")[0]
    cost = (
        f"acts * (infections_total - {float(totals.mean() + 0.5 * totals.std())})"  # a third of replicates would wait
    )
    assert ensemble.decide(results, cost)["chance_best"].tolist() == [0, 1]
    assert not ensemble.value_of_information(results, cost)["value"].any()


def test_conditions_find_a_box_and_no_other_limit(tmp_path):
    results = run(dict.fromkeys("abcdef", uniform(0, 1)), store=tmp_path / "run")
    box = ensemble.conditions(results, "min(a - 0.7, 0.2 - abs(c - 0.4))", above=0)
    assert box["parameter"].tolist() == ["a", "c"]
    assert box[["low", "high"]].to_numpy() == pytest.approx(np.array([[0.7, 1], [0.2, 0.6]]), abs=0.01)
    assert box["coverage"].min() > 0.97 and box["density"].min() > 0.97
    for level in (-1, 2):
        assert ensemble.conditions(results, "a", below=level)["parameter"].tolist() == ["(none)"]
    assert ensemble.conditions(results, "sin(1e5 * a * b)", above=0.5)["density"].max() < 0.42
    shown = command("conditions", tmp_path / "run", "--below", "b=0.1", "--format", "json").output
    assert [(row["parameter"], round(row["high"], 2)) for row in json.loads(shown)] == [("b", 0.1)]


def test_what_cannot_be_answered_is_refused():
    results = run({"a": NORMAL, "b": NORMAL}, design={"method": "saltelli", "base": 16})
    with pytest.raises(InputError, match="saltelli sampling cannot give shares"):
        shares_of(results, "a")
    with pytest.raises(InputError, match="needs two scenarios"):
        ensemble.decide(results, "a")
    with pytest.raises(InputError, match="unknown uncertain parameter 'z'"):
        shares_of(run({"a": NORMAL}, 64), "a", factors={"both": ["a", "z"]})
    with pytest.raises(InputError, match="either above or below"):
        ensemble.conditions(results, "a")
