"""Counts as agencies publish them."""

import datetime
import gzip
import io
import json
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import curve
from support import SHARED, needs_shared, simple

import ensemble
from ensemble import InputError, Study, StudyWarning
from ensemble.readers.notation import weeks

START = datetime.date(2024, 1, 1)  # a Monday
TWO_REGIONS = {"size": {"regions": {"North": 1e6, "South": 5e5}}}
AGES = {"size": {"0-17": 2e5, "18-64": 6e5, "65+": 2e5}}


def study_of(source, days=120, start=START, population=None, **keys):
    observations = {"seen": {"series": "infections", "data": source} | keys}
    return simple(
        time={"start": start, "days": days}, population=population or {"size": 1e6}, observations=observations
    )


def data_of(source, **keys):
    return study_of(source, **keys).to_dict()["observations"]["seen"]["data"]


def daily(*counts, step=1, first=0, heading="date,count"):
    days = (START + datetime.timedelta(first + step * i) for i in range(len(counts)))
    return "\n".join(
        [heading, *(f"{day},{count}" for day, count in zip(days, counts, strict=True) if count is not None)]
    )


@pytest.mark.parametrize(
    "text, options, x, y, periods",
    [
        (daily(3, 4, 4, 7), {}, [0, 1, 2, 3], [3, 1, 0, 3], None),
        (daily(3, 4, 4, 7, first=2), {}, [3, 4, 5], [1, 0, 3], None),
        (daily(3, 4, None, 7, "NA", 9, 9, 9), {}, [0, 1, 3, 5, 6, 7], [3, 1, 3, 2, 0, 0], [1, 1, 2, 2, 1, 1]),
        (daily(3, 4, None, 7), {"absent": 0}, [0, 1, 2, 3], [3, 1, 0, 3], None),
        (daily(3, 9, 8, 10), {"negative": "zero"}, [0, 1, 2, 3], [3, 6, 0, 2], None),
        (daily(3, 9, 8, 10, 11), {"negative": "missing"}, [0, 1, 3, 4], [3, 6, 2, 1], None),
    ],
)
def test_running_totals(file, text, options, x, y, periods):
    data = data_of(file(text, cumulative=True, **options))
    assert (data["x"], data["y"], data.get("periods")) == (x, y, periods)


def test_a_fall_is_named_only_within_the_study(file):
    with pytest.raises(InputError, match=r"row 4: the running total falls by 1; give negative"):
        data_of(file(daily(3, 9, 8), cumulative=True))
    assert data_of(file(daily(3, 9, 8), cumulative=True), days=2)["y"] == [3, 6]
    assert data_of(file(daily(3, 9, -8)), days=2)["y"] == [3, 9]


@given(st.lists(st.integers(0, 50), min_size=2, max_size=15), st.randoms(use_true_random=False))
def test_every_layout_of_the_same_counts_reads_alike(tmp_path_factory, counts, random):
    counts = [1, *counts, 1]
    path = tmp_path_factory.mktemp("layouts") / "counts.csv"
    dates = [str(START + datetime.timedelta(day)) for day in range(len(counts))]
    events = [f"{date},case" for date, count in zip(dates, counts, strict=True) for _ in range(count)]
    random.shuffle(events)
    for text, options in (
        (daily(*np.cumsum(counts)), {"cumulative": True}),
        (daily(*(count or None for count in counts)), {"absent": 0, "cumulative": False}),
        ("\n".join(["date,what", *events]), {"count": True}),
        (
            "\n".join(["date,what,n", *(f"{event},1" for event in events)]),
            {"sum": True, "absent": 0, "cumulative": False},
        ),
        (f"place,{','.join(dates)}\nhere,{','.join(map(str, counts))}", {"cumulative": False}),
    ):
        path.write_text(text)
        data = data_of({"file": str(path)} | options, period=1)
        assert (data["x"], data["y"]) == (list(range(len(counts))), counts), options


@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2060, 1, 1)))
def test_numbered_weeks_are_the_calendars(date):
    year, week, weekday = date.isocalendar()
    assert weeks.numbered_week(year, week, "iso").first == date - datetime.timedelta(weekday - 1)
    wednesday = date + datetime.timedelta(3 - date.isoweekday() % 7)  # an MMWR week is of its Wednesday's year
    number = (wednesday.timetuple().tm_yday - 1) // 7 + 1
    assert weeks.numbered_week(wednesday.year, number, "mmwr").first == wednesday - datetime.timedelta(3)


