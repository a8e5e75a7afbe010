"""A seeded generator of small valid studies, with any mix of features and awkward names.

A `Recipe` is a seed and a set of features. A `Form` says how its study is written down, in ways that must not change
what it means. Every name that a user would choose is in capitals here, so that it can be replaced.

To add a feature, write a function that returns its keys, mark it with `@feature`, and list any that it is refused with.
"""

import datetime
import random
import re
import warnings
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, count

import numpy as np
from support import gamma, uniform

import ensemble

DAYS = 42
FORECAST_DAY = 27  # of a backtest
AWKWARD_NAMES = """dist data series travellers fit take names among strain title design output solver backtest groups
layers stages from lambda mean value q_new p_total z_day w_peak v_active u_from_v t_of_u sd low start end factor when
scale period noise initial ramp index by_region_1 größe 発症 None class weights above to after probability points hold
x y matrix others split hazard strains regions"""
_CAPITALS = re.compile("[A-Z]{3,}")


@dataclass(frozen=True)
class Form:
    """A way to write a study down."""

    has_awkward_names: bool = False
    is_reversed: bool = False
    splits_group: bool = False  # OLD becomes two like halves
    splits_region: bool = False  # and so does SOUTH
    scale: float = 1.0  # of every number of people
    weeks_later: int = 0


PLAIN = Form()


class Draft:
    """What a feature needs to write its keys: the form, the other features, and random numbers of its own."""

    def __init__(self, recipe, form, name):
        self.form = form
        self.has = recipe.features.__contains__
        self._random = random.Random(f"{recipe.seed} {name}")
        self.elderly = ["OLD", "OLDER"] if form.splits_group else ["OLD"]
        self.southern = ["SOUTH", "FARSOUTH"] if form.splits_region else ["SOUTH"]

    def between(self, low, high):
        return round(self._random.uniform(low, high), 3)

    def whole(self, low, high):
        return self._random.randint(low, high)

    def erlang(self, low, high):
        return gamma(self.between(low, high), self.whole(2, 3))

    def date(self, day):
        return datetime.date(2024, 9, 1) + datetime.timedelta(day + 7 * self.form.weeks_later)

    def by_group(self, young, old):
        return {"YOUNG": young} | dict.fromkeys(self.elderly, old)

    def by_region(self, north, south):
        return {"regions": {"NORTH": north} | dict.fromkeys(self.southern, south)} if self.has("regions") else north

    def people(self, number):
        """Return a number of people in each region, which a split region's halves share."""
        return self.by_region(number * self.form.scale, 0.6 * number * self.form.scale / len(self.southern))

    def contacts(self):
        rows = [self.by_group(self.between(1, 6), self.between(0.5, 3) / len(self.elderly)) for _ in range(2)]
        return {"matrix": self.by_group(*rows)}

    def switch(self, level):
        return {"above": level, "per": 1e5}


FEATURES = {}
NEEDS = {}  # the features that one cannot do without
NAMED_AS = {}  # a pattern for how a refusal names a feature


def feature(named_as=None, needs=()):
    def register(function):
        name = function.__name__
        FEATURES[name], NEEDS[name], NAMED_AS[name] = function, set(needs), named_as or name
        return function

    return register


def _core(d):
    def sizes(young, old):
        return d.by_group(young * d.form.scale, old * d.form.scale / len(d.elderly))

    halves = len(d.southern)
    return {
        "time": {"start": d.date(0), "days": DAYS},
        "population.size": d.by_region(sizes(3e6, 1e6), sizes(1e6 / halves, 2e6 / halves)),
        "population.susceptibility": d.by_group(d.between(0.6, 1), 1),
        "contacts": {"HOME": d.contacts(), "AWAY": d.contacts()},
        "parameters.RNOUGHT": uniform(1.3, 1.9) | ({"each": "region"} if d.has("regions") else {}),
        "parameters.CUT": uniform(0.1, 0.4),
        "disease": {"r0": "RNOUGHT", "generation_interval": d.erlang(4, 6)},
        "initial.incidence": d.people(2000),
        "outcomes.WARD": {"probability": d.by_group(0.05, 0.2), "enter": d.erlang(3, 6), "stay": d.erlang(3, 5)},
        "interventions.CURB": {"start": d.date(d.whole(8, 14)), "factor": d.by_region("1 - CUT", "1 - CUT / 2")},
        "observations.ADMISSIONS": {"series": "WARD_new", "period": 7, "noise": "negative_binomial", "dispersion": 200},
        "solver": {"step": 1, "tolerance": 0.05},
        "output": {"precision": "float64", "tau_max": 10},
        "design.members": 3,
        "fit": {"method": "approximate", "draws": 100},
        "backtest": {"dates": [d.date(FORECAST_DAY)], "ahead": 14},
    }


