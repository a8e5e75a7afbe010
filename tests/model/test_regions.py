"""Regions alone and joined by travel, from the study to the answers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from support import SHARED, error, gamma, needs_shared, one, simple, tsi, uniform

import ensemble
from ensemble import InputError

PEOPLE = {"06": {"young": 4e5, "old": 1e5}, "36": {"young": 1e5, "old": 1e5}, "50": {"young": 2e4, "old": 3e4}}
CONTACTS = {"home": [[3, 0.5], [1, 2]], "work": [[8, 1], [2, 3]]}
HOSPITAL = {"probability": [0.01, 0.1], "enter": gamma(6, 3), "stay": gamma(5, 2)}
TRAVEL = np.array([[0, 3e4, 1e3], [4e4, 0, 0], [5e3, 2e3, 0]])


def each(*values):
    return {"regions": dict(zip(PEOPLE, values, strict=True))}


def regional(**sections):
    base = {"population": {"size": {"regions": PEOPLE}}, "contacts": CONTACTS, "solver": {"step": 0.5}}
    return simple(**base | {"outcomes": {"hospital": HOSPITAL}} | sections)


def test_without_travel_each_region_is_the_study_alone():
    def sections(pick):
        when = {"series": "hospital", "per": 1e5, "above": 100, "below": 30}
        return {
            "disease": {
                "r0": pick(2.5, 2, 3),
                "generation_interval": gamma(pick(5, 4, 6), 4),
                "modulation": pick("1 - t / 300", 1, "1 + 0.1 * sin(t / 9)"),
                "recovery": "immune",
            },
            "immunity": {"immune": {"protection": pick(1, 0.8, 0.9), "to": {"susceptible": {"after": gamma(50, 2)}}}},
            "contacts": CONTACTS | {"home": pick(CONTACTS["home"], [[2, 1], [1, 2]], [[1, 1], [1, 1]])},
            "interventions": {"brake": {"factor": pick({"points": [[0, 0.2], [90, 0.5]]}, 0.3, 0.4), "when": when}},
        }

    together = one(regional(**sections(each)))
    assert together["density"].dims == ("time", "region", "group", "tau")
    for r, label in enumerate(PEOPLE):
        alone = one(regional(population={"size": PEOPLE[label]}, **sections(lambda *values, r=r: values[r])))
        for name in ("infections", "hospital", "immune", "r_effective", "brake_active"):
            assert error(together[name].sel(region=label), alone[name]) < 1e-9, name
        assert error(together["summary_by_region"].sel(region=label), alone["summary"]) < 1e-9
    assert (
        error(together["summary"].sel(metric="hospital_peak"), together["hospital"].sum(["region", "group"]).max())
        < 1e-12
    )


def test_identical_regions_with_symmetric_travel_are_one_region():
    more = {"disease": {"r0": 2.5, "generation_interval": gamma(5, 4), "recovery": "susceptible"}}
    same = {"size": {"regions": dict.fromkeys("abc", PEOPLE["06"])}}
    joined = one(regional(population=same, mobility={"travellers": np.full((3, 3), 5e4)}, **more))
    alone = one(regional(population={"size": PEOPLE["06"]}, **more))
    assert error(joined["hospital"].sel(region="b"), alone["hospital"]) < 1e-8


def test_travel_against_its_ode():
    measures = {"ban": {"start": 20, "travel": 0.3}, "shut": {"start": 20, "regions": ["36"], "factor": 0.5}}
    study = regional(
        disease={"transmissibility": each(0.3, 0.25, 0.2), "generation_interval": gamma(5, 1)},
        mobility={"travellers": TRAVEL, "groups": ["young"], "layers": ["work"]},
        initial={"cases": each(100, 0, 0)},
        interventions=measures,
        solver={"step": 0.25},
    )
    sizes = np.array([list(by_group.values()) for by_group in PEOPLE.values()])

    def slope(_, y, later):
        susceptible, infected = y.reshape(2, 3, 2)
        away = TRAVEL / sizes[:, :1] * (0.3 if later else 1)
        b, force = np.array([0.3, 0.125 if later else 0.25, 0.2]) / 5, 0
        for layer, young in (("home", np.eye(3)), ("work", away + np.diag(1 - away.sum(axis=1)))):
            p = np.stack([young, np.eye(3)], axis=-1)
            share = np.einsum("qsh,qh->sh", p, infected) / np.einsum("qsh,qh->sh", p, sizes)
            force += np.einsum("rsg,s,gh,sh->rg", p, b, CONTACTS[layer], share)
        return np.ravel([-force * susceptible, force * susceptible - infected / 5])

    seed = np.array([[80, 20], [0, 0], [0, 0]])
    early = solve_ivp(slope, (0, 20), np.ravel([sizes - seed, seed]), args=[False], rtol=1e-11, atol=1e-9)
    late = solve_ivp(slope, (20, 100), early.y[:, -1], t_eval=range(20, 101), args=[True], rtol=1e-11, atol=1e-9)
    assert error(one(study)["infected"][20:], late.y[6:].T.reshape(-1, 3, 2)) < 1e-5


def test_regions_that_switch_together_watch_their_sum():
    when = {"series": "hospital", "above": 1000, "together": True}
    run = one(regional(interventions={"brake": {"factor": 0.3, "when": when}}))
    crossed = np.maximum.accumulate(run["hospital"].sum(["region", "group"]).values > 1000)
    assert crossed.any() and (crossed == run["brake_active"].values.T).all()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    study = regional(
        time={"days": 70, "start": "2025-07-27"},
        parameters={"r0": uniform(1.5, 3) | {"each": "region"}, "cut": uniform(0.3, 0.7)},
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        mobility={"travellers": TRAVEL},
        interventions={"cut": {"start": 20, "factor": "cut"}},
        scenarios={"open": {}, "cut": {"interventions": ["cut"]}},
        observations={"seen": {"series": "hospital_new", "period": 7}, "all": {"series": "infected", "together": True}},
        design={"members": 40},
        solver={"step": 1},
    )
    ensemble.run(study, path := tmp_path_factory.mktemp("regions") / "run.zarr")
    return path


def test_regions_are_summed_within_each_member(stored):
    results = ensemble.open(stored)
    assert results["parameters"].sel(parameter="r0").std("region").min() > 0
    for options, values in (
        ({}, results["hospital"].sum(["region", "group"])),
        ({"region": ["06", "50"]}, results["hospital"].sel(region=["06", "50"]).sum(["region", "group"])),
        ({"by_region": True}, results["hospital"].sum("group")),
    ):
        table = ensemble.summary(results, series="hospital", quantiles=[0.9], **options).query("statistic != 'mean'")
        assert (
            error(table["value"].to_numpy()[-values[0, 0].size :], np.quantile(values[1], 0.9, axis=0).ravel()) < 1e-9
        )
    xr.testing.assert_equal(ensemble.replay(results, 33)["seen"], results["seen"][:, [33]].load())


@pytest.mark.filterwarnings("ignore:PRCC may mislead here, as it leaves out")
@pytest.mark.parametrize("options", [{}, {"region": "06"}, {"region": ["06", "36"]}, {"by_region": True}])
def test_every_answer_takes_regions(stored, options, tmp_path):
    results = ensemble.open(stored)
    tables = [
        ensemble.summary(results, **options),
        ensemble.contrast(results, "open", series="seen", weekly=True, **options),
        ensemble.exceedance(results, "hospital", 100, **options),
        ensemble.sensitivity(results, metric="hospital_total", **options),
        ensemble.age_profile(results, 30, **options).to_dataframe("x").reset_index(),
    ]
    ensemble.export(results, tmp_path / "runs.csv", **options)
    ensemble.export(results, tmp_path / "series.csv", series="infections", weekly=True, **options)
    for table in [*tables, *(pd.read_csv(tmp_path / name) for name in ("runs.csv", "series.csv"))]:
        assert len(table) and ("region" in table) == ("by_region" in options)


def test_the_report_ranks_regions(stored, tmp_path):
    assert tsi("report", stored, "-o", tmp_path / "report.html").returncode == 0
    assert all(f">{label}<" in (tmp_path / "report.html").read_text() for label in PEOPLE)
    assert "\nopen,infections_total,06," in tsi("summary", stored, "--by-region", "--format", "csv").stdout


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"initial": {"cases": {"regions": {"06": 1}}}}, "nothing for 36.*50"),
        ({"initial": {"cases": {"regions": {"6": 1}, "others": 0}}}, "region '6'"),
        ({"mobility": {"travellers": 20 * TRAVEL}}, "more.*than"),
        ({"interventions": {"ban": {"travel": 0}}}, "mobility"),
        ({"mobility": {"travellers": TRAVEL}, "solver": {"method": "sikr"}}, "sikr"),
    ],
)
def test_bad_regions_are_refused_by_name(sections, message):
    with pytest.raises(InputError, match=message):
        ensemble.solve(regional(**sections))


@needs_shared
@pytest.mark.parametrize(
    "country, size, regions, people, first_link",
    [
        ("germany", {"region": "ID_State"}, 16, 2_903_777, ("1", "2", 175_615)),
        (
            "us",
            {"region": "subpop", "label": "age_group", "column": "pop_agestrata"},
            51,
            737_068,
            ("01000", "02000", 198),
        ),
    ],
)
def test_published_files_are_read_unedited(country, size, regions, people, first_link):
    folder = SHARED / "data/regions"
    with warnings.catch_warnings(action="error"):
        study = simple(
            time={"days": 10},
            population={"size": {"file": str(folder / f"{country}-population.csv")} | size},
            mobility={"travellers": str(folder / f"{country}-commuters.csv")},
        )
    start, (home, work, count) = one(study).isel(time=0), first_link
    assert start.sizes["region"] == regions and study.to_dict()["mobility"]["travellers"][home][work] == count
    assert (start["susceptible"] + start["infected"])[0].sum() == pytest.approx(people, rel=1e-5)
