"""Hubs' calendars and types, and the check of a finished file."""

import datetime
import json

import hubdata
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from support import SHARED, command, gamma, needs_shared, simple, uniform

import ensemble
from ensemble import InputError, StudyWarning

START = datetime.date(2025, 9, 7)  # a Sunday
TARGETS = {"targets": {"inc hosp": "infections"}}


@pytest.fixture(scope="module")
def runs():
    return ensemble.run(
        simple(
            time={"start": START, "days": 70},
            population={"size": 1e6, "immune": 0.25},
            parameters={"r0": uniform(1.4, 2)},
            disease={"r0": "r0", "generation_interval": gamma(3, 4)},
            interventions={"cut": {"start": 20, "factor": 0.7}},
            scenarios={"open": {}, "distanced": {"interventions": ["cut"]}},
            design={"members": 64},
            output={"cube": False},
        )
    )


def choice(required=None, optional=None):
    return {"required": required, "optional": optional}


def days(*numbers):
    return [str(START + datetime.timedelta(number)) for number in numbers]


QUANTILES = {"quantile": {"output_type_id": {"required": [0.25, 0.5]}, "value": {"type": "double", "minimum": 0}}}
SAMPLING = {"type": "integer", "min_samples_per_task": 3, "max_samples_per_task": 4}
SAMPLES = {"output_type_id_params": SAMPLING | {"compound_taskid_set": ["scenario_id"]}, "value": {"type": "integer"}}


def task(target="inc hosp", outputs=QUANTILES, **columns):
    usual = {"origin_date": choice(days(0)), "scenario_id": choice(["open", "distanced"]), "target": choice([target])}
    metadata = {"target_id": target, "target_keys": {"target": target}, "time_unit": "week"}
    columns = {name: values for name, values in (usual | {"horizon": choice([1, 2])} | columns).items() if values}
    return {"task_ids": columns, "output_type": outputs, "target_metadata": [metadata]}


