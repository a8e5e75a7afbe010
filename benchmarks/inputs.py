"""The benchmarks' studies. Their inputs are generated, at the size of a United Kingdom model with 16 age groups."""

import copy
from pathlib import Path

import numpy as np
import tomli_w

AGES = np.arange(16) * 5 + 2.5
PEOPLE = np.round(4.5e6 * (1 - 0.3 / (1 + np.exp((62 - AGES) / 4))) * (0.9 + 0.1 * np.sin(AGES / 15) ** 2))


def _bell(gap, width):
    return np.exp(-((gap / width) ** 2) / 2)


def _layer(mean, presence, affinity):
    matrix = np.outer(presence, presence * PEOPLE) * affinity
    return (matrix * mean * PEOPLE.sum() / (PEOPLE @ matrix.sum(axis=1))).round(5).tolist()


def contacts():
    gap, everyone = abs(AGES[:, None] - AGES), np.ones(16)
    return {
        "home": _layer(3.5, everyone, _bell(gap, 6) + 0.6 * _bell(gap - 30, 8)),
        "work": _layer(3.0, 0.02 + _bell(AGES - 42, 15), 0.5 + _bell(gap, 15)),
        "school": _layer(1.8, 0.03 + _bell(AGES - 11, 6), 0.2 + _bell(gap, 5)),
        "community": _layer(3.5, everyone, 0.3 + _bell(gap, 12)),
    }


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def gamma(mean, shape):
    return {"dist": "gamma", "mean": mean, "shape": shape}


def sobol():
    """98,304 members over a year, keeping only metrics."""
    return {
        "time": {"days": 365},
        "population": {"size": PEOPLE.tolist(), "groups": list(range(0, 80, 5))},
        "contacts": contacts(),
        "parameters": {
            "r0": uniform(1.8, 3.0),
            "interval": uniform(4, 6),
            "compliance": uniform(0.4, 0.8),
            "response_day": uniform(25, 45),
        },
        "disease": {"r0": "r0", "generation_interval": gamma("interval", 4)},
        "initial": {"incidence": 100},
        "interventions": {
            "lockdown": {"start": "response_day", "end": "response_day + 50", "factor": "1 - compliance"}
        },
        "design": {"method": "saltelli", "base": 16384},
        "solver": {"step": 1},
        "output": {"series": [], "cube": False},
    }


def scenarios():
    """3 scenarios of 4,096 members over 180 days, keeping every series and cube."""
    study, spell = sobol(), {"start": "response_day", "end": "response_day + 56"}
    risks = [f"{risk:.4f} * severity" for risk in 0.001 * np.exp(AGES / 14)]
    study["parameters"] |= {
        "response_day": uniform(20, 40),
        "severity": {"dist": "lognormal", "mean": 1, "sd": 0.2, "high": 2},
    }
    study["disease"]["removal"] = gamma(9, 5)
    return study | {
        "time": {"days": 180},
        "outcomes": {"hospital": {"probability": risks, "enter": gamma(10, 5), "stay": gamma(8, 2)}},
        "interventions": {
            "close_schools": spell | {"layers": ["school"], "factor": 0.05},
            "distancing": spell | {"ramp": 5, "layers": ["work", "community"], "factor": "1 - compliance"},
        },
        "scenarios": {
            "baseline": {},
            "schools": {"interventions": ["close_schools"]},
            "lockdown": {"interventions": ["close_schools", "distancing"]},
        },
        "design": {"members": 4096},
        "solver": {},
        "output": {"tau_max": 22},
    }


# Each exit of the IDE-SECIR model: its probability, and the mean and sd of its lognormal stay.
_SECIR = {
    "exposed": {"carrier": (None, 4.5, 1.5)},
    "carrier": {"symptomatic": (0.75, 1.1, 0.9), "recovered": (None, 8, 2)},
    "symptomatic": {"hospital": (0.1, 6.6, 4.9), "recovered": (None, 8, 2)},
    "hospital": {"icu": (0.3, 1.5, 2), "recovered": (None, 18.1, 6.3)},
    "icu": {"dead": (0.35, 10.7, 4.8), "recovered": (None, 18.1, 6.3)},
}


def secir():
    """Seven stages, with all nine stay times uncertain and every probability by age."""
    study, stages = sobol(), {name: {"to": {}} for name in _SECIR} | {"recovered": {}, "dead": {"mixes": False}}
    stages["carrier"]["infectiousness"], stages["symptomatic"]["infectiousness"] = 1, 0.3
    for source, exits in _SECIR.items():
        for target, (probability, mean, sd) in exits.items():
            study["parameters"][name := f"{source}_{target}"] = uniform(0.8 * mean, 1.2 * mean)
            way = stages[source]["to"][target] = {"after": {"dist": "lognormal", "mean": name, "sd": sd}}
            if probability:
                way["probability"] = (probability * np.linspace(0.5, 1.2, 16)).tolist()
    del study["parameters"]["interval"]
    return study | {"disease": {"r0": "r0"}, "stages": stages, "design": {"members": 1024}}


def renewal():
    """One group over 70 days, with a weekly R(t) and one outcome: what a simple fit solves."""
    return {
        "time": {"days": 70},
        "population": {"size": 6e7},
        "parameters": {f"r{week}": uniform(0.8, 1.8) for week in range(11)} | {"seed": uniform(10, 100)},
        "disease": {
            "r_effective": {"points": [[7 * w, f"r{w}"] for w in range(11)]},
            "generation_interval": gamma(4, 2),
        },
        "outcomes": {"cases": {"enter": gamma(8, 4)}},
        "initial": {"incidence": "seed"},
        "output": {"series": ["cases_new"], "cube": False},
    }


def peterson():
    """The control problem of Peterson and Adhikari, in their dimensionless time."""
    beta = {"dist": "beta", "max": 2}
    return {
        "time": {"days": 35},
        "population": {"size": 1},
        "disease": {"r0": 2, "generation_interval": beta | {"a": 2, "b": 5}, "removal": beta | {"a": 5, "b": 2}},
        "initial": {"incidence": 0.003915},
        "solver": {"step": 0.0625},
        "output": {"every": 0.25},
    }


def saved(folder, name, study, **sections):
    path = Path(folder, f"{name}.toml")
    path.write_text(tomli_w.dumps(copy.deepcopy(study) | sections))
    return path
