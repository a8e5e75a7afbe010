"""The same numbers, however they are saved; and a message where a file leaves doubt."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import SIZES, curve, matrix, sizes
from support import gamma, simple

import ensemble
from ensemble import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*is held at")

POPULATION = "age,people\n0-19,1500000\n20-64,4000500.5\n65+,1200000\n"
MATRIX = [[7.5, 2.5, 0.25], [1.0, 6.0, 0.5], [0.5, 2.0, 1.5]]


@pytest.mark.parametrize(
    "content",
    [
        *(POPULATION.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(POPULATION.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n")),
        "Alter;Bevölkerung\n0-19;1.500.000\n20-64;4.000.500,5\n65+;1.200.000\n".encode("cp1252"),
        'AGE\tPEOPLE\n0 to 19\t1,500,000\n20 to 64\t"4,000,500.5"\n65 and over\t1 200 000\n',
        "age group    people\n0 to 19     1500000\n20 to 64  4000500.5\n65+         1200000\n",
        f"Population, by age\n\n# a comment\n{POPULATION}Total,6700500.5\nSource: made up\n",
        "65+,1200000\n0-19,1500000\n20-64,4000500.5",
        ",age,people\n0,[0,20),1500000\n1,[20,65),4000500.5\n2,[65,Inf),1200000\n",
        "age,Male,Female,Total\n0-19,700000,800000,1500000\n20-64,2000000,2000500.5,4000500.5\n65+,500000,700000,1200000\n",
        "sex,age,n\nM,0-19,7e5\nM,20-64,2e6\nM,65+,5e5\nF,0-19,8e5\nF,20-64,2000500.5\nF,65+,7e5\nTotal,65+,12e5\n",
        "place,age0,age20,age65,total\nhere,1500000,4000500.5,1200000,6700500.5\n",
        POPULATION.replace("people\n", "people\n(years),(persons)\n"),
        POPULATION.replace("people\n", "people\n,(persons)\n"),
        POPULATION.replace("people\n", "people\n,-\n"),
        POPULATION.replace("age,people", "Altersgruppe,2020") + "Total population,6700500.5\n",
        "place,0,20,65\nhere,1500000,4000500.5,1200000\n",
        "sep=;\nage;people\n0;1500000\n20;4000500,5\n65;1200000\n",
    ],
)
def test_population_spellings(file, content):
    assert sizes(file(content)) == SIZES


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        [None, "age", "thousands"],
        *([None, label, size / 1000] for label, size in SIZES.items()),
    ]:
        book.active.append(row)
    book.create_sheet("Notes")
    book.save(tmp_path / "data.xlsx")
    assert sizes({"file": tmp_path / "data.xlsx", "sheet": "sheet", "scale": 1000}) == pytest.approx(SIZES)
    with pytest.raises(InputError, match="has 2 sheets; give `sheet`"):
        sizes(tmp_path / "data.xlsx")


LONG = "".join(f"{b},{a},{MATRIX[g][h]}\n" for g, a in enumerate(SIZES) for h, b in enumerate(SIZES))


@pytest.mark.parametrize(
    "content",
    [
        "7.5,2.5,0.25\n1,6,0.5\n0.5,2,1.5\n",
        "7,5 2,5 0,25\n1 6 0,5\n0,5 2 1,5\n",
        "0,1,2\n7.5,2.5,0.25\n1,6,0.5\n0.5,2,1.5\n",
        ",0,1,2\n0,7.5,2.5,0.25\n1,1,6,0.5\n2,0.5,2,1.5\n",
        '"V1" "V2" "V3"\n"1" 7.5 2.5 0.25\n"2" 1 6 0.5\n"3" 0.5 2 1.5\n',
        "age,65+,0-19,20-64,Total\n20-64,0.5,1,6,7.5\n65+,1.5,0.5,2,4\n0-19,0.25,7.5,2.5,10.25\nTotal,2.25,9,10.5,21.75\n",
        "0-19,20-64,65+,age,note\n7.5,2.5,0.25,0-19,a\n1,6,0.5,20-64,b\n0.5,2,1.5,65+,c\n",
        "age,0,20,65\n0,7.5,2.5,0.25\n20,1,6,0.5\n65,0.5,2,1.5\n",
        "contact_age,participant_age,mean\n" + LONG,
    ],
)
def test_matrix_spellings(file, content):
    assert matrix(file(content)) == MATRIX


def test_merging_bands_keeps_total_contacts(file):
    merged = np.array(matrix(file("7.5,2.5,0.25\n1,6,0.5\n0.5,2,1.5\n", groups=[0, 20, 65]), groups=[0, 20]))
    totals = np.array(list(SIZES.values()))[:, None] * MATRIX
    blocks = np.add.reduceat(np.add.reduceat(totals, [0, 1]), [0, 1], axis=1)
    assert merged * [[1500000], [5200500.5]] == pytest.approx(blocks)


def test_a_transposed_matrix_gets_a_warning(file):
    content = "7.5,1,0.5\n2.5,6,2\n0.25,0.5,1.5\n"
    with pytest.warns(ensemble.StudyWarning, match='participants = "columns"'):
        matrix(file(content))
    assert matrix(file(content, participants="columns")) == MATRIX


def test_per_group_values_match_by_label_and_merge_by_population(file):
    population = {"size": SIZES, "groups": [0, 20], "immune": file("age,immune\n65+,30%\n0-19,10%\n20-64,20%\n")}
    immune = simple(population=population).to_dict()["population"]["immune"]
    assert immune == pytest.approx([0.1, np.average([0.2, 0.3], weights=[4000500.5, 1200000])])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d %b %Y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT00:00:00Z",
        "%d-%b-%y",
    ],
)
def test_date_spellings(file, form):
    rows = "".join(
        f"{datetime.date(2020, 3, day):{form}},{value}\n"
        for day, value in [(11, ""), (12, 1.5), (13, 1.25), (14, "NA")]
    )
    assert curve(file("date,r\n" + rows)) == [[1, 1.5], [2, 1.25]]


@pytest.mark.parametrize(
    "content, options, mean",
    [
        ("0.2,0.5,0.3", {"first_lag": 0}, 1.1),
        ("0.2\n0.5\n0.3", {"first_lag": 1}, 2.1),
        ("lag,p\n2,2\n3,5\n4,3", {}, 3.1),
        ("lag,n\n0,10\n1,50\n2,40", {"x": "lag", "y": "n"}, 1.3),
        ("lag,0,1,2,3\np,0,0.5,0.25,0.25", {}, 1.75),
    ],
)
def test_a_daily_table_keeps_its_mean(file, content, options, mean):
    study = simple(disease={"r0": 0, "generation_interval": file(content, **options)}, initial={"incidence": 1})
    assert float(ensemble.solve(study)["infected"][0, 0, 0, 0]) == pytest.approx(mean, rel=1e-6)


def test_a_table_of_draws(file):
    design = {"method": "table"} | file(
        "# made up\nlp__,R.0,seed\n-3,2.5,10\n# more\n-4,1.5,20\n", columns={"r0": "r.0", "n": 3}
    )
    study = simple(disease={"r0": "r0", "generation_interval": gamma(5, 4)}, initial={"incidence": "n"}, design=design)
    assert study.members == 2 and study.to_dict()["design"]["draws"] == {"r0": [2.5, 1.5], "n": [10, 20]}


def test_only_a_label_marks_a_total(file):
    assert (
        simple(design={"method": "table"} | file("a,converged\n2.1,T\n2.2,F\n2.3,T\n", columns={"a": "a"})).members == 3
    )
    named = "Region,2020\nNorth,100\nSouth,200\nData workers,50\n"
    assert (
        sizes(file(named))
        == sizes(file(named + "England total,350\n"))
        == {"North": 100, "South": 200, "Data workers": 50}
    )
    assert curve(file("r,day\n1.5,0\n1.25,10\n")) == [[0, 1.5], [10, 1.25]]


def test_row_numbers_taken_as_lags_get_a_warning(file):
    with pytest.warns(ensemble.StudyWarning, match="give first_lag to confirm"):
        simple(disease={"r0": 2, "generation_interval": file('"","x"\n"1",0\n"2",0.5\n"3",0.5\n')})


def test_pandas_labels_are_matched():
    backwards = pd.DataFrame(MATRIX, list(SIZES), list(SIZES)).iloc[::-1, ::-1]
    assert matrix(backwards) == matrix({"matrix": backwards}) == MATRIX and sizes(pd.Series(SIZES)) == SIZES
    population = simple(population={"size": SIZES, "susceptibility": backwards["65+"]}).to_dict()["population"]
    assert population["susceptibility"] == [0.25, 0.5, 1.5]


DAILY = "date,r\n" + "".join(f"2020-03-{day},1.1\n" for day in range(11, 21))


@pytest.mark.parametrize(
    "read, content, message",
    [
        (sizes, "age,n\n0-19,5\n20+,-3\n", "row 3, column 'n': -3 is negative"),
        (sizes, "age,n\n0-19,\n20-39,3\n40+,1\n", "row 2, column 'n': the value is missing"),
        (sizes, "0-19,5O\n20-39,3\n40+,1\n", "row 1, column 2: '5O' is not a number"),
        (sizes, "age;n\n0-19;1.500\n20+;2.250\n", "row 2, column 'n': 1.500 could be 1.5 or 1500"),
        (sizes, "age,2019,2020\n0-19,5,6\n20+,3,4\n", "give `column`, one of '2019', '2020'"),
        (sizes, "age,n\n0-19,5\n0-19,3\n", "row 3 repeats '0-19'"),
        (sizes, "age,n\n0-4,5\n05-Sep,3\n10+,2\n", "row 3: '05-Sep' is not"),
        (sizes, "age,male\n0-19,5\n20+,3\n", "has only one sex"),
        (sizes, "age,sex,n\n0-19,M,5\n20+,M,3\n", "only one sex"),
        (sizes, "âge,n\n0-19,5\n".encode() + b"\xe9,3\n", "line 3 is not in UTF-8"),
        (matrix, "#DIV/0!,2.5,3\n4,5,6\n7,8,9\n", "row 1, column 1: '#DIV/0!' is not a number"),
        *(
            (lambda source: curve(source | {"start": 0}), f"{cell}\n1.5\n1.2\n", "row 1, column 1")
            for cell in ("NA", "1.7x")
        ),
        (sizes, "place,0-19,20-64,elderly\nX,100,200,50\n", "column 'elderly' is not a group's label"),
        *(
            (sizes, f"group,n\nkids,{cell}\nadults,200\nold,50\n", "row 2, column 'n'")
            for cell in ("NA", "", "100*", "1O0")
        ),
        (
            lambda source: curve(source | {"y": "n"}),
            "date,region,n\n2020-03-12,Total,9\n2020-03-12,London,1\n",
            "row 3 repeats",
        ),
        (curve, "date,r\n2019-03-12,1.5\n2019-03-13,1.2\n", "which are not in the study"),
        (curve, "week,r\n0,1.5\n1,1.2\n", "column 'week' is not in days"),
        (
            lambda source: simple(design={"method": "table", "columns": {"a": 2}} | source),
            "i,a\n1,2\n2,3\nmean,2.5",
            "row 4 holds the mean",
        ),
        (sizes, "", "has no rows of numbers"),
        (sizes, bytes(range(256)), "is not a text file"),
        (lambda source: sizes(source, groups=[0, 30]), POPULATION, "would split the band 20-64"),
        (matrix, "1,2\n3,4.5\n", "is 2 x 2 without labels, but the study has 3 groups"),
        (matrix, "1.5,2,3\n4,,6\n7,8,9\n", "row 2, column 2: the value is missing"),
        (matrix, "a,b,mean\n" + LONG, "give `participant` and `contact`"),
        (matrix, "to,from,mean\n" + LONG + LONG, "row 11 repeats the pair"),
        (curve, "date,r\n01/04/2020,1\n02/04/2020,2\n", "row 2: 01/04/2020 could have its day or its month first"),
        (curve, DAILY.replace("03-13", "03-12"), "row 4 repeats 2020-03-12"),
        (curve, DAILY.replace("2020-03-13,1.1\n", ""), "row 4: there is a gap between 2020-03-12 and 2020-03-14"),
        (curve, DAILY.replace("03-13,1.1", "03-13,"), "row 4, column 'r': the value is missing"),
        (curve, "day,r\n43902,1.5\n43903,1.2\n", "which are not in the study"),
        (lambda source: simple(disease={"r0": 2, "generation_interval": source}), "0.2,0.5,0.3", "give first_lag"),
    ],
)
def test_doubt_gets_a_message(file, read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(file(content))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as huge:
        huge.truncate(2**33)
    with pytest.raises(InputError, match="past the limit"):
        sizes(tmp_path / "huge.csv")
