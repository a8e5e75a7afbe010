import numpy as np
import pytest
from support import AWAY, HOME, SIZES, aged, chain_ode, error, gamma, one, order, simple

STEPS = [1, 0.5, 0.25]


def graph(**ill):
    """Six links of a chain with speed 0.8. The infectious part has two routes of equal length, which then merge."""
    return {
        "exposed": {
            "to": {"mild": {"after": gamma(2.5, 2), "probability": [0.2, 0.5, 0.9]}, "quiet": {"after": gamma(2.5, 2)}}
        },
        "mild": {"infectiousness": 1, "to": {"ill": {"after": gamma(1.25, 1)}}},
        "quiet": {"infectiousness": [1, 1, 1], "to": {"ill": {"after": gamma(1.25, 1)}}},
        "ill": {"infectiousness": 0.5, "to": {"well": {"after": gamma(3.75, 3)}}} | ill,
        "well": {},
    }


def isolated(t):
    return np.array([1, 1, 1, *[0.2 if t >= 25 else 1] * 3])[:, None, None] * (HOME + AWAY)


@pytest.mark.parametrize(
    "sections, options",
    [
        ({}, {}),
        (
            {"interventions": {"isolate": {"start": 25, "stages": ["ill"], "factor": 0.2}}},
            {"contacts": isolated, "switches": (25,)},
        ),
        (
            {"stages": graph(mixes=False, infectiousness=0)},
            {"absent": (slice(3, 6)), "infectiousness": [0, 0, 1, 0, 0, 0]},
        ),
    ],
    ids=["plain", "isolation", "not mixing"],
)
def test_stage_models_keep_order_four_and_conserve_people(sections, options):
    susceptible, chain = chain_ode(**{"infectiousness": [0, 0, 1, 0.5, 0.5, 0.5], "speed": 0.8} | options)
    errors = []
    for step in STEPS:
        run = one(aged(**{"disease": {"r0": 2.5}, "stages": graph(), "solver": {"step": step}} | sections))
        pairs = [
            (run["susceptible"], susceptible),
            (run["ill"], chain[:, 3:].sum(1)),
            (run["mild"], chain[:, 2] * [0.2, 0.5, 0.9]),
        ]
        errors.append(max(error(*pair) for pair in pairs))
        assert abs((run["susceptible"] + sum(run[name] for name in graph())) / SIZES - 1).max() < 1e-12
        assert error(run["density"].sum("tau"), run["infected"]) < 1e-12 and error(run["well"], run["removed"]) < 1e-12
    assert order(STEPS, errors) > 3.7 and errors[0] < 5e-4


def test_infectiousness_by_time_in_stage():
    # Survival exp(-s / 2) times s is a gamma density of shape 2, so the whole interval is a gamma of shape 5.
    stages = {
        "exposed": {"to": {"ill": {"after": gamma(6, 3)}}},
        "ill": {"infectiousness": "tau", "to": {"well": {"after": gamma(2, 1)}}},
        "well": {},
    }
    staged = one(simple(disease={"r0": 3}, stages=stages))
    plain = one(simple(disease={"r0": 3, "generation_interval": gamma(10, 5), "removal": gamma(8, 4)}))
    assert error(staged["infected"], plain["infected"]) < 1e-5


def test_a_chain_of_fixed_stays_is_one_fixed_delay():
    stages = {
        name: {"infectiousness": 1, "to": {after: {"after": {"dist": "fixed", "value": days}}}}
        for name, after, days in [("a", "b", 2.3), ("b", "c", 3.1)]
    }
    staged = one(simple(disease={"r0": 2}, stages=stages | {"c": {}}, solver={"step": 0.5}))
    disease = {"r0": 2, "infectiousness": 1, "removal": {"dist": "fixed", "value": 5.4}}
    assert error(staged["infected"], one(simple(disease=disease, solver={"step": 0.1}))["infected"]) < 1e-4
