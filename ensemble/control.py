"""Optimal control: the piecewise-linear factor on contacts that minimises Peterson and Adhikari's eq. 55."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate
from scipy.optimize import minimize

from ensemble.arguments import checked
from ensemble.errors import InputError, check_known
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.model.batch import Array
from ensemble.model.solving.results import Results
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.threads import simulate_on_threads
from ensemble.model.weights.mesh import Mesh
from ensemble.study import catalogue, names
from ensemble.study.definition import Definition
from ensemble.study.draws.parameters import Values, evaluate
from ensemble.study.roles import Role
from ensemble.study.spec import Spec
from ensemble.study.study import PathLike, Study, definition_of
from ensemble.study.values.walking import plain

_NUDGE = 1e-5  # the step of the finite differences
_MARGIN = 1e-4  # caps are aimed at this much lower, so that rounding the result cannot break them
_LEAST_SHARE = 1e-9  # a series counts as at least this share of its cap, so that the logarithm is finite
_SUPPRESSION = 0.4  # a starting guess that would stop most epidemics, as a share of the way from the lowest u to 1


@dataclass(frozen=True)
class Control:
    """The best control found. `intervention` can go straight into a study's `interventions`."""

    intervention: dict[str, Any]
    cost: float
    uncontrolled_cost: float
    peaks: dict[str, float]  # of each capped series, in the worst member

    def to_toml(self, name: str = "control") -> str:
        """Return the control as an intervention of this name in a study file, with its costs and peaks as comments."""
        lines = [f"# Cost {self.cost:.6g}; without control {self.uncontrolled_cost:.6g}."]
        lines += [f"# Highest {series}: {peak:.6g}." for series, peak in self.peaks.items()]
        lines += [f"[interventions.{json.dumps(name, ensure_ascii=False)}]"]
        if "layers" in self.intervention:
            lines.append(f"layers = {json.dumps(self.intervention['layers'], ensure_ascii=False)}")
        lines.append("factor = { points = [")
        lines += [f"  {point}," for point in self.intervention["factor"]["points"]]
        lines.append("] }")
        return "\n".join(lines)


def _controlled(
    study: Definition, scenario: str, control: dict[str, Any], knot_names: list[str], every: float
) -> Definition:
    """Return one scenario of a study with the intervention `control` added, and outputs `every` so many days.

    The control's factor at each knot is a parameter, named in `knot_names`.
    """
    spec = study.spec
    written = plain(spec.scenario(scenario))
    interventions = plain(spec.measures_in(scenario))
    sections = plain(spec.without(Role.DATA, Role.BACKTEST, Role.RESULTS))
    sections["parameters"] |= dict.fromkeys(knot_names, 1.0)
    sections["interventions"] = interventions | {"_control": plain(control)}
    sections["scenarios"] = {scenario: written | {"interventions": [*written["interventions"], "_control"]}}
    sections["output"] = plain(spec.output) | {"series": [], "every": every}
    return Definition.read(sections | {"sweep": {}})


def _output_spacing(spec: Spec, step: float, capped: Iterable[str]) -> float:
    """Return days between outputs: about one or less, unless a cap or a trigger is on the events between two."""
    triggers = [str(measure.when.series) for measure in spec.interventions.values() if measure.when]
    if any(catalogue.counts_events(name, spec) for name in [*capped, *triggers]):
        return spec.output.every
    return min(spec.output.every, step * max(int(1 / step), 1))


def _sample(study: Definition, members: int) -> Values:
    """Return the uncertain parameters of `members` draws, chosen to stand for the study's whole design."""
    sampler = study.sampler
    chosen = np.arange(members) * sampler.block
    if sampler.design.method in ("grid", "table"):  # whose first rows, or evenly spaced ones, are no fair sample
        chosen = np.sort(np.random.default_rng(sampler.design.seed).choice(sampler.members, members, replace=False))
    return sampler.of_design(chosen)


class _Linearised(NamedTuple):
    """The cost of one control and its slack, log(cap / series), with their derivatives by the factor at each knot."""

    cost: float
    slack: Array  # (constraint), of which there is one for each cap and output time
    cost_slopes: Array  # (knot)
    slack_slopes: Array  # (constraint, knot)


