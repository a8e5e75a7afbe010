"""Every bad study gets one line that names the key and the cause."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, aged, gamma, simple, uniform, write_study

import ensemble
from ensemble import InputError, Study

pytestmark = pytest.mark.filterwarnings("ignore:solver:ensemble.StudyWarning")
INTERVAL = {"generation_interval": gamma(5, 4)}
AFTER = {"after": gamma(3, 2)}


def staged(**stages):
    return {"disease": {"r0": 2}, "stages": stages}


def measure(**keys):
    return {"interventions": {"x": keys}}


BAD = [
    ({"desease": {}}, "desease: unknown section 'desease'; did you mean 'disease'"),
    (
        {"disease": {"r0": 2, "generation_intervall": 1}},
        "disease.generation_intervall: .*did you mean 'generation_interval'",
    ),
    (
        {"disease": {"r0": 2, "generation_interval": {"dist": "gama", "mean": 5}}},
        "generation_interval.dist: .*did you mean 'gamma'",
    ),
    ({"disease": {"r0": 2, "generation_interval": {"dist": "gamma", "mean": 5}}}, "generation_interval: gamma takes"),
    (
        {"disease": {"r0": 2, "generation_interval": gamma(-5, 2)}},
        "generation_interval.mean: must be above 0, but is -5",
    ),
    ({"disease": {"r0": 2, "generation_interval": gamma(1e9, 2)}}, "generation_interval: its tail runs past"),
    ({"disease": {"r0": 2, "generation_interval": 5}}, "generation_interval: must be a delay"),
    ({"disease": {"r0": 2, "doubling_time": 3} | INTERVAL}, "disease: give exactly one .* not r0 and doubling_time"),
    ({"disease": {"r0": "R"} | INTERVAL}, "disease.r0: unknown parameter 'R'"),
    ({"disease": {"r0": "9**9**9**9"} | INTERVAL}, "disease.r0: .* is not a finite number"),
    ({"disease": {"r0": "2 + t"} | INTERVAL}, "disease.r0: cannot depend on t"),
    ({"disease": {"r0": True} | INTERVAL}, "disease.r0: must be a number"),
    ({"disease": {"r0": 2, "modulation": "cos(t)"} | INTERVAL}, "disease.modulation: must be 0 or more"),
    ({"disease": {"r0": 2, "infectiousness": 1}}, "disease.removal: is missing"),
    ({"time": {"days": 1e9}}, "time.days: must be less than or equal to 36525"),
    ({"time": {}}, "time.days: is missing"),
    ({"outcomes": {"h": {"enter": gamma(3, 2), "probability": "h_new / 1e4"}}}, "h_new is a series, .* `when`"),
    (
        {"outcomes": {"h": {"enter": dict.fromkeys("abc", gamma(3, 2))}}},
        "h.enter: has a distribution for each group; give",
    ),
    ({"outcomes": {"h": {"enter": [gamma(3, 2)] * 3}}}, "h.enter: has a distribution for each group; give"),
    ({"interventions": {"x": {"factor": "exp(-tau)"}}}, r"x.factor: cannot depend on tau; .* `tau = \[from, to\]`"),
    (
        {"interventions": {"x": {"factor": "0.5 if t > 30 else 1"}}},
        "x.factor: .* cannot hold a condition; .* hold = true",
    ),
    ({"contacts": {"home": [[1, 2], [3, 4]]}}, "contacts.home: must be a file, or a matrix of 3 rows"),
    ({"contacts": {"home": np.zeros((3, 3))}}, "disease.r0: cannot be reached"),
    ({"contacts": {"home": "nowhere.csv"}}, "contacts.home: nowhere.csv: no such file"),
    ({"population": {"size": {str(i): 1 for i in range(300)}}}, "population.size: 300 groups is past the limit"),
    ({"initial": {"infected": 1e9}}, "initial: infects more people"),
    ({"initial": {}}, "initial: is missing"),
    ({"parameters": {"a": uniform(3, 1)}}, r"parameters.a: low \(3\) must be below high"),
    ({"parameters": {"a": "b", "b": "a"}}, "parameters: .* in a circle"),
    ({"parameters": {"tau": 1}}, "parameters.tau: "),
    ({"design": {"members": 10**12}}, "design: .* members is past the limit"),
    ({"design": {"method": "saltelli", "members": 8}}, "design.members: does not go with saltelli; give base"),
    ({"solver": {"step": 0.3}}, "solver.step: output.every is 1, not a whole number of steps"),
    ({"solver": {"step": 1e-4}}, "solver.step: 1,000,000 steps is past the limit"),
    ({"output": {"series": ["infectd"]}}, "output.series: .*did you mean 'infected'"),
    ({"output": {"tau_step": 0.001, "every": 0.001, "tau_max": 9000}}, "past the limit"),
    (
        {"outcomes": {"x": {"probability": 1.2, "enter": gamma(3, 2)}}},
        "outcomes.x.probability: must be between 0 and 1",
    ),
    (
        {"outcomes": {"x": {"probability": [1, 1], "enter": gamma(3, 2)}}},
        "outcomes.x.probability: has 2 values for 3 groups",
    ),
    ({"outcomes": {"x": {"enter": gamma(9, 4), "leave": gamma(5, 4)}}}, "outcomes.x.leave: comes before enter"),
    ({"outcomes": {"infected": {"enter": gamma(3, 2)}}}, "outcomes.infected: collides with the output"),
    ({"outcomes": {"x": {"enter": gamma(3, 2)}, "x_new": {"enter": gamma(3, 2)}}}, "outcomes.x_new: collides"),
    ({"outcomes": {"../x": {"enter": gamma(3, 2)}}}, "becomes a folder"),
    (staged(a={"infectiousness": 1, "to": {"b": AFTER}}, b={"to": {"a": AFTER}}), "stages: . -> . -> . is a cycle"),
    (
        staged(a={"infectiousness": 1, "to": {"c": AFTER}}, b={"to": {"c": AFTER}}, c={}),
        "stages: nothing leads to a, b",
    ),
    (staged(a={"to": {"b": AFTER}}, b={}), "stages: no stage is infectious"),
    (
        staged(a={"infectiousness": 1, "to": {"b": AFTER | {"probability": 0.6}}}, b={}),
        "stages.a.to: the probabilities sum to 0.6, not 1",
    ),
    (measure(coverage={"points": [[0, 0], [9, 0.5], [20, 0.4]]}, efficacy=1), "interventions.x.coverage: falls"),
    (
        measure(factor=0.5, when={"series": "beds", "above": 2, "below": 1}),
        "interventions.x.when.series: unknown series 'beds'",
    ),
    (measure(factor=0.5, layers=["awya"]), "interventions.x.layers: .*did you mean 'away'"),
    (measure(factor=0.5, start=30, end=20), "interventions.x.end: is 20, which is before start"),
    (measure(factor=0.5, start=datetime.date(2020, 1, 1)), "interventions.x.start: .* set time.start"),
    (measure(factor=0.5, start="15/10/2020"), "interventions.x.start: 15/10/2020 would be read as arithmetic"),
    (
        {"initial": {"density": {"points": [[0, 999], [21, 999]]}}, "outcomes": {"x": {"enter": gamma(20, 6)}}},
        "initial: implies more past infections",
    ),
    ({"scenarios": {"a": {"interventions": ["y"]}}}, "scenarios.a.interventions: unknown intervention 'y'"),
]


@pytest.mark.parametrize("sections, message", BAD, ids=[message[:40] for _, message in BAD])
def test_bad_study(sections, message):
    with pytest.raises(InputError, match=message) as caught:
        ensemble.solve(aged(**sections))
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 250


def _places(node, path=()):
    """Yield the path of keys to every value in nested tables and lists."""
    if isinstance(node, list):
        node = dict(enumerate(node))
    if isinstance(node, dict):
        for key, child in node.items():
            yield (*path, key)
            yield from _places(child, (*path, key))


JUNK = [
    None,
    True,
    -1,
    0,
    1e-300,
    1e300,
    float("nan"),
    10**400,
    "",
    "x",
    "t",
    "1/0",
    [],
    [[]],
    [1, 2],
    {},
    {"x": 1},
    {"file": 3},
    datetime.date(1, 1, 1),
]
EXAMPLE = Study.load(ROOT / "ensemble/examples/secir/study.toml").replace(
    time={"days": 5, "start": "2020-11-01"}, design={"members": 1}, solver={"step": 1}
)


@pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
@settings(max_examples=300)
@given(st.sampled_from(list(_places(EXAMPLE.to_dict()))), st.sampled_from(JUNK))
def test_junk_anywhere_gives_finite_results_or_an_input_error(place, junk):
    node = sections = EXAMPLE.to_dict()
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = junk
    try:
        results = ensemble.solve(Study(**sections))
    except InputError as error:
        assert place[0] in str(error) or ":" in str(error)
    else:
        assert all(np.isfinite(values).all() for values in results.values())


def test_dates_stand_for_days_even_in_quotes():
    study = simple(
        time={"start": datetime.date(2020, 10, 1), "days": "2020-12-01"}, **measure(factor=0.5, start="2020-10-08 + 7")
    )
    assert study.to_dict()["time"]["days"] == 61
    assert study.to_dict()["interventions"]["x"]["start"] == 14


def test_an_unused_intervention_gets_a_warning():
    with pytest.warns(ensemble.StudyWarning, match="interventions.x: no scenario uses it"):
        simple(scenarios={"a": {}}, **measure(factor=0.5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_file_from_windows(tmp_path, encoding):
    clean = write_study(tmp_path)
    (tmp_path / "windows.toml").write_bytes(clean.read_text().replace("\n", "\r\n").encode(encoding))
    assert Study.load(tmp_path / "windows.toml").to_dict() == Study.load(clean).to_dict()


def test_85_single_years_over_ten_years():
    study = simple(time={"days": 3650}, population={"size": {str(age): 1e5 for age in range(85)}}, output={"every": 10})
    assert float(ensemble.solve(study)["removed"][0, 0, -1].sum()) / 8.5e6 == pytest.approx(0.8926, abs=1e-4)
