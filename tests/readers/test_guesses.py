"""No row is dropped or kept in doubt without a warning that names it, and an option always settles the doubt."""

import warnings

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reading import START, curve, matrix, sizes
from support import gamma, simple

from ensemble import InputError, Study, StudyWarning

PLACES = {"North": 123456, "South": 234567, "East": 98765}
ROWS = "".join(f"{name},{size}\n" for name, size in PLACES.items())


def draws(source):
    disease = {"r0": "r0", "generation_interval": gamma(5, 4)}
    return simple(disease=disease, design={"method": "table"} | source).to_dict()["design"]["draws"]["r0"]


STAN = "# num_warmup = 2\nlp__,r0\n-9,7\n-8,6\n# Adaptation terminated\n-1,2\n-1,2.5\n"
THINNED = "# num_warmup = 3\n# save_warmup = 1\n# thin = 2\nlp__,r0\n-9,7\n-8,6\n-1,2\n"  # saves iterations 0 and 2


@pytest.mark.parametrize(
    "read, content, right, named, option",
    [
        (sizes, f"place,n\nEngland,456788\n{ROWS}", PLACES, r"row 2 \('England'\) is the sum", {"exclude": "England"}),
        (sizes, "AGE,n\n0,10\n1,11\n2,47\n999,68\n", {"0": 10, "1": 11, "2+": 47}, "row 5", {"exclude": {"AGE": 999}}),
        (sizes, "x,0,20,65,999\nhere,1,2,4,7\n", {"0-19": 1, "20-64": 2, "65+": 4}, "column 5", {"exclude": [999]}),
        (sizes, "g,n\na,1000\nb,2000\nc,3000\n", {"a": 1000, "b": 2000, "c": 3000}, "row 4.*kept", {"totals": False}),
        (sizes, f"place,n\n{ROWS}Total,999999\n", PLACES, "row 5 is left out as a total", {"rows": [2, 4]}),
        (sizes, f"Bezirk,2021\n{ROWS}", PLACES, "row 1.*is taken as the header", {"header": True}),
        (sizes, "a,2000\nb,3100\n", {"a": 2000, "b": 3100}, "row 1.*is taken as data", {"header": False}),
        (sizes, f"place,n\n{ROWS}#West,5000\n", PLACES, "row 5, in comments", {"rows": "2-4"}),
        (sizes, f"place,n\n{ROWS}____\nmean,7\n", PLACES, "row 6, under the table", {"rows": [1, 4]}),
        (sizes, "age,n\n0-19,14.200\n20+,43.900\n", {"0-19": 14.2, "20+": 43.9}, "row 2.*14200", {"decimal": "."}),
        (draws, STAN, [2, 2.5], "rows 3 to 4, which are Stan's warm-up", {"rows": [6]}),
        (draws, THINNED, [2], "rows 5 to 6, which are Stan's warm-up", {"rows": [7]}),
        (draws, "# method = variational\nlp__,r0\n0,9\n0,2\n0,3\n", [2, 3], "Stan's approximation", {"rows": [4]}),
        (draws, "r0,weight\n2,0.9\n3,0.1\n", [2, 3], "'weight' weighs", {"exclude": "weight"}),
    ],
)
def test_a_guess_is_named_and_an_option_confirms_it(file, read, content, right, named, option):
    with pytest.warns(StudyWarning, match=rf"data\.csv: .*{named}"):
        assert read(file(content)) == right
    assert read(file(content, **option)) == right


@pytest.mark.parametrize(
    "content, options, right",
    [
        (f"district,2021\n{ROWS}", {}, PLACES),
        (
            "region,code,n\nCapital,CAP,50\nNorth,11,21\nSouth,12,30\n",
            {"column": 3},
            {"Capital": 50, "North": 21, "South": 30},
        ),
        ("Capital,CAP,50\nNorth,11,21\nSouth,12,30\n", {"column": 3}, {"Capital": 50, "North": 21, "South": 30}),
        ("place,n\nRegion A,2000\nRegion B,3100\n", {}, {"Region A": 2000, "Region B": 3100}),
        ('age,n\n0-17,"14,200"\n18+,"43,900"\n', {}, {"0-17": 14200, "18+": 43900}),
        (
            "T\n;2020;2021\nunter 1 Jahr;1;2\n1 Jahr und mehr;3;4\n____\nStand: 01.02.2023\n",
            {"column": "2021"},
            {"0": 2, "1+": 4},
        ),
        ("band,n\nyoung,1\nold,2\n", {"groups": [0, 65]}, {"0-64": 1, "65+": 2}),
        ("age,n\n0-4,1\n5+,2\nUnknown,0\n", {}, {"0-4": 1, "5+": 2}),
        (f"all,1\nsome,2\n\nplace,n\n{ROWS}", {"rows": [4]}, PLACES),
        (f"place,n\nWest,1\n{ROWS}", {"where": {"place": list(PLACES)}}, PLACES),
    ],
)
def test_files_that_leave_no_doubt(file, content, options, right):
    assert sizes(file(content, **options)) == right


def test_a_subtotal_is_named(file):
    with pytest.warns(StudyWarning, match=r"row 3 \('England'\), which may be the total"):
        sizes(file(f"place,n\nWales,31075\nEngland,456788\n{ROWS}"))


