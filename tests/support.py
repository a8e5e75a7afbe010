"""Studies, and independent solutions, that the tests share."""

import subprocess
import sys
import time
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.integrate import solve_ivp

import ensemble
import ensemble.cli

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
BIN = Path(sys.executable).parent
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared reference data is not beside this checkout")

SIZES = np.array([1.0e6, 3.0e6, 0.8e6])
HOME = np.array([[1.5, 2.0, 0.3], [0.6, 1.8, 0.2], [0.4, 1.0, 1.1]])
AWAY = np.array([[7.0, 2.0, 0.2], [0.9, 6.0, 0.5], [0.3, 2.5, 1.4]])
SUSCEPTIBILITY = np.array([0.7, 1.0, 1.1])


def gamma(mean, shape):
    return {"dist": "gamma", "mean": mean, "shape": shape}


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def simple(**sections):
    """One group, in float64."""
    base = {
        "time": {"days": 100},
        "population": {"size": 1e6},
        "disease": {"r0": 2.5, "generation_interval": gamma(5, 4)},
        "initial": {"incidence": 50},
    }
    return ensemble.Study(**base | sections | {"output": {"precision": "float64"} | sections.get("output", {})})


def aged(**sections):
    """Three groups and two layers."""
    population = {"size": dict(zip(("young", "adult", "old"), SIZES, strict=True)), "susceptibility": SUSCEPTIBILITY}
    return simple(**{"population": population, "contacts": {"home": HOME, "away": AWAY}} | sections)


def one(study, **options):
    return ensemble.solve(study, **options).isel(scenario=0, member=0)


def error(solved, exact):
    """The largest difference over the largest value."""
    return float(abs(np.asarray(solved) - np.asarray(exact)).max() / (abs(np.asarray(exact)).max() or 1))


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def chain_ode(infectiousness, speed, contacts=lambda t: HOME + AWAY, switches=(), absent=None, days=100, r0=2.5):
    """`aged()` as an ODE: a chain of stages, each left at one speed, from 50 infections a day on the growing mode.

    Returns the susceptible (time, group) and the chain (time, stage, group). `contacts` is (group, group), or
    (stage, group, group). Those in the slice of stages `absent` do not mix.
    """
    from scipy.optimize import brentq

    weights, stages = np.array(infectiousness, float), np.arange(1, len(infectiousness) + 1)
    values, vectors = np.linalg.eig((SUSCEPTIBILITY * SIZES)[:, None] * (HOME + AWAY) / SIZES)
    mode, b = abs(vectors[:, values.real.argmax()]), r0 / values.real.max() / (weights.sum() / speed)
    rate = brentq(lambda r: r0 * weights @ (speed / (speed + r)) ** stages / weights.sum() - 1, 0, 10)
    chain = np.outer((speed / (speed + rate)) ** stages / speed, 50 * mode / mode.sum())

    def slope(t, y, start, end):
        susceptible, people = y[:3], y[3:].reshape(-1, 3)
        mixing = SIZES - (0 if absent is None else people[absent].sum(axis=0))
        matrices = np.broadcast_to(contacts(np.clip(t, start + 1e-11, end - 1e-11)), (len(stages), 3, 3))
        new = susceptible * b * SUSCEPTIBILITY * np.einsum("k,kgh,kh->g", weights, matrices, people / mixing)
        return np.r_[-new, (np.vstack([new, speed * people[:-1]]) - speed * people).ravel()]

    state, times = np.r_[SIZES - chain.sum(axis=0), chain.ravel()], np.arange(days + 1.0)
    states = np.empty((days + 1, len(state)))
    for start, end in pairwise([0, *switches, days]):
        piece = solve_ivp(
            slope, (start, end), state, "DOP853", args=(start, end), rtol=1e-12, atol=1e-9, dense_output=True
        )
        inside = (times >= start) & (times <= end)
        states[inside], state = piece.sol(times[inside]).T, piece.y[:, -1]
    return states[:, :3], states[:, 3:].reshape(days + 1, -1, 3)


def tsi(*arguments, **options):
    return subprocess.run([BIN / "tsi", *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def cluster_in_process(workers, threads):
    """A dask client whose scheduler takes a free port on loopback, so that tests can have several at once."""
    from distributed import Client

    return Client(processes=False, n_workers=workers, threads_per_worker=threads, dashboard_address="127.0.0.1:0")


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def command(*arguments):
    """`tsi` in this process, which spares the imports. Errors are raised, and warnings are Python's."""
    return CliRunner().invoke(ensemble.cli.tsi, list(map(str, arguments)), catch_exceptions=False)


def said(function, *arguments, **options):
    """Return what a call gives, and its warnings about the study."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ensemble.StudyWarning)
        return function(*arguments, **options), [str(warning.message) for warning in caught]


def assert_same_results(first, second):
    xr.testing.assert_equal(xr.open_zarr(first).load(), xr.open_zarr(second).load())


STUDY = """
title = "A small ensemble"
[time]
days = 70
start = 2021-03-03
[population]
size = { young = 1e6, old = 5e5 }
[parameters]
r0 = { dist = "uniform", low = 1.8, high = 3 }
risk = { dist = "uniform", low = 0.01, high = 0.05 }
day = { dist = "uniform", low = 15, high = 25 }
[disease]
r0 = "r0"
generation_interval = { dist = "gamma", mean = 5, shape = 4 }
[outcomes.hospital]
probability = ["risk", "3 * risk"]
enter = { dist = "gamma", mean = 6, shape = 3 }
stay = { dist = "exponential", mean = 4 }
[initial]
incidence = 100
[interventions.lockdown]
start = "day"
factor = 0.5
[scenarios.open]
[scenarios.closed]
interventions = ["lockdown"]
[solver]
step = 1
[design]
members = 200
"""


def write_study(folder, *replacements):
    text = STUDY
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    Path(folder, "study.toml").write_text(text)
    return Path(folder, "study.toml")


def surrogate_errors(sites, plan, deviates):
    """Fit a surrogate to all but 50 points, and return each site's sd at those of its error and its likelihood."""
    from ensemble.fitting.approximation.surrogate import WITH_OUTPUTS, Examples, surrogate_from

    tested, taught = deviates[:50], deviates[50:]
    with np.errstate(all="ignore"):
        examples = Examples.of(sites, taught, sites.solve(plan, taught, WITH_OUTPUTS), np.ones(taught.shape[:2], bool))
        guessed = surrogate_from(sites, examples).log_likelihood(sites, sites.centred_from(tested))
    true = sites.log_likelihood(plan, tested)
    return (guessed - true).std(axis=0), true.std(axis=0)