class _Costs:
    """The cost and the capped series of many candidate controls at once, each over the same members."""

    def __init__(
        self,
        study: Definition,
        scenario: str,
        control: dict[str, Any],
        knots: Array,
        members: int,
        omega: float,
        outcome: str,
        cap: Mapping[str, float],
    ) -> None:
        """`control` is the intervention without its factor, `knots` are days, and the rest are as in `optimize`."""
        self.scenario = scenario
        self.knots = knots
        self.members = members
        self.omega = omega
        self.outcome = outcome
        self.cap = cap
        self.knot_names = [f"_control_{i}" for i in range(len(knots))]
        plan = pilot_of(study).plan.without_short_cuts()
        factor = {"points": list(zip(knots, self.knot_names, strict=True))}
        every = _output_spacing(study.spec, plan.step, cap)
        self.study = _controlled(study, scenario, control | {"factor": factor}, self.knot_names, every)
        self.grid = grid_for(self.study.spec, plan)
        self.draws = _sample(study, members)
        self.mesh = Mesh(np.r_[knots, self.grid.times][None], step=knots[-1], cells=1, parts=0)
        self._last: dict[bytes, _Linearised] = {}

    def __call__(self, candidates: Array) -> Array:
        """Return a row for each of the controls (candidate, knot): its mean cost, and then its slack.

        The slack is log(cap / series) in the worst member, for each cap in turn at each output time.
        """
        solved, people = self._solve(candidates)
        burden = solved["summary"][..., list(catalogue.metrics(self.study.spec)).index(f"{self.outcome}_total")]
        if self.outcome == "infections":  # eq. 55 has 1 - S(T), which counts those infected at the start
            burden = burden + solved["infected"][..., 0]
        nodes = self.mesh.nodes[0]  # the days of a quadrature over the run
        weights = (self.mesh.width * self.mesh.rule.weights / 2).ravel() * self.mesh.step
        mean_susceptible = (solved["susceptible"] / people[..., None]).mean(axis=1)
        susceptible = interpolate.CubicSpline(self.grid.times, mean_susceptible, axis=1)(nodes)
        effort = (1 - interpolate.make_interp_spline(self.knots, candidates, 1, axis=1)(nodes)) ** 2
        cost = (burden / people).mean(axis=1) + self.omega * (effort * susceptible) @ weights
        slack = [-np.log(np.maximum(solved[name].max(axis=1) / cap, _LEAST_SHARE)) for name, cap in self.cap.items()]
        return np.column_stack([cost, *slack])

    def _solve(self, candidates: Array) -> tuple[dict[str, Array], Array]:
        """Solve every member under each of the controls (candidate, knot).

        Return the results summed over groups, (candidate, member, ...), and the population, (candidate, member).
        """
        runs = len(candidates) * self.members
        draws = {name: np.concatenate([column] * len(candidates)) for name, column in self.draws.items()}
        factors = dict(zip(self.knot_names, np.repeat(candidates.T, self.members, axis=1), strict=True))
        values = self.study.sampler.complete(draws | factors, self.scenario)
        series = list(dict.fromkeys(["susceptible", "infected", *self.cap]))
        results = Results(self.grid, runs, series, pooled=True)
        simulate_on_threads(results, self.grid, {self.scenario: values}, runs)
        if results.messages:
            raise InputError(f"a member fails, so the mean cost is unknown: {results.messages[0]}")
        solved = {name: array.reshape(len(candidates), self.members, -1) for name, array in results.arrays.items()}
        people = sum(evaluate(size, values) for size in self.study.spec.population.size.values())
        return solved, np.broadcast_to(people, runs).reshape(-1, self.members)

    def linearised(self, u: Array) -> _Linearised:
        """Return the cost and slack of the control `u` (knot), with finite differences. The last answer is kept."""
        if u.tobytes() not in self._last:
            rows = self(np.maximum(u, 0) + _NUDGE * np.eye(len(u) + 1, len(u), -1))
            slopes = np.ascontiguousarray((rows[1:] - rows[0]).T) / _NUDGE
            self._last = {u.tobytes(): _Linearised(rows[0, 0], rows[0, 1:], slopes[0], slopes[1:])}
        return self._last[u.tobytes()]


