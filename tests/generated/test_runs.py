"""What must hold of any study's run."""

import random
from functools import cache

import erlang
import pytest
from generator import (
    DAYS,
    FEATURES,
    NAMED_AS,
    PLAIN,
    REFUSED,
    Form,
    Recipe,
    covering,
    pairs_in,
    quietly,
    recipe_of,
)
from matplotlib.figure import Figure
from support import error

import ensemble

SAME = 1e-6  # the growing mode is found by an iteration, whose last step depends on the number of groups


def parameters(recipe, form=PLAIN):
    """Return one member's parameters, away from their medians."""
    values = {"CUT": 0.33}
    if recipe.has("regions"):
        values |= {"RNOUGHT[NORTH]": 1.75, "RNOUGHT[SOUTH]": 1.45}
        values |= {"RNOUGHT[FARSOUTH]": 1.45} if form.splits_region else {}
    for name, given in {"walk": {"DRIFT[1]": 0.1}, "imports": {"INFLOW": 1.2}, "immunity": {"GUARD": 0.7}}.items():
        values |= given if recipe.has(name) else {}
    return recipe.named(values, form)


@cache
def solved(recipe, form=PLAIN):
    return quietly(ensemble.solve, recipe.study(form), parameters(recipe, form))


def expected_epidemic(recipe):
    """Return a recipe without chance, whose random numbers follow names and orders."""
    return recipe.without("noise", "metrics" if recipe.has("ratio") else "noise")


def model_series(recipe):
    """Return the names of the series that are not drawn at random."""
    results = solved(recipe)
    return [name for name in results if "time" in results[name].dims and name not in recipe.sections()["observations"]]


def test_every_pair_of_features_is_tested_or_refused():
    tested = set().union(*(pairs_in(recipe.features) for recipe in covering()))
    assert pairs_in(FEATURES) - tested == REFUSED


@pytest.mark.parametrize("pair", sorted(map(sorted, REFUSED)), ids=" and ".join)
def test_a_refusal_names_both_features(pair):
    with pytest.raises(ensemble.InputError) as refusal:
        quietly(ensemble.solve, recipe_of(pair).study())
    assert all(refusal.match(NAMED_AS[name]) for name in pair)


@pytest.mark.parametrize(
    "form",
    [Form(has_awkward_names=True), Form(is_reversed=True), Form(weeks_later=30)],
    ids=["names", "order", "dates"],
)
def test_how_a_study_is_written_changes_no_run(recipe, form):
    recipe = expected_epidemic(recipe)
    plain, other = solved(recipe), solved(recipe, form)
    for name in (*model_series(recipe), "summary"):
        labels = {dim: plain[dim].values.tolist() for dim in ("group", "region", "metric") if dim in plain[name].dims}
        assert error(other[recipe.named(name, form)].sel(recipe.named(labels, form)), plain[name]) < SAME, name


def test_a_population_eight_times_as_large_has_eight_times_the_people(recipe):
    recipe = expected_epidemic(recipe)
    plain, scaled = solved(recipe), solved(recipe, Form(scale=8))
    for name in model_series(recipe):
        factor = 8 if "group" in plain[name].dims else 1
        assert error(scaled[name], factor * plain[name]) < SAME, name


@pytest.mark.parametrize("dim, form", [("group", Form(splits_group=True)), ("region", Form(splits_region=True))])
def test_two_like_halves_make_the_whole(recipe, dim, form):
    recipe = expected_epidemic(recipe)
    if dim == "group":  # people would age from one half into the other
        recipe = (
            recipe.without("demography", "strains", "immunity", "absence", "doses")
            if recipe.has("demography")
            else recipe
        )
    else:
        recipe = recipe_of({*recipe.features, "regions"}, recipe.seed)
    whole, halves = solved(recipe), solved(recipe, form)
    for name in {"infections", "infected", "WARD", "density", "SYMPTOMS_new", "CALLS_new", "SEWAGE"} & set(whole):
        assert error(halves[name].sum(dim), whole[name].sum(dim)) < SAME, name
    assert error(halves["summary"].sel(metric="WARD_peak"), whole["summary"].sel(metric="WARD_peak")) < SAME