# The model


@feature()
def stages(d):
    dying = {"dist": "gamma", "shape": 2, "rate": d.between(0.3, 0.4)}
    exits = {"DEAD": {"probability": 0.05, "after": dying}, "DONE": {"after": d.erlang(5, 7)}}
    return {
        "disease.generation_interval": None,
        "stages": {"ILL": {"infectiousness": d.by_group(1, 0.8), "to": exits}, "DONE": {}, "DEAD": {}},
    }


@feature("mixes", needs=["stages"])
def absence(d):
    return {"stages.DEAD.mixes": False}


@feature("r_effective")
def given_r(d):
    return {"disease.r0": None, "disease.r_effective": "RNOUGHT - t / 60"}


@feature()
def walk(d):
    return {
        "parameters.DRIFT": {"dist": "walk", "every": 21, "sd": 0.05},
        "interventions.MOOD": {"groups": dict.fromkeys(d.elderly, "exp(DRIFT)")},
    }


@feature("when")
def trigger(d):
    when = {"series": "WARD_new", "over": 7, "delay": 3} | d.switch(d.between(40, 60))
    return {"interventions.BRAKE": {"factor": 0.9, "when": when} | ({"regions": ["NORTH"]} if d.has("regions") else {})}


@feature()
def periods(d):
    spells = [[d.date(start), d.date(start + d.whole(2, 5))] for start in (5, 19)]
    return {"interventions.HOLIDAYS": {"layers": {"AWAY": d.between(0.6, 0.9)}, "periods": spells}}


@feature()
def dated_curve(d):
    points = [[d.date(day), d.between(0.8, 1)] for day in (0, 20, 35)]
    return {"interventions.TRAFFIC": {"factor": {"points": points}}}


@feature("coverage")
def doses(d):
    campaign = {"coverage": {"points": [[10, 0], [24, d.between(0.1, 0.3)]]}, "efficacy": 0.8}
    return {"interventions.SHIELD": campaign | ({"regions": ["NORTH"]} if d.has("regions") else {})}


@feature()
def imports(d):
    rate = d.people(500)
    uncertain = (
        {"regions": {key: f"{value} * INFLOW" for key, value in rate["regions"].items()}}
        if d.has("regions")
        else f"{rate} * INFLOW"
    )
    strain = {"strain": "SECOND"} if d.has("strains") else {}
    return {"parameters.INFLOW": uniform(0.5, 1.5), "interventions.VISITORS": {"imports": uncertain} | strain}


@feature("probability")
def timed_outcome(d):
    return {"outcomes.WARD.probability": d.by_group("0.05 - t / 2000", 0.2)}


@feature()
def follows(d):
    return {"outcomes.ICU": {"follows": "WARD", "probability": "CUT", "enter": d.erlang(2, 3)}}


@feature("flow_in")
def flows(d):
    return {"outcomes.TESTED": {"flow_in": "0.1 * exp(-tau / 2)"}}


@feature()
def cases(d):
    return {"initial.incidence": None, "initial.cases": d.people(10_000)}


@feature("region")
def regions(d):
    return {}  # every value asks the draft whether there are any


@feature("mobility", needs=["regions"])
def travel(d):
    out, back = (d.between(5e4, 2e5) * d.form.scale / len(d.southern) for _ in range(2))
    travellers = {"NORTH": dict.fromkeys(d.southern, out)} | {label: {"NORTH": back} for label in d.southern}
    return {"mobility.travellers": travellers, "interventions.BAN": {"start": d.date(15), "travel": 0.5}}


@feature()
def immunity(d):
    waning = {"susceptible": {"after": d.erlang(30, 60)}}
    return {
        "parameters.GUARD": uniform(0.3, 0.8),
        "immunity.PARTLY": {"initial": 0.2, "protection": "GUARD", "risk": {"WARD": 0.5}, "to": waning},
    }