def hub_of(folder, *tasks, round_id="origin_date"):
    rounds = [{"round_id_from_variable": True, "round_id": round_id, "model_tasks": tasks}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return folder / "tasks.json"


def exported(runs, hub, **options):
    ensemble.hubverse(runs, hub.parent / "out.csv", hub=hub, overwrite=True, **TARGETS | options)
    return pd.read_csv(hub.parent / "out.csv")


def assert_weeks(table, runs, last_days):
    """Assert that each row of medians is of the seven days that end on its date."""
    medians = table.query("scenario_id == 'open' and output_type_id == 0.5")
    daily = runs["infections"].sel(scenario="open").values[..., 0]
    assert medians["target_end_date"].tolist() == days(*last_days)
    assert np.allclose(medians["value"], [np.median(daily[:, day - 5 : day + 2].sum(axis=1)) for day in last_days])


@pytest.mark.parametrize(
    "columns, last_days",
    [
        ({"origin_date": choice(days(1)), "target_end_date": choice(None, days(6, 13))}, [6, 13]),
        ({"target_end_date": choice(None, days(10, 17))}, [10, 17]),
        ({"horizon": choice(None, [1, 2, 3]), "target_end_date": choice(None, days(6, 13))}, [6, 13]),
        ({"horizon": None, "target_end_date": choice(days(7, 21))}, [7, 21]),
    ],
)
def test_weeks_follow_the_hubs_dates(runs, tmp_path, columns, last_days):
    assert_weeks(exported(runs, hub_of(tmp_path, task(**columns))), runs, last_days)


def test_other_rounds_settle_a_calendar_that_one_leaves_open(runs, tmp_path):
    columns = {"origin_date": choice(None, days(9, 16, 23)), "target_end_date": choice(None, days(14, 21, 28, 35))}
    table = exported(runs, hub_of(tmp_path, task(**columns)), origin_date=START + datetime.timedelta(16))
    assert_weeks(table, runs, [21, 28])


def test_a_calendar_that_is_open_takes_a_flag(runs, tmp_path):
    sundays = choice(None, days(7, 14, 21, 28, 35))
    hub = hub_of(tmp_path, task(origin_date=choice(days(15)), target_end_date=sundays))
    with pytest.raises(InputError, match="give --week-ending 1=DATE"):
        exported(runs, hub)
    assert_weeks(exported(runs, hub, week_ending={2: START + datetime.timedelta(28)}), runs, [21, 28])
    with pytest.raises(InputError, match="weeks that end on its dates"):
        exported(runs, hub, week_ending={1: START + datetime.timedelta(20)})
    with pytest.warns(StudyWarning, match="as in ECDC's hubs"):
        table = exported(runs, hub_of(tmp_path, task(origin_date=choice(days(17)), target_end_date=sundays)))
    assert_weeks(table, runs, [14, 21])


def test_a_round_may_have_a_name(runs, tmp_path):
    named = task(origin_date=None, round_id=choice(["2025_1_FLU"]), target_end_date=choice(None, days(14, 21)))
    assert_weeks(exported(runs, hub_of(tmp_path, named, round_id="round_id")), runs, [14, 21])


def test_a_share_at_the_origin_keeps_its_decimals_and_an_optional_peak_may_be_left_out(runs, tmp_path):
    shares = {"mean": {"output_type_id": {"required": None}, "is_required": True, "value": {"maximum": 1}}}
    season = {"pmf": {"output_type_id": {"required": days(6, 97)}, "is_required": False, "value": {"maximum": 1}}}
    peak = task("peak week inc hosp", season, horizon=choice())
    hub = hub_of(tmp_path, task(), task("S0", shares, horizon=choice()), peak)
    with pytest.warns(StudyWarning, match="optional peak week inc hosp is left out"):
        table = exported(runs, hub, targets={"inc hosp": "infections", "S0": "susceptible"}, decimals=0)
    assert np.allclose(table.query("target == 'S0'")["value"], runs["susceptible"][0, :, 0].mean() / 1e6)
    assert len(table) == 10 and not (table.query("target != 'S0'")["value"] % 1).any()


def test_tasks_that_overlap_give_each_row_once(runs, tmp_path):
    assert len(exported(runs, hub_of(tmp_path, task(), task(horizon=choice(None, [2, 3]))))) == 2 * 3 * 2


def changed(table, row, **cells):
    return table.assign(
        **{name: table[name].astype(object).mask(table.index == row, cell) for name, cell in cells.items()}
    )


@pytest.mark.parametrize(
    "spoil, fault",
    [
        (lambda table: table.drop(columns="horizon"), "lacks the columns horizon"),
        (lambda table: table.assign(model_id="us"), "has the columns model_id"),
        (lambda table: table[:0], "has no rows"),
        (lambda table: changed(table, 0, origin_date="2025-09-14"), "several rounds"),
        (lambda table: changed(table, 1, scenario_id="{shut}"), "row 2: scenario_id {shut} is not among"),
        (lambda table: changed(table, 1, output_type_id=0.3), "row 2: no task of the hub has"),
        (lambda table: pd.concat([table, table[:1]]), "row 25: repeats"),
        (lambda table: changed(table, 0, value=-1), "row 1: the value -1.0 is below"),
        (lambda table: changed(table, 0, value="many"), "row 1: its value is missing"),
        (lambda table: changed(table, 0, value=1e9), "row 3: the quantile falls at 0.5"),
        (lambda table: changed(table, 4, value=0.5), "row 5: the value 0.5 is not a whole number"),
        (lambda table: table.drop(0), "lacks the required output_type_id 0.25"),
        (lambda table: table.query("horizon == 1"), "lacks the required horizon 2"),
        (lambda table: table.query("scenario_id == 'open'"), "lacks the required scenario_id distanced"),
        (lambda table: table.query("output_type == 'sample'"), "lacks the required output_type quantile"),
        (lambda table: table.drop(range(4, 8)), "its task has 2 samples, and the hub takes 3 to 4"),
        (lambda table: pd.concat([table, table[4:5].assign(output_type_id="99")]), "its task has 5 samples"),
        (lambda table: changed(table, 4, output_type_id=99), "must be drawn jointly"),
        (lambda table: changed(table, 4, output_type_id="x"), "id is not a whole number"),
        (lambda table: changed(table, 0, target_end_date=days(13)[0]), "row 1: its horizon 1 and target_end_date"),
    ],
)
def test_each_broken_rule_is_named(runs, tmp_path, spoil, fault):
    hub = hub_of(tmp_path, task(outputs=QUANTILES | {"sample": SAMPLES}, target_end_date=choice(None, days(6, 13))))
    table = exported(runs, hub)
    table["output_type_id"] = table["output_type_id"].map("{:g}".format)
    spoil(table).to_csv(tmp_path / "spoilt.csv", index=False)
    assert fault in "\n".join(ensemble.validate(tmp_path / "spoilt.csv", hub=hub))


def test_the_command_and_a_file_of_another_writer(tmp_path):
    chances = {"pmf": {"output_type_id": {"required": ["low", "high"]}, "value": {"type": "double"}}}
    hub = hub_of(tmp_path, task(outputs=chances, scenario_id=None, horizon=choice([1])))
    path = tmp_path / "their.parquet"
    table = pd.DataFrame(
        {"origin_date": START, "target": "inc hosp", "horizon": np.int32([1, 1]), "output_type": "pmf"}
    )
    table.assign(output_type_id=["high", "low"], value=[0.3, 0.7]).to_parquet(path)
    assert command("validate", path, "--hub", hub).exit_code == 0
    table.assign(output_type_id=["high", "low"], value=[0.3, 0.6], horizon=1.0).to_parquet(path)
    done = command("validate", path, "--hub", hub)
    assert done.exit_code == 1 and "pmf sums to 0.8" in done.stdout and "horizon is double" in done.stdout


def test_nothing_is_written_that_fails(runs, tmp_path):
    short = {"output_type_id_params": {"type": "character", "max_length": 1}, "value": {}, "is_required": True}
    with pytest.raises(InputError, match=r"(?s)is not written.*longer than max_length"):
        exported(runs, hub_of(tmp_path, task(outputs={"sample": short})))
    assert [path.name for path in tmp_path.iterdir()] == ["tasks.json"]


REFUSED = {"text-horizons": "'1 wk'", "huge-horizon": "horizon", "huge-int": "32-bit", "quantile-50": "quantile"}
REFUSED |= {"no-levels": "lists no output_type_id"}


@needs_shared
@pytest.mark.parametrize("hub", sorted((SHARED / "faults/hubs").glob("*.json")), ids=lambda path: path.stem)
def test_the_shared_hubs(runs, tmp_path, hub):
    options = {"hub": hub} | TARGETS
    if hub.stem in REFUSED:
        with pytest.raises(InputError, match=REFUSED[hub.stem]):
            ensemble.hubverse(runs, tmp_path / "out.csv", **options)
        return
    if hub.stem == "types-of-other-rounds":
        options |= {"origin_date": START, "scenarios": {"1": "open", "2": "distanced"}}
    for name in ("out.csv", "out.parquet"):
        ensemble.hubverse(runs, tmp_path / name, **options)
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet")
    if hub.stem == "v2-sample-ids":  # which is older than hubdata reads
        assert set(table["output_type_id"].to_pylist()) == {101, 102, 103}
    else:
        schema = hubdata.create_hub_schema(json.loads(hub.read_text()), partitions=None)
        assert {field.name: field.type for field in table.schema} == {field.name: field.type for field in schema}
