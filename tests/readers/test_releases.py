"""Data by release: each row's latest value that was released by a day."""

import datetime

import numpy as np
import pandas as pd
import pytest
import seasons
from hypothesis import given, settings
from hypothesis import strategies as st
from support import command, simple

from ensemble import InputError, Study, StudyWarning
from ensemble.study.study import definition_of


def known(study):
    data = definition_of(study).spec.observations["seen"].data
    return dict(zip(data.x, data.y, strict=True)) if data else {}


def observing(data, **fit):
    return simple(observations={"seen": {"series": "infections", "period": 1, "data": data}}, fit=fit)


@given(st.dictionaries(st.tuples(st.integers(10, 14), st.integers(1, 6)), st.none() | st.integers(0, 3), min_size=1))
@settings(max_examples=40)
@pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
def test_whole_releases_and_their_changes_agree_with_a_search_of_the_rows(tmp_path_factory, changes):
    changes |= {(9, 7): 5}

    def on(day):
        return {x: count for (release, x), count in sorted(changes.items()) if release <= day}

    whole = {(release, x): count for release in {release for release, _ in changes} for x, count in on(release).items()}
    path = tmp_path_factory.mktemp("releases") / "data.csv"
    for rows in (changes, whole):
        lines = [f"{release},{x},{'NA' if count is None else count}" for (release, x), count in rows.items()]
        path.write_text("\n".join(["release,day,count", *lines]))
        study = observing({"file": path, "as_of": "release", "x": "day", "y": "count"})
        for day in (None, 9, 11, 12.5):
            expected = {x: count for x, count in on(day or 99).items() if count is not None}
            assert known(study.update({"fit.as_of": day})) == expected


def test_running_totals_are_differenced_within_each_release(file):
    rows = "release,day,total\n5,1,10\n5,2,30\n5,3,35\n6,2,32\n6,3,50\n6,4,54\n"
    data = file(rows, as_of="release", x="day", y="total", cumulative=True)
    assert known(observing(data, as_of=5)) == {1: 10, 2: 20, 3: 5}
    assert known(observing(data)) == {1: 10, 2: 22, 3: 18, 4: 4}


def test_a_revised_part_of_a_sum_replaces_only_itself(file):
    rows = "release,day,town,deaths,cases\n5,1,a,0,10\n5,1,b,0,20\n6,1,b,1,25\n6,2,a,0,1\n6,2,b,0,2\n"
    data = file(rows, as_of="release", x="day", y="cases", sum=True)
    assert known(observing(data, as_of=5)) == {1: 30}
    assert known(observing(data)) == {1: 35, 2: 3}


def test_absent_days_end_where_their_release_does(file):
    data = file("release,day,cases\n5,1,3\n5,3,4\n9,7,2\n", as_of="release", x="day", y="cases", absent=0)
    assert known(observing(data, as_of=5)) == {1: 3, 2: 0, 3: 4}


def test_without_releases_the_rows_up_to_the_day_are_known():
    assert known(observing({"x": [1, 2, 3], "y": [4, 5, 6]}, as_of=2)) == {1: 4, 2: 5}


def test_a_saved_study_keeps_every_release(tmp_path):
    study = observing({"x": [1, 2, 1, 2], "y": [4, 5, 6, None], "as_of": [3, 3, 4, 5]}, as_of=3)
    study.save(tmp_path / "study.toml")
    loaded = Study.load(tmp_path / "study.toml")
    assert loaded.to_dict() == study.to_dict()
    assert [known(loaded.update({"fit.as_of": day})) for day in (3, 4, 5)] == [{1: 4, 2: 5}, {1: 6, 2: 5}, {1: 6}]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("r,day,n\n5,1,3\n5,1,4\n", {}, "row 3 repeats a date within its release"),
        ("r,day,n\n5,1,3\n,2,4\n", {}, "row 3 has no 'r'"),
        ("r,day,n\n5,1,3\n", {"as_of": "day"}, "has another use"),
        ("r,day,n\n5,1,3\n", {"count": True, "y": None}, "does not go with count"),
        ("r,day,n\n5,1,-3\n6,1,3\n", {}, "row 2: poisson noise cannot give -3"),
    ],
)
def test_faulty_releases_are_refused(file, rows, options, message):
    with pytest.raises(InputError, match=message):
        observing(file(rows, **{"as_of": "r", "x": "day", "y": "n"} | options))


def test_check_shows_the_revisions_and_asks_for_complete(tmp_path):
    table = seasons.releases()
    final = table[table["as_of"] == table["as_of"].max()].set_index(["date", "location"])["count"]
    newest = table[(table["as_of"] - table["date"] == datetime.timedelta(4)) & (table["as_of"] < table["as_of"].max())]
    share = newest["count"].sum() / final[pd.MultiIndex.from_frame(newest[["date", "location"]])].sum()
    seasons.study_of(table, tmp_path, {"complete": None}).save(tmp_path / "study.toml")
    with pytest.warns(StudyWarning, match="give `complete`"):
        printed = command("check", tmp_path / "study.toml").stdout
    assert f"after 4 days, counts were {share:.1%} complete" in printed and np.isclose(share, 0.7, atol=0.03)
    assert "after 18 days, counts were 100.0% complete" in printed