@feature()
def strains(d):
    return {"strains": {"FIRST": {}, "SECOND": {"r0_ratio": d.between(1, 1.3)}}, "initial.strains.SECOND": 0.3}


@feature()
def demography(d):
    return {"demography": {"births": d.people(300), "widths": [d.whole(2000, 9000)], "deaths": 1e-4}}


@feature()
def noise(d):
    return {"noise": {"dispersion": 2}}


@feature("isolate")
def isolation(d):
    found = {"after": d.erlang(4, 7), "probability": d.by_group(d.between(0.1, 0.3), "CUT")}
    return {"interventions.SYMPTOMS": {"isolate": found, "factor": d.by_group(0.4, 0.6), "start": d.date(3)}}


@feature("screen")
def screening(d):
    curve = {"points": [[1, 0], [4, d.between(0.5, 0.9)], [10, 0]]}
    tests = {"screen": {"every": "3 + 10 * CUT", "sensitivity": curve, "share": 0.2, "delay": 0.5}, "factor": 0.5}
    when = {"when": {"series": "infections", "over": 3} | d.switch(d.between(150, 250))} if d.has("trigger") else {}
    return {
        "interventions.SWABS": tests | when | ({"regions": ["NORTH"]} if d.has("regions") else {}),
        "observations.SWABBED": {"series": "SWABS_new", "period": 7, "scale": 0.02},
    }


@feature("trace", needs=["isolation"])
def tracing(d):
    of = ["SYMPTOMS", *["SWABS"] * d.has("screening")]
    trace = {"of": of, "share": d.by_group(0.3, 0.5), "delay": d.between(0, 2), "window": 5, "capacity": d.people(900)}
    return {"interventions.CALLS": {"trace": trace, "factor": 0.3, "start": d.date(6), "ramp": 4}}


@feature()
def signal(d):
    curve = d.by_group("CUT * (1 - exp(-tau / 5))", {"points": [[0, 0], [d.between(3, 6), 2], [15, 0]]})
    sampled = {"series": "SEWAGE", "noise": "lognormal", "sd": 0.3}
    return {"outcomes.SEWAGE": {"signal": curve, "probability": 0.5}, "observations.SAMPLES": sampled}


@feature("immunity", needs=["immunity"])
def first_class(d):
    return {"initial.from": ["PARTLY"]}


@feature("noise", needs=["noise", "stages"])
def drawn_stages(d):
    return {"noise.stages": True}


# What is run and kept


@feature("nonstandard")
def published_scheme(d):
    return {"solver.method": "nonstandard", "solver.step": 0.25, "solver.tolerance": 0.5}


@feature()
def sweep(d):
    return {"parameters.SPARE": 1, "disease.modulation": None if d.has("given_r") else "SPARE", "sweep.SPARE": [1, 0.9]}


@feature()
def metrics(d):
    written = {
        "LOAD": {"series": "WARD_new", "groups": d.elderly, "start": d.date(14), "end": d.date(28)},
        "WORST": {"series": "WARD", "take": "peak"},
        "COST": "LOAD + 2 * WORST",
    }
    return {"metrics": written | ({"LATEST": {"series": "RATIO", "take": "last"}} if d.has("ratio") else {})}


@feature("start")
def late_output(d):
    return {"output.start": d.date(7)}


@feature()
def chosen_series(d):
    wanted = {"trigger": "BRAKE_active", "doses": "protected", "immunity": "WARD_new_from_PARTLY", "ratio": "RATIO"}
    kept = ["susceptible", "infections", "infected", "WARD", "WARD_new"]
    return {"output.series": kept + [series for name, series in wanted.items() if d.has(name)]}


# What is observed, and how


@feature()
def weekdays(d):
    pattern = [d.between(0.7, 1.3) for _ in range(7)]
    written = {"series": "infections", "scale": "REPORTED", "weekday": pattern}
    return {"parameters.REPORTED": uniform(0.01, 0.03), "observations.DAILY": written}


@feature("among")
def ratio(d):
    written = {"series": "WARD_new", "among": "infections", "period": 7, "noise": "normal", "sd": 1e-3}
    return {"observations.RATIO": written}


@feature()
def positives(d):
    written = {"series": "infected", "noise": "binomial", "trials": 5000}
    return {"observations.SURVEY": written | ({"dispersion": 1e4} if d.whole(0, 1) else {})}