@pytest.mark.parametrize(
    "text, options, ends",
    [
        ("week,n\n2021-W01,7\n2020-W53,5", {}, ["2021-01-03", "2021-01-10"]),
        ("week,n\n2020W53,5\n2021W01,7", {"weeks": "mmwr"}, ["2021-01-02", "2021-01-09"]),
        ("week,n\n202053,5\n202101,7", {"weeks": "iso", "x": "week"}, ["2021-01-03", "2021-01-10"]),
        ("week,n\nEW202053,5\nEW202101,7", {}, ["2021-01-02", "2021-01-09"]),
        ("Y,W,n\n2020,53,5\n2021,1,7", {"x": ["Y", "W"], "weeks": "mmwr"}, ["2021-01-02", "2021-01-09"]),
        ("area,2020-W53,2021-W01\nhere,5,7", {}, ["2021-01-03", "2021-01-10"]),
    ],
)
def test_numbered_weeks_imply_their_period(file, text, options, ends):
    start = datetime.date(2020, 12, 20)
    seen = study_of(file(text, **options), start=start).to_dict()["observations"]["seen"]
    assert [str(start + datetime.timedelta(day)) for day in seen["data"]["x"]] == ends
    assert seen["period"] == 7 and seen["data"]["y"] == [5, 7]


@pytest.mark.parametrize(
    "text, options, keys, x, periods",
    [
        (daily(5, 7, step=7), {"dated": "start"}, {"period": 7}, [6, 13], None),
        ("day,n\n0,5\n7,7", {"dated": "start"}, {"period": 7}, [7, 14], None),
        (daily(1, 2, None, None, 9), {}, {"period": "since_last"}, [0, 1, 4], [1, 1, 3]),
        (daily(1, 2, "", "", 9, first=1), {}, {"period": "since_last"}, [2, 5], [1, 3]),
        (daily(1, 2, None, "<5", 9), {"missing": "<5"}, {"period": "since_last"}, [0, 1, 4], None),
        (
            "date,n\n2024-01-01,5\n2024-02-01,6\n2024-03-01,7",
            {"dated": "start"},
            {"period": "since_last"},
            [30, 59],
            [31, 29],
        ),
        ("month,n\n2024-01,5\n2024-02,6", {}, {}, [30, 59], [31, 29]),
        ("y,m,d,n\n2024,1,2,5\n2024,1,3,6", {"x": ["y", "m", "d"]}, {}, [1, 2], None),
        ("a,n\nx,5\ny,1\nx,6\ny,2\ny,2\nx,7", {"start": START, "where": {"a": "x"}}, {}, [0, 1, 2], None),
        ("n\n5\n6\n7", {"start": datetime.date(2024, 1, 6)}, {"period": 7}, [5, 12, 19], None),
        ("n\n5\n6\n\n0\n3\n4", {"start": START}, {}, [0, 1, 3, 4, 5], None),
    ],
)
def test_the_days_that_rows_cover(file, text, options, keys, x, periods):
    data = data_of(file(text, **options), **keys)
    assert (data["x"], data.get("periods")) == (x, periods)


def test_a_fit_compares_each_count_with_the_days_that_it_covers(file):
    source = file(daily(50, 60, None, None, 300, 150))
    study = Study(**study_of(source, days=6, period="since_last").to_dict())  # the periods survive a round trip
    priors = {"share": {"dist": "uniform", "low": 0.999, "high": 1.001}}
    fit = ensemble.fit(study.update({"parameters": priors, "observations.seen.scale": "share", "fit.draws": 1000}))
    days = ensemble.solve(study)["infections"].values.ravel()
    expected = [days[1], days[2], days[3:6].sum(), days[6]]
    assert fit["posterior_predictive"]["seen"].mean(["chain", "draw"]).values == pytest.approx(expected, rel=0.02)


def test_absent_dates_are_zero_over_the_files_whole_span_but_not_where_excluded(file):
    text = "date,area,n\n2024-01-02,South,1\n2024-01-03,North,2\n2024-01-05,North,9\n2024-01-06,South,1"
    options = {"absent": 0, "where": {"area": "North"}}
    assert data_of(file(text, **options))["y"] == [0, 2, 0, 9, 0]
    assert data_of(file(text, x="date", start=START, **options))["y"] == [0, 0, 2, 0, 9, 0]
    assert data_of(file(text, exclude={"date": "2024-01-05"}, **options))["x"] == [1, 2, 3, 5]
    releases = "date,as_of,n\n2024-01-02,2024-01-04,1\n2024-01-03,2024-01-04,1\n2024-01-09,2024-01-10,1"
    assert data_of(file(releases, x="date", absent=0, where={"as_of": "2024-01-04"}))["x"] == [1, 2]


