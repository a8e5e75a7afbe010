"""Files for a hub, read back as the hub reads them, against sums taken by hand."""

import datetime
import json

import hubdata
import numpy as np
import pandas as pd
import pytest
from support import SHARED, gamma, needs_shared, simple, tsi, uniform

import ensemble
from ensemble import InputError, StudyWarning
from ensemble.analysis.hubs.bands import groups_in
from ensemble.analysis.hubs.calendar import Calendar

AGES = {"0": 1e4, "1-4": 4e4, "5-17": 1.5e5, "18-49": 4e5, "50-64": 2e5, "65+": 2e5}
NAMES = {"targets": {"inc hosp": "hospital_new"}, "scenarios": {"B-2025-10-31": "cut"}}


def study(days=42, members=30, scenarios="A", **sections):
    base = {
        "time": {"start": "2025-07-20", "days": days},
        "population": {"size": {"regions": {"06": AGES, "36": {age: size / 2 for age, size in AGES.items()}}}},
        "parameters": {"r0": uniform(1.5, 4)},
        "disease": {"r0": "r0", "generation_interval": gamma(3, 4)},
        "outcomes": {"hospital": {"probability": [0.1, 0.02, 0.001, 0.002, 0.01, 0.05], "enter": gamma(4, 3)}},
        "interventions": {"cut": {"start": 10, "factor": 0.7}},
        "scenarios": {name: {} for name in scenarios} | {"cut": {"interventions": ["cut"]}},
        "design": {"members": members},
        "solver": {"step": 1, "tolerance": 0.1},
        "output": {"cube": False, "series": ["hospital_new", "hospital"]},
    }
    return simple(**base | sections)


def needed(*values, optional=None):
    return {"required": list(values) or None, "optional": optional}


def task(targets, output_types, **task_ids):
    usual = {
        "origin_date": needed("2025-07-27"),
        "scenario_id": needed("A-2025-10-31", "B-2025-10-31"),
        "target": targets,
        "horizon": needed(1, 2, 3, optional=[4, 5, 6]),
        "location": needed(optional=["US", "06", "36"]),
        "age_group": needed("0-0.99", "5-49", "0-130", optional=["65-74", "65-130"]),
    }
    names = [*(targets["required"] or ()), *(targets["optional"] or ())]
    metadata = [{"target_id": name, "target_keys": {"target": name}} for name in names]
    return {"task_ids": usual | task_ids, "output_type": output_types, "target_metadata": metadata}


def output_type(is_required=False, **keys):
    return {"value": {"type": "double", "minimum": 0}, "is_required": is_required} | keys


