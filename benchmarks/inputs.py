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


def with_classes(study):
    """Recovery that wanes, and a vaccine."""
    waning = {"after": gamma(180, 3)}
    immunity = {
        "recovered": {"protection": 1, "to": {"waned": waning}},
        "vaccinated": {"protection": 0.6, "to": {"waned": {"after": {"dist": "exponential", "mean": 150}}}},
        "waned": {"protection": 0.4},
    }
    campaign = {"coverage": {"points": [[250, 0], [340, 0.6]]}, "into": "vaccinated", "from": ["susceptible", "waned"]}
    return study | {
        "disease": study["disease"] | {"recovery": "recovered"},
        "immunity": immunity,
        "interventions": study["interventions"] | {"campaign": campaign},
    }


def regions(count, links=20):
    """Six groups in each of so many regions, on a ring. Without links, it is one of them alone."""
    study, bands = sobol(), np.add.reduceat(np.eye(16), [0, 1, 4, 8, 11, 13])
    people = bands @ PEOPLE
    matrix = (bands * PEOPLE) @ sum(map(np.array, contacts().values())) @ bands.T / people[:, None]
    sizes = {f"r{r}": (people * (1 + r % 7) / 1600).round().tolist() for r in range(count)}
    size = {"regions": sizes} if links else sizes["r0"]
    study |= {"population": {"size": size, "groups": [0, 5, 20, 40, 55, 65]}, "contacts": {"all": matrix.tolist()}}
    near = [gap for gap in range(-links // 2, links // 2 + 1) if gap]
    travellers = {f"r{r}": {f"r{(r + gap) % count}": 1000 / abs(gap) for gap in near} for r in range(count)}
    return study | {"design": {"members": 64}} | ({"mobility": {"travellers": travellers}} if links else {})


def seir():
    """With exponential stays, so that a compartment model is the same model."""
    day = {"dist": "exponential", "mean": 3}
    stages = {
        "exposed": {"to": {"infectious": {"after": day}}},
        "infectious": {"infectiousness": 1, "to": {"recovered": {"after": day | {"mean": 4}}}},
        "recovered": {},
    }
    kept = {"series": ["susceptible", "exposed", "infectious", "recovered"], "cube": False}
    study = {key: section for key, section in sobol().items() if key in ("time", "population", "contacts", "solver")}
    return study | {"disease": {"r0": 2}, "stages": stages, "initial": {"cases": 200}, "output": kept}


def walk_fit(weeks=10):
    """R(t) as a weekly walk, seen in daily cases with a weekday pattern. Its data are simulated from a known curve."""
    import ensemble

    days = 7 * weeks - 3
    study = {
        "time": {"days": days, "start": "2020-02-17"},
        "population": {"size": 6e7},
        "disease": {"r_effective": "1 + 0.9 * exp(-t / 20) + 0.15 * cos(t / 12)", "generation_interval": gamma(4, 2)},
        "initial": {"incidence": 100},
        "outcomes": {"cases": {"enter": gamma(8, 4)}},
    }
    mean = ensemble.solve(ensemble.Study(**study))["cases_new"].values[0, 0, 1:, 0]
    mean = mean * np.resize([0.8, 1.1, 1.1, 1.1, 1.1, 1, 0.8], days)
    counts = np.random.default_rng(0).negative_binomial(40, 40 / (40 + mean))
    data = {"x": list(range(8, days + 1)), "y": counts[7:].tolist()}
    return study | {
        "parameters": {
            "r_start": {"dist": "lognormal", "mean": 2, "sd": 0.3},
            "seed": {"dist": "loguniform", "low": 1, "high": 10_000},
            "volatility": {"dist": "exponential", "mean": 0.1},
            "drift": {"dist": "walk", "every": 7, "sd": "volatility"},
            "k": {"dist": "loguniform", "low": 1, "high": 1000},
        },
        "disease": study["disease"] | {"r_effective": "r_start * exp(drift)"},
        "initial": {"incidence": "seed"},
        "observations": {
            "seen": {
                "series": "cases_new",
                "noise": "negative_binomial",
                "dispersion": "k",
                "weekday": True,
                "data": data,
            }
        },
    }


def season_fit(count=50, pooled=False):
    """Weekly admissions over a season in so many regions, simulated from the priors. Pooled regions share some."""
    import ensemble

    each = {"each": "region"}
    seen = {"series": "hospital_new", "period": 7, "noise": "negative_binomial", "dispersion": "k"}
    study = {
        "time": {"days": 210},
        "population": {"size": {"regions": {f"r{r}": 1e6 * (1 + r % 20) for r in range(count)}}},
        "parameters": {
            "r0": {"dist": "lognormal", "mean": 1.3, "sd": 0.08} | each,
            "seed": {"dist": "loguniform", "low": 10, "high": 1000} | each,
            "drift": {"dist": "walk", "every": 21, "sd": 0.04} | each,
            "severity": {"dist": "lognormal", "mean": 0.01, "sd": 0.003} | each,
            "k": {"dist": "loguniform", "low": 10, "high": 200} | each,
        },
        "disease": {"r0": "r0", "generation_interval": gamma(3.2, 4), "modulation": "exp(drift)"},
        "initial": {"incidence": "seed"},
        "outcomes": {"hospital": {"probability": "severity", "enter": gamma(6, 4)}},
        "output": {"every": 7, "cube": False},
    }
    if pooled:
        study["parameters"] |= {
            "r0_mean": {"dist": "lognormal", "mean": 1.3, "sd": 0.05},
            "r0_sd": {"dist": "gamma", "mean": 0.06, "sd": 0.03},
            "r0": {"dist": "lognormal", "mean": "r0_mean", "sd": "r0_sd"} | each,
            "common": {"dist": "walk", "every": 21, "sd": 0.04},
        }
        study["disease"]["modulation"] = "exp(common + drift)"
    run = ensemble.run(ensemble.Study(**study, observations={"seen": seen}, design={"members": 1}))
    rows = run["seen"][0, 0, 1:].to_dataframe().reset_index()
    data = {"x": rows["time"].tolist(), "y": rows["seen"].tolist(), "region": rows["region"].tolist()}
    return study | {"observations": {"seen": seen | {"data": data}}}


def two_years():
    """Sixteen groups over two years, with a lockdown and a trickle of imports."""
    study = sobol() | {"design": {"members": 512}, "time": {"days": 730}}
    study["interventions"]["visitors"] = {"imports": 20}
    return study


def secir_in_one_group():
    """A year of SECIR in one group, with all nine stay times uncertain, keeping every series every five days."""
    study = secir() | {"population": {"size": 83e6}, "output": {"every": 5, "cube": False}, "design": {"members": 4096}}
    del study["contacts"]
    for source, exits in _SECIR.items():
        for target, (probability, _, _) in exits.items():
            if probability:
                study["stages"][source]["to"][target]["probability"] = probability
    return study


def two_winters(members=2048):
    """Three groups with reinfection, a vaccine and admissions. Every delay is uncertain."""
    means = {"interval": 5, "removal": 9, "to_waned": 180, "to_susceptible": 300, "lasts": 150, "enter": 9, "stay": 8}
    recovered_exits = {
        "waned": {"probability": 0.8, "after": gamma("to_waned", 3)},
        "susceptible": {"after": gamma("to_susceptible", 2)},
    }
    vaccinated = {"protection": [0.6, 0.5, 0.35], "risk": {"hospital": 0.2}, "infectiousness": 0.7}
    campaign = {"coverage": {"points": [[250, 0], [340, 0.6]]}, "into": "vaccinated", "from": ["susceptible", "waned"]}
    return {
        "time": {"days": 730},
        "population": {"size": {"child": 1.2e6, "adult": 3.5e6, "senior": 0.9e6}},
        "contacts": {"all": [[9.1, 4.5, 0.5], [1.5, 8.7, 0.9], [0.7, 3.3, 2.5]]},
        "parameters": {name: uniform(0.8 * mean, 1.2 * mean) for name, mean in means.items()},
        "disease": {
            "r0": 2.6,
            "generation_interval": gamma("interval", 3),
            "removal": gamma("removal", 4),
            "modulation": "1 + 0.2 * cos(2 * pi * t / 365)",
            "recovery": "recovered",
        },
        "immunity": {
            "recovered": {"initial": 0.15, "protection": 1, "to": recovered_exits},
            "vaccinated": vaccinated | {"to": {"waned": {"after": {"dist": "exponential", "mean": "lasts"}}}},
            "waned": {"initial": [0.2, 0.4, 0.5], "protection": 0.4, "risk": {"hospital": 0.45}, "infectiousness": 0.9},
        },
        "outcomes": {
            "hospital": {"probability": [0.002, 0.01, 0.09], "enter": gamma("enter", 4), "stay": gamma("stay", 2)}
        },
        "initial": {"incidence": 800},
        "interventions": {"campaign": campaign | {"groups": ["adult", "senior"]}},
        "design": {"members": members},
        "solver": {"step": 0.5},
        "output": {"cube": False},
    }


def with_stages():
    """A year of exposed, infectious and hospital in sixteen groups. Each stay is Erlang, with an uncertain mean."""
    study = two_years() | {"time": {"days": 365}, "disease": {"r0": "r0"}}
    del study["initial"], study["parameters"]["interval"]
    study["parameters"] |= {"latent": uniform(2.5, 3.5), "infectious": uniform(3, 5), "stay": uniform(6, 10)}
    ill = {"after": gamma("infectious", 2)}
    study["stages"] = {
        "exposed": {"to": {"infectious": {"after": gamma("latent", 2)}}},
        "infectious": {"infectiousness": 1, "to": {"hospital": ill | {"probability": 0.05}, "recovered": ill}},
        "hospital": {"to": {"recovered": {"after": gamma("stay", 2)}}},
        "recovered": {},
    }
    return study


def with_demography(study):
    """Births that keep the population nearly level, with ageing through its groups of five years."""
    return study | {"demography": {"births": PEOPLE[0] / 5 / 365.25}}


def with_fading(study):
    """The three classes, with a vaccine whose protection fades. That takes the general path through the classes."""
    study = with_classes(study)
    study["immunity"]["vaccinated"]["protection"] = "0.6 * exp(-tau / 300)"
    return study


def with_strains(study, count):
    """So many strains, which differ in their R0, their interval and, where there are classes, their escape."""
    study, names = copy.deepcopy(study), [f"s{number}" for number in range(count)]
    study["strains"] = {
        name: {"r0_ratio": 1 + 0.01 * number, "generation_interval": gamma(f"interval + {0.05 * number}", 4)}
        for number, name in enumerate(names)
    }
    study["initial"]["strains"] = dict.fromkeys(names[1:], 1 / count)
    study["interventions"]["visitors"]["strain"] = names[-1]
    for held in study.get("immunity", {}).values():
        escaping = {name: f"{1 - 0.01 * number} * {held['protection']}" for number, name in enumerate(names)}
        held["protection"] = {"strains": escaping}
    return study


def with_finding(study, tracing=None):
    """Isolation on symptoms and tests at an uncertain interval, and any `tracing` with these further keys."""
    sensitivity = {"points": [[0, 0], [1, 0], [4, 0.7], [8, 0.5], [14, 0]]}
    ways = {
        "symptoms": {"isolate": {"after": gamma("interval", 5), "probability": np.linspace(0.2, 0.7, 16).tolist()}},
        "tests": {"screen": {"every": "between_tests", "sensitivity": sensitivity, "share": 0.3, "delay": 1}},
    }
    if tracing is not None:
        ways["tracing"] = {"trace": {"of": list(ways), "share": 0.5, "delay": 1.5} | tracing}
    timed = {name: way | {"start": 10, "ramp": 5, "factor": 0.25} for name, way in ways.items()}
    return study | {
        "parameters": study["parameters"] | {"between_tests": uniform(3, 10)},
        "interventions": study["interventions"] | timed,
    }