def test_a_sum_skips_totals_and_is_missing_where_a_part_is(file):
    rows = ["01,F,2", "01,M,1", "01,Total,3", "02,F,X", "02,M,1", "03,M,0", "04,M,4"]
    data = data_of(file("date,sex,n\n" + "\n".join(f"2024-01-{row}" for row in rows), sum=True, missing=["X"]))
    assert (data["x"], data["y"]) == ([0, 2, 3], [3, 0, 4])


def test_a_line_list_is_counted_by_band_and_says_what_has_no_date(file):
    text = "id,onset,age\na,2024-01-01,3\nb,2024-01-01,17\nc,2024-01-02,70\nd,,30"
    with pytest.warns(StudyWarning, match="rows 5 have no date"):
        data = data_of(file(text, x="onset", group="age", count=True), population=AGES)
    rows = sorted(zip(data["group"], data["x"], data["y"], strict=True))
    assert rows == [("0-17", 0, 2), ("0-17", 1, 0), ("65+", 0, 0), ("65+", 1, 1)]


def test_a_mark_costs_only_its_cell_and_is_still_an_age(file):
    population = {"size": {"0-4": 1e5, "5+": 9e5}}
    long = "date,age,n\n2024-01-01,<5,<5\n2024-01-01,5+,8\n2024-01-02,<5,6\n2024-01-02,5+,-99"
    wide = "date,<5,5+\n2024-01-01,<5,8\n2024-01-02,6,-99"
    for text, options in ((long, {"group": "age"}), (wide, {"y": {"<5": "<5", "5+": "5+"}})):
        data = data_of(file(text, missing=["<5", -99], **options), population=population)
        assert (data["group"], data["y"]) == (["5+", "<5"], [8, 6])


def test_labels_are_renamed_in_any_file(file):
    counts = "date,code,n\n2024-01-01,1,2\n2024-01-01,2,1\n2024-01-01,3,4\nTotal,,7"
    options = {"region": "code", "rename": {"1": "North", "2": "South", "3": "South"}, "sum": True}
    data = data_of(file(counts, **options), population=TWO_REGIONS)
    assert (data["region"], data["y"]) == (["North", "South"], [2, 5])
    square = ",Nord,South,West,Total\nNord,0,5,1,6\nSouth,7,0,1,8\nWest,1,1,0,2\nTotal,8,6,2,16"
    mobility = {"travellers": file(square, rename={"Nord": "North"}, exclude=["West"])}
    links = simple(population=TWO_REGIONS, mobility=mobility).to_dict()["mobility"]["travellers"]
    assert links == {"North": {"South": 5}, "South": {"North": 7}}
    with pytest.warns(StudyWarning, match="rename: unknown label 'Nrod'"):
        people = file("area,people\nNord,5000\nSouth,7000", region="area", rename={"Nrod": "North"})
        simple(population={"size": people})


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


RECORDS = [{"date": "2024-01-01", "area": "06", "n": 1234.5}, {"date": "2024-01-02", "area": "06", "n": None}]
RECORDS += [{"date": "2024-01-03", "area": "06", "n": 1.234}, {"date": "2024-01-03", "area": "07", "n": 9}]
FRAME = pd.DataFrame(RECORDS)


@pytest.mark.parametrize(
    "content, options",
    [
        (FRAME.to_parquet(), {}),
        (FRAME.astype({"date": "datetime64[ns]", "area": "category", "n": "float32"}).to_parquet(), {}),
        (gzip.compress(FRAME.to_csv(index=False).encode()), {}),
        (zipped({"data/counts.csv": FRAME.to_csv(), "__MACOSX/x": ""}), {}),
        (zipped({"counts.parquet": FRAME.to_parquet(), "notes.txt": "hello"}), {"sheet": "counts.parquet"}),
        (json.dumps(RECORDS, indent=1).encode(), {}),
        (gzip.compress(json.dumps({"length": 4, "body": RECORDS}).encode()), {}),
        ("\n".join(map(json.dumps, RECORDS)).encode(), {}),
    ],
    ids=range(8),
)
def test_a_format_is_told_by_its_content(file, content, options):
    data = data_of(file(content, x="date", y="n", where={"area": "06"}, **options))
    assert (data["x"], data["y"]) == ([0, 2], [1234.5, 1.234])


