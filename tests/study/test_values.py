"""Values by group and by region are read as the numbers that a calculation by hand gives."""

import numpy as np
import pytest
from support import aged, gamma, simple

from ensemble import InputError
from ensemble.study.draws.parameters import evaluate
from ensemble.study.study import definition_of

BANDS = {"size": {"0-9": 100, "10-19": 300, "20+": 600}, "groups": [0, 20]}
REGIONS = {"size": {"regions": {"north": 1e5, "south": 2e5}}}


def test_finer_bands_are_summed_and_averaged_by_population():
    study = simple(population=BANDS | {"susceptibility": {"0-9": 0.2, "10-19": 0.6, "20+": 1}}, initial={"infected": 1})
    population = study.to_dict()["population"]
    assert list(population["size"].values()) == [400, 600]
    assert population["susceptibility"] == pytest.approx([0.5, 1])


def test_curves_of_finer_bands_are_averaged_by_population():
    ends = {"0-9": 0.2, "10-19": 0.6, "20+": 1}
    curves = {band: {"points": [[0, 0], [10, end]]} for band, end in ends.items()}
    study = simple(population=BANDS, outcomes={"ill": {"probability": curves, "enter": gamma(3, 2)}})
    young, old = study.to_dict()["outcomes"]["ill"]["probability"]
    assert np.array(young["points"]) == pytest.approx(np.array([[0, 0], [10, 0.5]]))
    assert old["points"] == [[0, 0], [10, 1]]


def test_a_matrix_by_label_is_put_in_the_order_of_the_groups():
    rows = {"old": [7, 8, 9], "young": [1, 2, 3], "adult": [4, 5, 6]}
    matrix = aged(contacts={"home": {"matrix": rows}}).to_dict()["contacts"]["home"]["matrix"]
    assert matrix == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_each_region_keeps_its_curve_when_they_are_joined():
    north = {"points": [[5, 1.0], [10, 0.5], [20, 0.8]]}
    south = {"points": [[5, 0.9], [15, 0.7]]}
    interventions = {"closure": {"factor": {"regions": {"north": north, "south": south}}}}
    definition = definition_of(simple(population=REGIONS, interventions=interventions))
    values = definition.sampler.typical("baseline")
    points = definition.spec.interventions["closure"].factor.points
    joined = np.array([[np.broadcast_to(evaluate(value, values), (1, 2))[0] for value in point] for point in points])
    assert joined[..., 0].tolist() == north["points"]
    assert joined[..., 1].tolist() == [*south["points"], south["points"][-1]]


def test_a_follower_takes_the_dates_at_the_end_of_its_chain():
    interventions = {
        "third": {"factor": 0.7, "when": {"with": "second"}},
        "second": {"factor": 0.8, "when": {"with": "first"}},
        "first": {"factor": 0.9, "start": 10, "end": 30},
    }
    third = definition_of(simple(interventions=interventions)).spec.measures["third"]
    assert (third.factor, third.start, third.end, third.when) == (0.7, 10, 30, None)


@pytest.mark.parametrize("name", ["dist", "points", "hazard", "others"])
def test_an_update_takes_no_name_for_a_key(name):
    study = simple(interventions={"first": {"factor": 0.9}}, parameters={"cut": 0.5})
    sections = study.update({f"interventions.{name}.factor": 0.8, f"parameters.{name}": 1}).to_dict()
    assert list(sections["interventions"]) == ["first", name] and list(sections["parameters"]) == ["cut", name]


def test_a_fault_in_a_file_of_periods_names_its_region(file):
    periods = file("region,start,end\na,1,5\nb,9,2\n", region="region")
    with pytest.raises(InputError, match="region b: row 3 does not end"):
        simple(
            population={"size": {"regions": {"a": 1e6, "b": 1e6}}},
            interventions={"x": {"factor": 0.5, "periods": periods}},
        )