def test_band_numbers_are_not_taken_quietly_for_ages(file):
    content = "".join(f"{i}.0,{1000 + i}\n" for i in range(4))
    with pytest.warns(StudyWarning, match="single years of age, up to 3"):
        sizes(file(content), groups=[0, 2])
    assert sizes(file(content, groups=[0, 5, 10, 15]), groups=[0, 5]) == {"0-4": 1000, "5+": 3006}


def test_limits_replace_a_matrixs_unknown_labels(file):
    assert matrix(file(",a,b,c\na,4,1,1\nb,1,4,1\nc,1,1,4\n", groups=[0, 20, 65]))[0] == [4, 1, 1]


@pytest.mark.parametrize(
    "encoding, label", [("cp1251", "Север"), ("gbk", "北京"), ("cp932", "東京都"), ("cp1250", "Małopolska")]
)
def test_another_code_page_gets_a_warning(file, encoding, label):
    content = f"region,n\n{label},1\nb,2\n".encode(encoding)
    with pytest.warns(StudyWarning, match="line 2 reads"):
        sizes(file(content))
    assert label in sizes(file(content, encoding=encoding))
    assert "Thüringen" in sizes(file("Größe,n\nThüringen,1\nSão João,2\nÎle-de-France,4".encode("cp1252")))


def test_a_study_file_in_another_code_page_gets_a_warning(tmp_path):
    (tmp_path / "study.toml").write_bytes('title = "Север"'.encode("cp1251"))
    with pytest.warns(StudyWarning, match="line 1 reads"), pytest.raises(InputError):
        Study.load(tmp_path / "study.toml")


@pytest.mark.parametrize(
    "content, options, right",
    [
        ("day,r,cases\n0,2,<5\n1,2,<5\n2,1,12\n3,1,16\n4,1,20\n", {"x": 1, "y": 2}, [2, 2, 1, 1, 1]),
        ("date,r,fips\n2020-03-11,2,US\n2020-03-12,1,6\n2020-03-13,1,6\n", {"x": "date", "y": "r"}, [2, 1, 1]),
        ("day,r\n0,1\n1,\n2,3\n", {"gaps": True}, [1, 3]),
        ("day,change\n0,2\n1,-50\n", {"scale": 0.01, "offset": 1}, [1.02, 0.5]),
        ("code,name,11Mar2020,12Mar2020\nA,a,1,0.9\nB,b,1,2\n", {"where": {"code": "A"}}, [1, 0.9]),
    ],
)
def test_curves(file, content, options, right):
    assert [y for _, y in curve(file(content, extend=True, **options))] == right


def test_repeats_are_named_before_gaps(file):
    rows = "A,0,1\n" + "".join(f"{region},{day},1\n" for region in "ABCDEF" for day in range(1, 6))
    with pytest.raises(InputError, match=r'repeats 1; pick rows with where = \{ "region"'):
        curve(file("region,day,r\n" + rows, x="day", y="r"))


def test_a_header_in_a_comment(file):
    assert draws(file("# r0 delay\n2.1e+00 5.0e+00\n2.2e+00 4.0e+00\n")) == [2.1, 2.2]


@pytest.mark.parametrize(
    "place, content, named, option",
    [
        (
            lambda source: {"initial": {"history": source}},
            "day,n\n-2,200\n-1,400\n",
            "held at 200 for all time",
            {"extend": True},
        ),
        (
            lambda source: {"interventions": {"x": {"factor": source}}},
            "day,f\n20,0.4\n30,0.5\n",
            "from day 0 until",
            {"extend": True},
        ),
        (
            lambda source: {"initial": {"history": source}},
            "day,n\n-21,7\n-14,7\n-7,7\n",
            "7 days apart",
            {"scale": 1 / 7},
        ),
        (
            lambda source: {"interventions": {"x": {"imports": source}}},
            "day,n\n0,7\n14,7\n28,7\n",
            "14 days apart",
            {"scale": 1},
        ),
    ],
)
def test_a_curve_that_is_held_or_not_daily(file, place, content, named, option):
    with pytest.warns(StudyWarning, match=named):
        simple(time=START, **place(file(content)))
    simple(time=START, **place(file(content, **option)))


def test_a_curve_need_cover_only_its_measure(file):
    simple(interventions={"x": {"factor": file("day,f\n20,0.4\n30,0.5\n"), "start": 20, "end": 30}})


CELLS = st.sampled_from(["", "x", "<5", "CAP", "7", "2021", "n/a", "2020-03-01"])


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(CELLS, st.integers(1, 10**6)), min_size=2, max_size=6), st.booleans(), st.booleans())
def test_whatever_an_unused_column_holds_no_row_is_lost_in_silence(file, rows, headed, by_name):
    lines = [f"place {chr(65 + i)},{cell},{size}\n" for i, (cell, size) in enumerate(rows)]
    header = "name,note,people\n" if headed else ""
    source = file(header + "".join(lines), column="people" if headed and by_name else 3, label=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            by_label = sizes(source)
        except InputError:
            return
    assert caught or list(by_label.values()) == [size for _, size in rows]
