"""Classes and stages, each against an ordinary compartment model in JAX, on the same single core.

    python benchmarks/peers/compare_compartments.py PYTHON

PYTHON is the interpreter of an environment with JAX.
"""

import sys

from compare import our_settings, peer_rows, report, table_of  # first, as it chooses the core

# isort: split
import inputs
import numpy as np
from compartments import slopes
from protocol import measure
from scipy.integrate import solve_ivp

import ensemble
from ensemble import process

FIRST_MEMBER = {"r0": 2.5, "interval": 5.0, "compliance": 0.6, "response_day": 35.0}
STAGED_MEMBER = {"r0": 2.5, "latent": 3.0, "infectious": 4.0, "stay": 8.0, "compliance": 0.6, "response_day": 35.0}
STAGES = 4


def problem_of(sections):
    """Return the first member's problem in plain arrays, worked out without the package."""
    r0, speed = FIRST_MEMBER["r0"], STAGES / FIRST_MEMBER["interval"]
    people, days = inputs.PEOPLE, np.arange(sections["time"]["days"] + 1)
    contacts = sum(map(np.array, sections["contacts"].values()))
    values, vectors = np.linalg.eig(people[:, None] * contacts / people)
    mode = abs(vectors[:, values.real.argmax()])
    growth_rate = speed * (r0 ** (1 / STAGES) - 1)
    incidence = sections["initial"]["incidence"] * mode / mode.sum()
    infected = incidence / speed * (speed / (speed + growth_rate)) ** np.arange(1, STAGES + 1)[:, None]
    since_lockdown = days[:-1] - FIRST_MEMBER["response_day"]
    problem = {
        "start": np.vstack([people - infected.sum(axis=0), infected, np.zeros((6, len(people)))]),
        "mixing": r0 / values.real.max() * contacts / people,
        "speed": speed,
        "factor": np.where((since_lockdown >= 0) & (since_lockdown < 50), 1 - FIRST_MEMBER["compliance"], 1),
        "imported_force": sections["interventions"]["visitors"]["imports"] / people.sum(),
        "coverage": np.interp(days, *zip(*sections["interventions"]["campaign"]["coverage"]["points"], strict=True)),
        "recovered_speed": 3 / 180,
        "vaccine_speed": 1 / 150,
        "vaccinated_open": 0.4,
        "waned_open": 0.6,
    }
    return problem | {"exact": exact_infections(problem)}


def staged_problem_of(sections):
    """Return the same for the model with stages, which imports start."""
    people, days = inputs.PEOPLE, np.arange(sections["time"]["days"] + 1)
    contacts = sum(map(np.array, sections["contacts"].values()))
    since_lockdown = days[:-1] - STAGED_MEMBER["response_day"]
    problem = {
        "start": np.vstack([people, np.zeros((7, len(people)))]),
        "mixing": STAGED_MEMBER["r0"] / np.linalg.eigvals(contacts).real.max() * contacts / people,
        "speed": 2 / STAGED_MEMBER["infectious"],
        "exposed_pace": STAGED_MEMBER["infectious"] / STAGED_MEMBER["latent"],
        "hospital_pace": STAGED_MEMBER["infectious"] / STAGED_MEMBER["stay"],
        "admitted": sections["stages"]["infectious"]["to"]["hospital"]["probability"],
        "factor": np.where((since_lockdown >= 0) & (since_lockdown < 50), 1 - STAGED_MEMBER["compliance"], 1),
        "imported_force": sections["interventions"]["visitors"]["imports"] / people.sum(),
        "coverage": 0.0 * days,
    }
    return problem | {"exact": exact_infections(problem)}


def exact_infections(problem):
    """Solve the equivalent ODE a day at a time, so that no step straddles a switch."""
    state, infections = problem["start"], []
    for day, factor in enumerate(problem["factor"]):
        coverage, coverage_rate = problem["coverage"][day], np.diff(problem["coverage"])[day]

        def slope(elapsed, flat, factor=factor, coverage=coverage, coverage_rate=coverage_rate):
            dose_rate = coverage_rate / (1 - coverage - coverage_rate * elapsed)
            return np.ravel(slopes(problem, flat.reshape(problem["start"].shape), problem["speed"], factor, dose_rate))

        state = solve_ivp(slope, (0, 1), state.ravel(), "DOP853", rtol=1e-11, atol=1e-9).y[:, -1].reshape(state.shape)
        infections.append(state[-1].copy())
        state[-1] = 0
    return np.array(infections)


process.configure()
print("| Problem | Solver | Best setting | Error | ms per member | Times ours |\n|---|---|---|---|---|---|")
for label, sections, build, member in (
    ("three classes", inputs.with_classes(inputs.two_years()), problem_of, FIRST_MEMBER),
    ("three stages", inputs.with_stages(), staged_problem_of, STAGED_MEMBER),
):
    problem, settings = build(sections), our_settings(ensemble.Study(**sections), member, 512)
    ours = list(measure(lambda _, settings=settings: settings, problem))
    report(label, table_of({"tsi-ensemble": ours, "JAX": peer_rows(sys.argv[1], "jax_compartments.py", problem)}))
