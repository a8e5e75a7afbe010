"""An independent solution of studies whose delays are all Erlang: their ordinary differential equations.

It has classes, demography and strains. A person is held by class or strain, by phase, and by group.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Class:
    initial: float = 0.0
    protection: object = 0.0  # or one for each strain
    infectiousness: object = 1.0
    wanes: tuple | None = None  # into, mean, shape


@dataclass
class Strain:
    """Infectiousness is the flow out of the last phase, which is the generation interval's density."""

    ratio: float = 1.0
    mean: float = 5.0
    shape: int = 3
    recovery: str = "removed"
    imports: object = lambda t: 0.0


@dataclass
class Model:
    sizes: np.ndarray
    contacts: np.ndarray
    r0: float
    classes: dict
    strains: list
    births: object = lambda t: {}  # people a day, by class
    ageing: object = 0.0
    deaths: object = lambda t: 0.0
    doses: list = field(default_factory=list)  # from, into, and the hazard as a function of t
    contacts_at: object = None  # a function of t, where measures change them
    susceptibility: object = 1.0

    def __post_init__(self):
        immune = sum(held.initial for held in self.classes.values())
        self.classes = {"susceptible": Class(1 - immune), "removed": Class(protection=1.0)} | self.classes
        self.shapes = {name: held.wanes[2] if held.wanes else 1 for name, held in self.classes.items()}
        for number, strain in enumerate(self.strains):
            self.shapes |= {("ill", number): strain.shape, ("infectious", number): strain.shape, ("total", number): 1}
        self.shapes["other_deaths"] = 1
        self.b = self.r0 / abs(np.linalg.eigvals(np.reshape(self.susceptibility, (-1, 1)) * self.contacts)).max()

    def unpacked(self, y):
        ends = np.cumsum([0, *self.shapes.values()])
        rows = y.reshape(ends[-1], len(self.sizes), *y.shape[1:])
        return {key: rows[first:last] for key, (first, last) in zip(self.shapes, pairwise(ends), strict=True)}

    def alive(self, x):
        return sum(x[key].sum(axis=0) for key in x if key in self.classes or key[0] == "ill")

    def slope(self, t, y):
        x, dy = self.unpacked(y), np.zeros_like(y)
        dx, entering = self.unpacked(dy), defaultdict(float)

        def advance(key, mean):
            flow = x[key] * len(x[key]) / mean
            dx[key] -= flow
            dx[key][1:] += flow[:-1]
            return flow[-1]

        alive = self.alive(x)
        contacts = self.contacts_at(t) if self.contacts_at else self.contacts
        for number, strain in enumerate(self.strains):
            entering[strain.recovery] += advance(("ill", number), strain.mean)
            pressure = advance(("infectious", number), strain.mean) / alive
            force = (
                self.b * strain.ratio * self.susceptibility * (contacts @ pressure) + strain.imports(t) / alive.sum()
            )
            for name, held in self.classes.items():
                infected = x[name] * force * (1 - np.broadcast_to(held.protection, len(self.strains))[number])
                dx[name] -= infected
                infectiousness = np.broadcast_to(held.infectiousness, len(self.strains))[number]
                for layer, weight in (("ill", 1), ("total", 1), ("infectious", infectiousness)):
                    entering[layer, number] += weight * infected.sum(axis=0)
        for name, held in self.classes.items():
            if held.wanes:
                entering[held.wanes[0]] += advance(name, held.wanes[1])
            dx[name] -= x[name] * (self.ageing + self.deaths(t))
            dx[name][:, 1:] += (x[name] * self.ageing)[:, :-1]
            entering["other_deaths"] += (x[name] * self.deaths(t)).sum(axis=0)
            dx[name][0, 0] += self.births(t).get(name, 0)
        for source, target, hazard in self.doses:
            dx[source] -= x[source] * hazard(t)
            entering[target] += (x[source] * hazard(t)).sum(axis=0)
        for key, flow in entering.items():
            dx[key][0] += flow
        return dy

    def solved(self, days, switches=()):
        """Return each series as (time, group), on every day. Infections come only from imports."""
        y = np.zeros(sum(self.shapes.values()) * len(self.sizes))
        for name, held in self.classes.items():
            self.unpacked(y)[name][0] = held.initial * self.sizes
        states = [y]
        for start, end in pairwise([0, *switches, days]):

            def within(t, y, start=start, end=end):
                return self.slope(np.clip(t, start + 1e-9, end - 1e-9), y)

            times = np.arange(start + 1, end + 1)
            states += list(solve_ivp(within, (start, end), states[-1], "DOP853", times, rtol=1e-10, atol=1e-8).y.T)
        x = self.unpacked(np.array(states).T)
        series = {name: x[name].sum(axis=0).T for name in self.classes}
        by_strain = [np.diff(x["total", number][0].T, axis=0, prepend=0) for number in range(len(self.strains))]
        series |= {f"infections_of_{number}": infections for number, infections in enumerate(by_strain)}
        series |= {"infections": sum(by_strain), "population": self.alive(x).T}
        return series | {"other_deaths": np.diff(x["other_deaths"][0].T, axis=0, prepend=0)}


def model_of(sections, values):
    """Return the equations of a generated study that starts from imports, and the days on which they change."""
    measures, interval = sections["interventions"], sections["disease"]["generation_interval"]

    def day(date):
        return (date - sections["time"]["start"]).days

    def by_group(table):
        return np.array([by_group(row) if isinstance(row, dict) else row for row in table.values()])

    home, away = (by_group(sections["contacts"][layer]["matrix"]) for layer in ("HOME", "AWAY"))
    holidays = [tuple(map(day, spell)) for spell in measures.get("HOLIDAYS", {}).get("periods", [])]
    curb = day(measures["CURB"]["start"])

    def contacts_at(t):
        kept = measures["HOLIDAYS"]["layers"]["AWAY"] if any(start < t < end for start, end in holidays) else 1
        return (home + kept * away) * (1 - values["CUT"] * (t > curb))

    classes = {}
    for name, held in sections.get("immunity", {}).items():
        after = held["to"]["susceptible"]["after"]
        classes[name] = Class(held["initial"], values["GUARD"], wanes=("susceptible", after["mean"], after["shape"]))
    ratios = [strain.get("r0_ratio", 1) for strain in sections.get("strains", {"only": {}}).values()]
    strains = [Strain(ratio, interval["mean"], interval["shape"]) for ratio in ratios]
    strains[-1].imports = lambda t: 500 * values["INFLOW"]
    sizes, susceptibility = (by_group(sections["population"][key]) for key in ("size", "susceptibility"))
    model = Model(sizes, home + away, values["RNOUGHT"], classes, strains, susceptibility=susceptibility)
    model.contacts_at = contacts_at
    if vital := sections.get("demography"):
        model.births, model.deaths = lambda t: {"susceptible": vital["births"]}, lambda t: vital["deaths"]
        model.ageing = np.array([1 / vital["widths"][0], 0])
    return model, sorted({curb, *(end for spell in holidays for end in spell)})
