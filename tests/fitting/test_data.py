"""Which days a datum counts, and data files as people save them."""

import datetime

import numpy as np
import pytest
from support import SHARED, needs_shared, simple, uniform

import ensemble
from ensemble import InputError
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.model.grid import Plan
from ensemble.study.study import definition_of

TIME = {"start": datetime.date(2021, 3, 1), "days": 30}  # a Monday


def observed(data, time=TIME, **keys):
    return simple(time=time, observations={"seen": {"series": "infections", "data": data} | keys})


def expected(study):
    """The mean of the first datum, from its normal likelihood with an sd of 1 and a datum of 0."""
    keys = {"noise": "normal", "sd": 1, "scale": "one"}
    observed = study.update(parameters={"one": uniform(0.5, 1.5)}, observations={"seen": keys})
    sites = Sites(Target(definition_of(observed)))
    return np.sqrt(-2 * sites.log_likelihood(Plan(1.0, cells=40), np.zeros((1, 1, 1))).item())


@pytest.mark.parametrize(
    "x, keys, series, first, last",
    [
        ("2021-03-10", {}, "infections", 10, 10),
        ("2021-03-13", {"period": 7}, "infections", 7, 13),
        ("2021-03-10", {"series": "infected"}, "infected", 9, 9),
        ("9", {"period": 2}, "infections", 8, 9),
    ],
)
def test_the_days_that_a_datum_counts(file, x, keys, series, first, last):
    run = ensemble.solve(simple(time=TIME))[series].sel(time=slice(first, last))
    assert expected(observed(file(f"when,count\n{x},0\n", x="when", y="count"), **keys)) == pytest.approx(
        run.sum().item(), 1e-3
    )


def test_weekday_multipliers_start_on_monday():
    seen = {"series": "infections", "weekday": [0, 1, 1, 1, 1, 1, 2], "noise": "normal", "sd": 1e-9}
    run = ensemble.solve(simple(time=TIME | {"start": datetime.date(2021, 3, 3)}, observations={"seen": seen}))
    assert (run["seen"] / run["infections"][..., 0])[0, 0, 1:8].values == pytest.approx([1, 1, 1, 1, 2, 0, 1], abs=1e-6)


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("date,count\n2021-03-14,1200.5\n2021-03-13,7\n2021-03-15,NA\n", "utf-8-sig"),
        ("Fälle\r\n\r\ndate;count\r\n13.03.2021;7\r\n14.03.2021;1.200,5\r\n", "cp1252"),
        ("date\tcount\n3/13/2021\t7\n3/14/2021\t1,200.5\n", "utf-16"),
        ("date,count\n13 Mar 2021,7\n14 Mar 2021,1200.5\n", "ascii"),
        ("date,count\n2021-03-13T00:00:00,7\n2021-03-14T00:00:00,1200.5\n", "ascii"),
    ],
)
def test_files_as_people_save_them(file, text, encoding):
    data = observed(file(text.encode(encoding), x="date", y="count")).to_dict()["observations"]["seen"]["data"]
    assert data == {"x": [12, 13], "y": [7, 1200.5], "dated": True}


@pytest.mark.parametrize(
    "rows, message",
    [
        ("2021-03-06,5\n2021-03-13,9\n2021-03-20,20", "7 days apart.*period = 7"),
        ("2021-03-06,5\n2021-03-07,-2", "row 3.*-2"),
        ("2021-03-06,5\n2021-03-06,6", "row 3"),
        ("2021-03-06,5\n2021-03-07,five", "row 3"),
        ("2022-03-06,5", "not in the study"),
    ],
)
def test_bad_data_name_the_file_and_the_row(file, rows, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        observed(file(f"date,count\n{rows}\n", x="date", y="count"))


@needs_shared
@pytest.mark.parametrize(
    "file, start, keys, options",
    [
        ("observed/epinow2-cases.csv", "2020-02-22", {}, {"y": "confirm"}),
        ("observed/london-2021-daily.csv", "2021-01-01", {}, {"y": "phe_admissions"}),
        ("hub/flusight-admissions.csv", "2024-10-06", {"period": 7}, {"y": "value", "where": {"location": "06"}}),
        (
            "hub/rsv-time-series.csv",
            "2023-10-01",
            {"period": 7},
            {"y": "observation", "where": {"location": "06", "age_group": "0-130", "target": "inc hosp"}},
        ),
    ],
)
def test_published_counts(file, start, keys, options):
    data = {"file": str(SHARED / "data" / file), "x": "date"} | options
    study = definition_of(observed(data, {"start": start, "days": 70}, **keys))
    assert study.spec.observations["seen"].inside(True, 70).sum() == 70 / keys.get("period", 1)


BY_AGE = "date,place,age,count\n" + "".join(
    f"2021-03-13,a,{row}\n" for row in ("0-0.49,1", "0.5-0.99,2", "1-64,5", "0-130,9")
)


def by_age(file, **options):
    size = {"0": 1e4, "1-64": 1e5, "65+": 1e4}
    seen = {"series": "infections", "data": file(BY_AGE, x="date", y="count", **options)}
    return simple(time=TIME, population={"size": {"regions": {"a": size, "b": size}}}, observations={"seen": seen})


def test_finer_bands_are_merged(file):
    study = by_age(file, group="age", exclude={"age": "0-130"}, merge={"0": ["0-0.49", "0.5-0.99"]})
    data = study.to_dict()["observations"]["seen"]["data"]
    assert dict(zip(data["group"], data["y"], strict=True)) == {"0": 3, "1-64": 5}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"group": "age", "where": {"age": ["1-64", "0-130"]}}, "1-64 and 0-130 overlap"),
        ({"where": {"age": "1-64"}}, "of 1-64, but are compared with all groups"),
        ({"where": {"age": "0-130", "place": "a"}}, "of a, but are compared with all regions"),
    ],
)
def test_data_that_are_not_of_what_they_are_compared_with(file, options, message):
    with pytest.warns(ensemble.StudyWarning, match=message):
        by_age(file, **options)


def test_an_observation_without_data_in_bands():
    seen = {"series": "infections", "bands": ["0-64", "65+"], "noise": "normal", "sd": 1e-9}
    run = ensemble.run(simple(population={"size": {"0-9": 1e5, "10-64": 1e5, "65+": 1e4}}, observations={"seen": seen}))
    assert np.allclose(run["seen"].sel(seen_group="0-64"), run["infections"][..., :2].sum("group"))
    assert ensemble.replay(run, 0)["seen"].equals(run["seen"])