def write_hub(folder, *tasks, round_id="origin_date"):
    sample = {"min_samples_per_task": 10, "max_samples_per_task": 20, "compound_taskid_set": ["target", "location"]}
    quantile = output_type(output_type_id=needed(0.1, 0.5))
    peak = {"horizon": needed(), "age_group": needed("0-130")}
    weeks = needed(*(f"EW2025{week}" for week in range(31, 36)))
    tasks = tasks or [
        task(needed("inc hosp"), {"sample": output_type(True, output_type_id_params=sample)}),
        task(needed(optional=["inc hosp", "cum hosp", "inc inf"]), {"quantile": quantile}),
        task(needed(optional=["peak size hosp"]), {"quantile": quantile}, **peak),
        task(needed(optional=["peak time hosp"]), {"cdf": output_type(output_type_id=weeks)}, **peak),
    ]
    rounds = [{"round_id_from_variable": True, "round_id": round_id, "model_tasks": tasks}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return folder / "tasks.json"


@pytest.fixture(scope="module")
def runs():
    return ensemble.run(study())


def weekly(runs):
    """Return admissions as (scenario, member, week, region, group), from the week that starts on 2025-07-27."""
    return runs["hospital_new"].values[:, :, 8:].reshape(2, 30, 5, 7, 2, 6).sum(axis=3)


def test_every_form_of_target(runs, tmp_path):
    ensemble.hubverse(runs, tmp_path / "out.parquet", hub=write_hub(tmp_path), **NAMES)
    table = pd.read_parquet(tmp_path / "out.parquet")
    weeks = weekly(runs)[1]

    def values(**cells):
        cells = {"scenario_id": "B-2025-10-31", "location": "US", "age_group": "0-130"} | cells
        return table["value"][(table[list(cells)] == pd.Series(cells)).all(axis=1)].to_numpy()

    total = weeks.sum(axis=(2, 3))
    assert np.allclose(
        values(output_type="sample", location="36", age_group="5-49"), weeks[:20, :, 1, 2:4].sum(-1).ravel()
    )
    assert np.allclose(values(target="cum hosp"), np.quantile(total.cumsum(axis=1), [0.1, 0.5], axis=0).ravel())
    assert np.allclose(values(target="peak size hosp"), np.quantile(total.max(axis=1), [0.1, 0.5]))
    assert np.allclose(values(target="peak time hosp"), [np.mean(total.argmax(axis=1) <= week) for week in range(5)])
    assert set(table["age_group"]) == {"0-0.99", "5-49", "65-130", "0-130"}
    samples = table.query("output_type == 'sample'").groupby("output_type_id")
    assert len(samples) == 60 and set(samples.size()) == {2 * 5 * 4} and set(samples["location"].nunique()) == {1}


@pytest.mark.parametrize(
    "band, groups, expected",
    [
        ("0-0.99", list(AGES), {"0"}),
        ("5-49", list(AGES), {"5-17", "18-49"}),
        ("50-130", list(AGES), {"50-64", "65+"}),
        ("65-74", list(AGES), set()),
        ("0-0.99", ["0-0.49", "0.5-0.99", "1+"], {"0-0.49", "0.5-0.99"}),
        ("Overall", ["young", "old"], {"young", "old"}),
        ("0-17", ["young", "old"], set()),
    ],
)
def test_a_band_is_made_of_whole_groups(band, groups, expected):
    assert groups_in(band, groups) == expected


def test_a_horizon_holds_the_days_from_its_first_to_its_last():
    calendar = Calendar.from_sunday(datetime.date(2025, 7, 23))  # a Wednesday
    assert calendar.first_day(1) == datetime.date(2025, 7, 27)
    assert calendar.last_day(1) == datetime.date(2025, 8, 2)
    days = np.arange("2025-07-13", "2025-08-10", dtype="datetime64[D]")
    assert calendar.horizons(days).tolist() == np.repeat([-1, 0, 1, 2], 7).tolist()


def test_the_scenario_hubs_style(tmp_path):
    runs = ensemble.run(study(members=8, noise={"replicates": 3}))
    style = {"run_columns": True, "empty_sample_id": True, "decimals": 1, "samples": 12, "output_types": "sample"}
    ensemble.hubverse(runs, tmp_path / "out.csv", hub=write_hub(tmp_path), **NAMES, **style)
    table = pd.read_csv(tmp_path / "out.csv")
    pairs = set(zip(table["run_grouping"], table["stochastic_run"], strict=True))
    assert pairs == {(draw, 1) for draw in range(1, 9)} | {(draw, 2) for draw in range(1, 5)}
    assert table["output_type_id"].isna().all() and table["value"].equals(table["value"].round(1))


def test_a_forecast_hub_counts_from_a_saturday(runs, tmp_path):
    columns = {
        "reference_date": needed(optional=["2025-08-02", "2025-08-09"]),
        "horizon": needed(optional=[-1, 0, 1]),
        "target_end_date": needed(optional=["2025-08-02", "2025-08-09", "2025-08-16"]),
        "location": needed(optional=["US", "CA", "01"]),
    }
    whole = {"value": {"type": "integer"}, "output_type_id": needed(0.5), "is_required": True}
    target = needed(optional=["wk inc flu hosp"])
    forecast = task(target, {"quantile": whole}) | {"task_ids": columns | {"target": target}}
    hub = write_hub(tmp_path, forecast, round_id="reference_date")
    options = {"hub": hub, "targets": {"wk inc flu hosp": "hospital_new"}, "locations": {"CA": "06"}}
    with pytest.raises(InputError, match="--origin-date, one of 2025-08-09"):
        ensemble.hubverse(runs, tmp_path / "out.csv", **options)
    with pytest.warns(StudyWarning, match="no location for 36"):
        ensemble.hubverse(
            runs.sel(scenario="A"), tmp_path / "out.csv", origin_date=datetime.date(2025, 8, 9), **options
        )
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["target_end_date"].tolist() == columns["target_end_date"]["optional"]
    assert table["value"].tolist() == np.median(weekly(runs)[0, :, :3, 0].sum(-1), axis=0).round().tolist()


@pytest.mark.filterwarnings("ignore:.*the optional .* is left out")
def test_all_that_is_missing_is_named_and_nothing_is_written(tmp_path):
    coarse = {"size": {"regions": {"06": {"0-4": 1e4, "5-64": 1e5, "65+": 1e4}}}}
    runs = ensemble.run(study(days=22, members=5, population=coarse, outcomes={"hospital": {"enter": gamma(4, 3)}}))
    with pytest.raises(InputError) as refusal, pytest.warns(StudyWarning, match="US is left out.*only 1 of"):
        ensemble.hubverse(runs, tmp_path / "out.csv", hub=write_hub(tmp_path), targets=NAMES["targets"])
    for part in ("10 to 20 samples", "scenario_id B-2025-10-31", "age_group 0-0.99", "horizon 3", "to 2025-08-17"):
        assert part in str(refusal.value)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"targets": None}, "needs\n- the target inc hosp"),
        ({"targets": {"inc hsop": "hospital_new"}}, "did you mean 'inc hosp'"),
        ({"targets": {"inc hosp": "hospital"}}, "inc hosp counts new events"),
        ({"locations": {"06": "36"}}, "36 would be written as each of 06, 36"),
        ({"samples": 25}, "10 to 20 samples"),
        ({"location": "GB"}, "location 'GB'"),
        ({"empty_sample_id": True}, "--run-columns"),
        ({"hub": __file__}, "invalid json"),
    ],
)
def test_bad_requests(runs, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        ensemble.hubverse(runs, tmp_path / "out.csv", **{"hub": write_hub(tmp_path)} | NAMES | options)


def test_without_a_hub_file_regions_are_locations(runs, tmp_path):
    ensemble.hubverse(runs, tmp_path / "out.csv", by_region=True, location="US", samples=1)
    sums = pd.read_csv(tmp_path / "out.csv").query("age_group == 'all'").groupby("location")["value"].sum()
    assert sums["06"] + sums["36"] == pytest.approx(sums["US"]) == runs["hospital_new"][:, 0].sum().item()


@needs_shared
def test_the_rsv_hub_reads_it(tmp_path):
    ensemble.run(study(days=322, members=300, scenarios="ACDE", population={"size": AGES}), tmp_path / "run")
    tasks = SHARED / "data/hub/rsv-tasks.json"
    path = tmp_path / "model-output/us-tsi/2025-07-27-us-tsi.parquet"
    for folder in (path.parent, tmp_path / "hub-config"):
        folder.mkdir(parents=True)
    (tmp_path / "hub-config/tasks.json").write_bytes(tasks.read_bytes())
    (tmp_path / "hub-config/admin.json").write_text('{"file_format": ["parquet"]}')
    flags = ["--series", "inc hosp=hospital_new", "--scenario-id", "B-2025-10-31=cut", "--location", "06"]
    assert tsi("export", tmp_path / "run", "-o", path, "--hub", tasks, *flags).returncode == 0
    table = hubdata.connect_hub(tmp_path).to_table().to_pandas()
    counts = table.groupby(["target", "output_type"]).size()
    assert counts["inc hosp", "sample"] == 5 * 45 * 8 * 300 and counts["cum hosp", "quantile"] == 5 * 45 * 8 * 23
    assert counts["peak time hosp", "cdf"] == 5 * 45 and not table["value"].isna().any()


def test_regions_are_never_summed_under_a_code_unasked(runs, tmp_path):
    one_location = task(
        needed("inc hosp"), {"mean": output_type(True)}, location=needed("48"), horizon=needed("1", "2")
    )
    with pytest.raises(InputError, match="its locations are 48"):
        ensemble.hubverse(runs, tmp_path / "out.csv", hub=write_hub(tmp_path, one_location), **NAMES)
    ensemble.hubverse(runs, tmp_path / "out.csv", hub=write_hub(tmp_path, one_location), location="48", **NAMES)
    assert set(pd.read_csv(tmp_path / "out.csv")["horizon"]) == {1, 2}


def test_groups_with_a_gap_make_up_no_band_across_it():
    groups = ["0-4", "5-9", "65+"]
    assert groups_in("0-9", groups) == {"0-4", "5-9"} and groups_in("65-130", groups) == {"65+"}
    assert groups_in("5-17", groups) == groups_in("5-64", groups) == groups_in("5+", groups) == set()