@feature()
def measurements(d):
    written = {"series": "WARD", "noise": "lognormal", "sd": "SPREAD"}
    spread = {"dist": "weibull", "shape": 3, "scale": 0.13, "low": 0.05, "high": 0.2}
    return {"parameters.SPREAD": spread, "observations.BEDS": written}


@feature()
def bands(d):
    return {"observations.BYAGE": {"series": "infections", "period": 7, "scale": 0.01, "bands": ["YOUNG", "OLD"]}}


@feature("together", needs=["regions"])
def summed(d):
    return {"observations.NATIONAL": {"series": "infections", "period": 7, "scale": 0.01, "together": True}}


@feature()
def uneven_periods(d):
    return {"observations.WORKDAYS": {"series": "infections", "scale": 0.01}}


@feature()
def releases(d):
    return {"observations.REVISED": {"series": "infections", "period": 7, "scale": 0.02}}


@feature("since")
def warm_up(d):
    return {"fit.since": d.date(9)}


@feature("until")
def held_out(d):
    return {"fit.until": d.date(FORECAST_DAY)}


REFUSED = {
    frozenset((one, other))
    for one, others in {
        "given_r": "strains",
        "flows": "immunity first_class strains cases late_output",
        "published_scheme": "immunity first_class strains demography noise drawn_stages travel cases timed_outcome "
        "isolation screening tracing",
        "tracing": "noise drawn_stages travel",
    }.items()
    for other in others.split()
}

# Each mix of these features is a kernel of its own, which takes seconds to compile. So most studies have one of a few.
_IN_EVERY_LARGE_KIND = "absence trigger doses timed_outcome isolation screening"
KINDS = [
    set(),
    {"published_scheme", "absence", "given_r", "trigger", "doses"},
    {"trigger", "doses"},
    {"immunity"},
    {*_IN_EVERY_LARGE_KIND.split(), "travel", "immunity", "strains", "demography", "noise", "drawn_stages"},
    {*_IN_EVERY_LARGE_KIND.split(), "tracing", "immunity", "given_r", "demography"},
    {*_IN_EVERY_LARGE_KIND.split(), "travel", "given_r", "demography", "noise", "drawn_stages"},
    {"isolation", "tracing", "immunity", "strains"},
    {"isolation", "tracing"},
]
_COMPILED = set().union(*KINDS)


def _nested(keys):
    sections = {}
    for path, value in keys:
        *parents, last = path.split(".")
        table = sections
        for parent in parents:
            table = table.setdefault(parent, {})
        table[last] = value
    return sections


def _reversed(value, keeps_order):
    """Return some sections with the entries of every table the other way round, but for those whose order counts."""
    if not isinstance(value, dict):
        return value
    return {key: value[key] if key in keeps_order else _reversed(value[key], keeps_order) for key in reversed(value)}


@dataclass(frozen=True)
class Recipe:
    seed: int
    features: frozenset[str]

    def __str__(self):
        return f"seed {self.seed}"

    def has(self, *features):
        return not self.features.isdisjoint(features)

    def without(self, *features):
        left = self.features - set(features)
        return replace(self, features=frozenset(name for name in left if NEEDS[name] <= left))

    def named(self, value, form):
        """Return a text, or some sections, with the names that a form gives in place of the capitals."""
        if isinstance(value, dict):
            return {self.named(key, form): self.named(entry, form) for key, entry in value.items()}
        if isinstance(value, list):
            return [self.named(entry, form) for entry in value]
        if not (isinstance(value, str) and form.has_awkward_names):
            return value
        return _CAPITALS.sub(lambda name: _awkward_names(self.seed)[name[0]], value)

    def sections(self, form=PLAIN, with_data=False):
        writers = {"core": _core} | {name: FEATURES[name] for name in FEATURES if name in self.features}
        sections = _nested(pair for name, write in writers.items() for pair in write(Draft(self, form, name)).items())
        if with_data:
            for name, observation in sections["observations"].items():
                _add_data(observation, name, _simulated(self)[name], Draft(self, form, name))
        if form.is_reversed:
            sections = _reversed(sections, {"strains", "sweep", "data", *(["size"] if self.has("demography") else [])})
        return self.named(sections, form)

    def study(self, form=PLAIN, with_data=False):
        return quietly(ensemble.Study, **self.sections(form, with_data))