@pytest.mark.parametrize(
    "content, options, keys, message",
    [
        (gzip.compress(b"date,n\n" * 99)[:-9], {}, {}, "not a readable gzip"),
        (FRAME.to_parquet()[:-20], {}, {}, "not a readable Parquet"),
        (b'[{"date": 1,}]', {}, {}, "not valid JSON"),
        (zipped({"a.csv": "1", "b.csv": "2"}), {}, {}, "holds 2 files; give `sheet`"),
        ("Y,W,n\n2021,53,5", {"x": ["Y", "W"], "weeks": "iso"}, {}, "row 2: 2021 has 52 ISO weeks"),
        ("Y,W,n\n2024,3,5", {"x": ["Y", "W"]}, {}, 'give weeks = "mmwr"'),
        ("Y,WEEK,n\n2024,3,5", {"x": "WEEK", "y": "n"}, {}, r'x = \["YEAR", "WEEK"\]'),
        ("week,n\n2024-W03,5", {}, {"period": 1}, "its period is 7"),
        (daily(5, 9, 14, 20, step=7), {"absent": 0}, {}, "7 days apart"),
        (daily(5, 9, 14, 20, step=7), {"cumulative": True}, {}, "7 days apart"),
        (daily(5, 9), {"cumulative": True}, {"series": "infected"}, "needs a series of events"),
        (daily(5, "<5"), {"y": "count"}, {}, r'row 3.*missing = \["<5"\]'),
        ("date,n\n2024-01-01,1\n2024-01-01,2", {}, {}, "row 3 repeats a date.*sum = true"),
        ("id,date,age\n7,2024-01-01,30", {}, {}, "count = true"),
        ("date\n2024-01-01\n2024-01-02", {}, {}, "has no counts beside its times.*count = true"),
        ("date,n\n2024-01-01,\n2024-01-02,", {}, {}, "has no counts beside its times"),
    ],
    ids=range(16),
)
def test_refusals_name_the_cure(file, content, options, keys, message):
    with pytest.raises(InputError, match=message):
        data_of(file(content, **options), **keys)


def test_a_file_that_unpacks_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr("ensemble.limits.FILE_BYTES", 5000)
    for content in (gzip.compress(b"1\n" * 9000), zipped({"a.csv": "1\n" * 9000})):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            data_of(file(content))


WEEKDAYS_ONLY = [20, 21, 19, 20, 22, None, None, 63, 20, 21, 19, 0, None, None, 58, 20]


@pytest.mark.parametrize(
    "text, keys, message, answer",
    [
        (daily(*range(3, 15)), {}, "never fall.*cumulative = true", {"cumulative": False}),
        (daily(3, 4, 9, heading="date,cumCases"), {}, "called 'cumCases'", {"cumulative": False}),
        (daily(5, 9, 7, step=7), {"period": 7}, 'on a Monday.*dated = "start"', {"dated": "end"}),
        (daily(5, 9, 7, step=7, first=6), {"period": 7}, "on a Sunday", {"dated": "end"}),
        (daily(5, 9, 7, step=7, first=9, heading="weekStart,n"), {"period": 7}, "'weekStart'", {"dated": "end"}),
        (daily(1, None, 2, 1, 3), {}, "1 of its dates have no row.*absent = 0", {"absent": "missing"}),
        (daily(*WEEKDAYS_ONLY), {}, 'period = "since_last"', {"absent": "missing"}),
    ],
    ids=range(7),
)
def test_a_file_that_seems_to_need_an_option_is_warned_of_until_it_is_answered(file, text, keys, message, answer):
    with pytest.warns(StudyWarning, match=message):
        data_of(file(text), **keys)
    data_of(file(text, **answer), **keys)


