"""The report's answer, and its page in a real browser."""

import re
import shutil
import subprocess

import pytest
from support import ROOT, gamma, simple, uniform

import ensemble
from ensemble import InputError, StudyWarning

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
HOSTILE = "</option><script>document.title = 'broken'</script> $x$"
CHOOSE_THE_LAST = """<script>
  const seen = () => [...document.querySelectorAll(".region img")].filter(i => i.offsetParent).map(i => i.alt);
  addEventListener("load", () => {
    const before = seen(), select = document.getElementById("region");
    select.selectedIndex = select.options.length - 1;
    select.dispatchEvent(new Event("change"));
    const unloaded = [...document.images].filter(image => !image.naturalWidth).length;
    const isText = seen()[0].includes("document.title");
    document.body.textContent = `[${document.title}|${before}|${seen().length}|${isText}|${unloaded}]`;
  });
</script></body>"""


def choices(**sections):
    return simple(
        title="Towns",
        time={"days": 60},
        parameters={"r0": uniform(1.5, 2.5), "idle": uniform(0, 1), "cut": 0},
        disease={"r0": "r0", "generation_interval": gamma(5, 4)},
        interventions={"distancing": {"factor": "1 - cut"}},
        design={"members": 128},
        output={"cube": False},
        **sections,
    )


def test_it_opens_with_the_answer_and_leaves_out_what_never_changes(tmp_path):
    results = ensemble.run(
        choices(sweep={"cut": [0, 0.2, 0.4, 0.6]}, immunity={"old_hands": {"initial": 0.1, "protection": 1}})
    )
    cost = "infections_total + 3e5 * cut"
    ensemble.report(results, tmp_path / "report.html", cost=cost)
    page = (tmp_path / "report.html").read_text()
    answer, best = page[: page.index("<h2>")], ensemble.decide(results, cost).nsmallest(1, "expected").iloc[0]
    assert f"The best scenario is “{best['scenario']}”" in answer and "<img" in answer
    assert "by share of the variance, is r0 (" in answer and "knowing r0 alone would save" in answer
    assert "The value of information" in page and "Plot of old_hands" not in page
    assert not re.search(r"(src|href)=.?(https?:)?//", page)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is installed")
def test_a_reader_chooses_a_region_by_name(tmp_path):
    population = {
        "size": {"regions": {"01": 2e4, "02": 1e6, "03": 1e7}},
        "names": {"01": "Ash", "02": "Elm", "03": HOSTILE},
    }
    ensemble.report(ensemble.run(choices(population=population)), path := tmp_path / "report.html")
    path.write_text(path.read_text().replace("</body>", CHOOSE_THE_LAST))
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = subprocess.run([BROWSER, *options, "--dump-dom", path.as_uri()], capture_output=True, text=True, timeout=120)
    assert "[Towns|Plot of infections in Ash|1|true|0]" in page.stdout


def test_names_from_a_table_or_a_column(file):
    places = file("code,place,people\n01,Ash,100\n02,Elm,200\n", region="code")
    size = places | {"column": "people"}
    for names in ("place", places | {"column": "place"}, {"01": "Ash", "02": "Elm", "09": "Oak"}):
        study = simple(population={"size": size, "names": names})
        assert study.to_dict()["population"]["names"] == {"01": "Ash", "02": "Elm"}
    with pytest.warns(StudyWarning, match="population.names: has nothing for 02"):
        simple(population={"size": size, "names": {"01": "Ash"}})
    with pytest.raises(InputError, match="names regions, and the study has none"):
        simple(population={"size": 1e6, "names": {"01": "Ash"}})


def test_the_report_of_test_and_trace_says_where_the_outbreak_is_held_and_what_decides_it(tmp_path):
    study = ensemble.Study.load(ROOT / "ensemble/examples/test-and-trace/study.toml")
    sweep = {"days_between_tests": [1, 6, 30], "days_to_trace": [1, 9]}
    results = ensemble.run(study.replace(sweep=sweep, design={"members": 128}, output={"series": [], "cube": False}))
    held = results["summary"].sel(metric="held")
    assert (held == (results["summary"].sel(metric="R") < 1)).all()
    ensemble.report(results, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"90% or more in {int((held.mean('member') >= 0.9).sum())} of the 6 scenarios" in page
    assert "most in doubt under “baseline, days_between_tests=6, days_to_trace=1”" in page
    assert re.search(r"What decides it there, by share of the variance, is (r0|interval) ", page)