@checked
def optimize(
    study: Study | PathLike,
    *,
    omega: float = 0.3,
    outcome: str = "infections",
    layers: str | Sequence[str] | None = None,
    cap: Mapping[str, float] | None = None,
    knots: int = 36,
    members: int = 32,
    lowest: float = 0.0,
    starts: int = 4,
    scenario: str | None = None,
) -> Control:
    """Find the cheapest control: a factor u(t) on contacts, linear between evenly spaced knots.

    It minimises the share of people with the outcome, plus `omega` times the integral of (1 - u)^2 S / N. The search is
    local, from several starts.

    Parameters
    ----------
    omega
        The cost of a day of full control, where 1 is everyone having the outcome.
    outcome
        `infections`, or a stage or an outcome.
    layers
        Those that u multiplies. By default it is all.
    cap
        Levels that series, summed over groups, must stay below in every member.
    knots
        The number of points of u.
    members
        How many of the study's members the cost is the mean of.
    lowest
        The smallest u. The largest is 1.
    starts
        The number of starting guesses.
    scenario
        The one that u acts on top of. By default it is the first.

    Returns
    -------
    Control
        With the `intervention`, its `cost`, the `uncontrolled_cost` and the `peaks` of the capped series.

    Examples
    --------
    >>> best = ensemble.optimize(study, omega=0.002, knots=4, members=2, starts=1)
    >>> best.cost < best.uncontrolled_cost
    True
    """
    definition = definition_of(study)
    spec = definition.spec
    cap = dict(cap or {})
    scenario = definition.chosen_scenarios(scenario)[0]
    layers = [layers] if isinstance(layers, str) else list(layers or ())
    _check(definition, omega, outcome, layers, cap, knots, members, lowest, starts)
    times = np.round(np.linspace(0, spec.time.days, knots), 9)
    control = {"layers": layers} if layers else {}
    members = min(members, definition.members // definition.sampler.block)
    costs = _Costs(definition, scenario, control, times, members, omega, outcome, cap)
    uncontrolled_cost = costs(np.ones((1, knots)))[0, 0]

    candidates = [np.ones(knots), np.full(knots, lowest)]
    for guess in _guesses(costs, lowest, starts, spec.design.seed):
        optimum = _descend(costs, guess, lowest, uncontrolled_cost)
        candidates += [np.clip(np.round(u, 6), lowest, 1) for u in (guess, optimum)]
    best, cost, peaks = _cheapest(costs, np.array(candidates))
    points = np.c_[times, best].tolist()
    return Control(control | {"factor": {"points": points}}, cost, float(uncontrolled_cost), peaks)


def _descend(costs: _Costs, guess: Array, lowest: float, uncontrolled_cost: float) -> Array:
    """Return the locally cheapest control (knot), from `lowest` to 1 and within the caps, that a guess leads to."""
    knots = len(guess)
    scale = knots / max(uncontrolled_cost, 1e-12)  # so that the optimiser's first guess at the curvature is about right
    constraint = {
        "type": "ineq",
        "fun": lambda u: costs.linearised(u).slack - _MARGIN,
        "jac": lambda u: costs.linearised(u).slack_slopes,
    }
    search = minimize(
        lambda u: scale * costs.linearised(u).cost,
        guess,
        jac=lambda u: scale * costs.linearised(u).cost_slopes,
        method="SLSQP",
        bounds=[(lowest, 1)] * knots,
        constraints=[constraint] if costs.cap else [],
        options={"maxiter": 200, "ftol": 1e-7 * knots},
    )
    return search.x


def _cheapest(costs: _Costs, candidates: Array) -> tuple[Array, float, dict[str, float]]:
    """Return the cheapest control of (candidate, knot) that keeps every cap, its cost, and each capped series' peak."""
    rows = costs(candidates)
    slack = rows[:, 1:].reshape(len(rows), len(costs.cap), len(costs.grid.times)).min(axis=2)  # (candidate, cap)
    feasible = (slack >= 0).all(axis=1)
    if not feasible.any():
        hardest = int(slack.max(axis=0).argmin())
        name, cap = list(costs.cap.items())[hardest]
        reached = cap * np.exp(-slack[:, hardest].max())
        raise InputError(
            f"no control found keeps {name} below {cap:g} (at best {reached:.4g}); raise the cap, or add layers"
        )
    best = int(np.where(feasible, rows[:, 0], np.inf).argmin())
    peaks = {name: float(cap * np.exp(-slack[best, i])) for i, (name, cap) in enumerate(costs.cap.items())}
    return candidates[best], float(rows[best, 0]), peaks


def _guesses(costs: _Costs, lowest: float, starts: int, seed: int) -> list[Array]:
    """Return `starts` guesses (knot): no control, steady suppression, the cheapest stop from day 0, and random ones."""
    knots = len(costs.knots)
    stops = np.where(np.tri(knots), lowest, 1.0)
    cheapest_stop = stops[costs(stops)[:, 0].argmin()]
    random_shares = np.random.default_rng(seed).uniform(_SUPPRESSION, 1, (starts, knots))
    shares = [np.ones(knots), np.full(knots, _SUPPRESSION), *random_shares]
    no_control, suppression, *at_random = (lowest + (1 - lowest) * share for share in shares)
    return [no_control, suppression, cheapest_stop, *at_random][:starts]


def _check(
    study: Definition,
    omega: float,
    outcome: str,
    layers: list[str],
    cap: dict[str, float],
    knots: int,
    members: int,
    lowest: float,
    starts: int,
) -> None:
    """Refuse a study that `optimize` cannot do, and arguments that are unknown or out of range."""
    spec = study.spec
    others = {"regions": spec.regions, "output.start": spec.output.start}
    for feature in [*(feature for feature, is_used in others.items() if is_used), *spec.extensions()]:
        raise study.error(f"optimize cannot do {feature}; remove that, or compare scenarios instead")
    check_known("outcome", [outcome], ["infections", *names.compartments(spec)])
    check_known("layer", layers, spec.contacts)
    check_known("series", cap, [*catalogue.group_series(spec), "r_effective"])
    ranges: dict[str, tuple[float, float, float]] = {
        "omega": (omega, 0, 1e9),
        "knots": (knots, 2, 120),
        "members": (members, 1, 4096),
        "lowest": (lowest, 0, 0.999),
        "starts": (starts, 1, 100),
    }
    ranges |= {f"the cap on {name}": (limit, 1e-12, 1e15) for name, limit in cap.items()}
    for name, (value, low, high) in ranges.items():
        if not low <= value <= high:
            raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}")