@pytest.mark.parametrize(
    "text, options, points",
    [
        ("date,v\n2020-03-11,1\n2020-03-12,3\n2020-03-19,17", {"cumulative": True}, [[0, 1], [1, 2], [8, 2]]),
        ("week,v\n2020-W11,1\n2020-W12,2", {}, [[4, 1], [11, 2]]),
        ("Y,W,v\n2020,11,1\n2020,12,2", {"x": ["Y", "W"], "weeks": "iso", "dated": "start"}, [[-2, 1], [5, 2]]),
        ("date,v\n2020-03-11,1\n2020-03-11,2\n2020-03-13,1", {"sum": True, "absent": 0}, [[0, 3], [1, 0], [2, 1]]),
        ("date,v\n2020-03-11,1\n2020-03-12,X\n2020-03-13,2", {"missing": "X", "gaps": True}, [[0, 1], [2, 2]]),
        ("a,v\nx,5\ny,1\nx,6\ny,2\ny,2\nx,7", {"start": 0, "where": {"a": "x"}}, [[0, 5], [1, 6], [2, 7]]),
    ],
)
def test_curves_take_the_same_options(file, text, options, points):
    assert curve(file(text, extend=True, **options)) == points


def test_a_header_of_one_year_under_titles_is_no_region(file):
    text = (
        '"Table 1"\n"Units :","Persons"\n\n"district (2015 limits)","2011"\n\nAshby,105000\nCarrow,7400\n\n"","made up"'
    )
    for options in ({}, {"column": "2011"}):
        population = simple(population={"size": file(text, region=1, **options)}).to_dict()["population"]
        assert population["regions"] == ["Ashby", "Carrow"]


def test_a_first_row_without_its_value_is_no_header(file):
    with pytest.raises(InputError, match=r"row 2, column 'n': the value is missing"):
        simple(
            population=TWO_REGIONS, mobility={"travellers": file("origin,destination,n\nNorth,South,\nSouth,North,3")}
        )


@needs_shared
@pytest.mark.parametrize(
    "folder, options, rows, first, total",
    [
        ("cumulative-still-rising", {"cumulative": True}, 42, (0, 3), 482),
        ("dates-as-headings", {"cumulative": True}, 21, (0, 3), 63),
        ("start-with-where", {}, 28, (0, 3), 125),
        ("iso-weeks", {}, 12, (6, 14), None),
        ("parquet-and-gzip", {"dated": "end"}, 12, (6, 14), None),
        ("week-start-dates", {"dated": "start"}, 12, (6, 14), None),
        ("year-and-week-columns", {"x": ["YEAR", "WEEK"], "weeks": "mmwr"}, 12, (6, 14), None),
        ("zero-days-left-out", {"absent": 0, "start": START}, 112, (0, 0), None),
        ("rows-to-be-summed", {"sum": True}, 14, (0, 4), 53),
        ("line-list", {"count": True}, 7, (0, 1), 8),
        ("suppressed-counts", {"missing": ["<5"]}, 41, (0, 15), None),
        ("total-row", {}, 6, (0, 10), 48),
    ],
)
def test_the_shared_files(folder, options, rows, first, total, monkeypatch):
    monkeypatch.chdir(SHARED / "faults/files" / folder)
    with open("study.toml", "rb") as file:
        sections = tomllib.load(file)
    sections["observations"]["seen"]["data"] |= options
    data = Study(**sections).to_dict()["observations"]["seen"]["data"]
    assert (len(data["x"]), (data["x"][0], data["y"][0])) == (rows, first) and total in (None, sum(data["y"]))


@pytest.mark.parametrize(("epoch", "first"), [(datetime.date(1970, 1, 1), 19724), (datetime.date(1899, 12, 30), 45293)])
def test_dates_as_days_from_an_epoch(file, epoch, first):
    source = file(f"stop,count\n{first}.0,3\n{first + 1},4\n{first + 2},5", x="stop", epoch=epoch)
    assert data_of(source) == data_of(file(daily(3, 4, 5, first=1)))
    assert curve(file("stop,r\n18332,2\n18362,1", x="stop", epoch=datetime.date(1970, 1, 1))) == [[0, 2], [30, 1]]


@pytest.mark.parametrize(("cell", "message"), [("19724.5", "row 2: .* is not a date"), ("1e12", "is not a date")])
def test_days_from_an_epoch_must_be_dates(file, cell, message):
    with pytest.raises(InputError, match=message):
        data_of(file(f"stop,count\n{cell},3\n19726,4", x="stop", epoch=datetime.date(1970, 1, 1)))


def test_trials_as_a_sum_of_columns(file):
    source = file(daily("1,9", "2,NA", "4,6.5", heading="date,yes,no"), y="yes", trials=["yes", "no"])
    data = data_of(source, noise="binomial", series="infected")
    assert (data["x"], data["y"], data["trials"]) == ([0, 2], [1, 4], [10, 10.5])