def quietly(function, *arguments, **options):
    """Call a function without its warnings about the study, of which a generated one has many."""
    with warnings.catch_warnings(action="ignore", category=ensemble.StudyWarning):
        return function(*arguments, **options)


@cache
def _awkward_names(seed):
    with open(__file__, encoding="utf-8") as file:
        quoted = " ".join(re.findall(r'"[^"\n]*"', file.read()))
    ours = sorted(set(_CAPITALS.findall(quoted)))
    awkward = AWKWARD_NAMES.split()
    spare = [f"name{number}" for number in range(len(ours) - len(awkward))]
    names = dict(zip(ours, random.Random(seed).sample(awkward + spare, len(ours)), strict=True))
    return names | {"SPARE": "swept"}  # as it heads a column, it is refused the names of the others


@cache
def _simulated(recipe):
    """Return the counts that a study's observations would have on every day."""
    study = recipe.without("noise", "late_output", "chosen_series", "sweep").study()
    return quietly(ensemble.solve, study, cube=False).isel(scenario=0, member=0)


def _add_data(observation, name, simulated, d):
    """Give an observation data: weekly for the most part, and as its name says for the rest."""
    simulated = simulated.assign_coords(time=simulated["time"].astype(int))
    are_events = observation["series"] in ("infections", "WARD_new", "SWABS_new")
    ends = np.arange(7, DAYS + 1, 7)
    if name == "DAILY":
        ends = np.arange(1, DAYS + 1)
    if name == "WORKDAYS":  # Monday's count has the weekend's too
        ends = np.array([end for end in range(2, DAYS + 1) if d.date(end - 1).weekday() < 5])
        simulated = simulated.cumsum("time").assign_coords(time=simulated["time"]).sel(time=[1, *ends]).diff("time")
        observation["period"] = "since_last"
    rows = simulated.sel(time=ends).reset_coords(drop=True).to_dataframe().reset_index()
    rows = rows.rename(columns={name: "y", f"{name}_group": "group"})
    rows["x"] = [d.date(int(end) - are_events) for end in rows.pop("time")]
    data = {key: rows[key].tolist() for key in rows}
    if name == "REVISED":  # each count is out on its last day, at 80%, and is whole a week later
        early = [round(0.8 * count) for count in data["y"]]
        later = [date + datetime.timedelta(7) for date in data["x"]]
        data = {key: 2 * column for key, column in data.items()} | {"y": early + data["y"], "as_of": data["x"] + later}
        observation["complete"] = {"points": [[0, 0.8], [7, 1]]}
    observation.pop("bands", None)
    observation["data"] = data


def recipe_of(features, seed=0):
    """Return the recipe with some features, and those that they need."""
    return Recipe(seed, frozenset(features).union(*(NEEDS[name] for name in features)))


def generated(seed, density=0.5, any_kind=False):
    """Return a seed's recipe. Each feature is in it by chance, unless it is refused beside an earlier one."""
    choice = random.Random(seed)
    features = set() if any_kind else set(KINDS[seed % len(KINDS)])
    candidates = [name for name in FEATURES if any_kind or name not in _COMPILED]
    for name in choice.sample(candidates, len(candidates)):
        is_possible = any_kind or NEEDS[name] & _COMPILED <= features | {"stages"}
        is_refused = any(frozenset((one, other)) in REFUSED for one in {name, *NEEDS[name]} for other in features)
        if choice.random() < density and is_possible and not is_refused:
            features.add(name)
    return recipe_of(features, seed)


def pairs_in(features):
    return set(map(frozenset, combinations(features, 2)))


@cache
def covering():
    """Return a few recipes in which every pair of features meets, but for those that are refused."""
    recipes = [generated(seed, density=0.35) for seed in (0, 2, 3)]  # which are simple enough for regions to be apart
    missing = pairs_in(FEATURES) - REFUSED - set().union(*(pairs_in(recipe.features) for recipe in recipes))
    candidates = [generated(seed, density=0.95) for seed, _ in zip(count(7), range(200))]
    while missing & pairs_in((best := max(candidates, key=lambda r: len(missing & pairs_in(r.features)))).features):
        recipes.append(best)
        missing -= pairs_in(best.features)
    return recipes