def test_a_saved_study_is_the_same_study(recipe, tmp_path):
    study = recipe.study(Form(has_awkward_names=True), with_data=True)
    study.save(tmp_path / "study.toml")
    assert quietly(ensemble.Study.load, tmp_path / "study.toml").to_dict() == study.to_dict()


def test_a_sweep_is_its_scenarios(recipe):
    recipe = recipe_of({*recipe.features, "sweep"}, recipe.seed)
    swept = solved(recipe)
    for label, setting in zip(swept["scenario"].values, swept["SPARE"].values, strict=True):
        alone = quietly(recipe.study().update, {"sweep": None, "parameters.SPARE": setting})
        summary = quietly(ensemble.solve, alone, parameters(recipe), cube=False)["summary"]
        assert error(summary[0], swept["summary"].sel(scenario=label)) < SAME


def test_a_metric_is_that_of_its_series(recipe):
    results = solved(recipe_of({*recipe.features, "metrics"}, recipe.seed)).isel(scenario=0, member=0)

    def summed(series):
        return series.sum([dim for dim in series.dims if dim != "time"])

    load = results["WARD_new"].sel(group="OLD", time=slice(15, 28)).sum()
    worst = summed(results["WARD"]).max()
    wanted = {"LOAD": load, "WORST": worst, "WARD_peak": worst, "COST": load + 2 * worst}
    wanted["infections_total"] = results["infections"][1:].sum()
    wanted["infected_peak_day"] = summed(results["infected"]).idxmax()
    for name, value in wanted.items():
        assert results["summary"].sel(metric=name) == pytest.approx(float(value), rel=SAME), name
    if recipe.has("ratio"):  # of the last week, to within five times its noise
        pooled = results["WARD_new"][-7:].sum() / results["infections"][-7:].sum()
        assert results["summary"].sel(metric="LATEST") == pytest.approx(float(pooled), abs=5e-3)


def test_a_stored_run_answers_as_its_series_say(recipe, tmp_path):
    form = Form(has_awkward_names=True)
    results = quietly(ensemble.run, recipe.study(form), tmp_path / "run.zarr", workers=1)
    admissions = recipe.named("WARD_new", form)
    table = ensemble.summary(results, series=admissions, quantiles=[0.5])
    by_time = results[admissions].sum([dim for dim in ("region", "group") if dim in results.dims])
    assert error(table.query("statistic == 'mean'")["value"], by_time.mean("member").values.ravel()) < SAME
    assert ensemble.replay(results, 2)[admissions].equals(results[admissions][:, [2]].compute())
    if recipe.has("ratio"):
        name = recipe.named("RATIO", form)
        assert ensemble.summary(results, series=name)["value"].max() <= results[name].max()


def test_plots_date_a_series_alike(recipe):
    recipe = recipe.without("chosen_series", "sweep", "noise")
    study = quietly(recipe.study().update, {"design.members": 12, "output.cube": False})
    results = quietly(ensemble.run, study)
    series = "infections_from_PARTLY" if recipe.has("immunity") else "WARD_new"
    indices = quietly(ensemble.sensitivity, results, series=series, method="prcc", by_region=recipe.has("regions"))
    fan = ensemble.plots.fan(results, series, ax=Figure().add_subplot())
    over_time = ensemble.plots.indices_over_time(indices, ax=Figure().add_subplot())
    assert fan.lines[0].get_xdata()[-1] == over_time.lines[0].get_xdata()[-1]


@pytest.mark.parametrize("seed", range(4))
def test_erlang_studies_agree_with_their_equations(seed, request):
    seed += (request.config.getoption("seeds") or [0])[0]
    choice = random.Random(seed)
    features = {"imports", *[[], ["immunity"], ["immunity", "strains", "demography"]][seed % 3]}
    features |= {name for name in ("periods", "follows", "sweep") if choice.random() < 0.5}
    sections = Recipe(seed, frozenset(features)).sections()
    sections |= {"initial": None, "solver": {"tolerance": 1e-6}}
    given = {"RNOUGHT": 1.8, "CUT": 0.3, "INFLOW": 1} | ({"GUARD": 0.6} if "immunity" in features else {})
    results = quietly(ensemble.solve, quietly(ensemble.Study, **sections), given).isel(scenario=0, member=0)
    model, switches = erlang.model_of(sections, given)
    for name, exact in model.solved(DAYS, switches).items():
        if name in results:
            assert error(results[name], exact) < 1e-5, name
