"""Each member's parameters. Any range of members can be drawn alone, so no worker needs the whole design."""

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import NDArray

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, listed
from ensemble.study import sequences
from ensemble.study.expressions import parse
from ensemble.study.priors import Prior
from ensemble.study.reading import Spec
from ensemble.study.sequences import Members
from ensemble.study.values import Value, at

Array = NDArray[np.float64]
Values = dict[str, Array]  # by parameter: (members), or (1) where all members share the value
EXTENDABLE = ("sobol", "random", "saltelli", "morris")


def evaluate(value: Value, values: Mapping[str, Array]) -> Array:
    return np.atleast_1d(parse(value)(values) if isinstance(value, str) else np.float64(value))


def _uses(value: Prior | Value) -> set[str]:
    parts = value.numbers() if isinstance(value, Prior) else [value]
    return {name for part in parts if isinstance(part, str) for name in parse(part).names}


class Sampler:
    def __init__(self, spec: Spec) -> None:
        self.design, self._scenarios = spec.design, spec.scenarios
        self.table = {name: np.array(column) for name, column in (spec.design.draws or {}).items()}
        self.names = [*spec.parameters, *(name for name in self.table if name not in spec.parameters)]
        self._declared = {name: value for name, value in spec.parameters.items() if name not in self.table}
        self.priors = {name: value for name, value in self._declared.items() if isinstance(value, Prior)}
        self.uncertain = [name for name in self.names if name in self.priors or name in self.table]
        try:
            order = TopologicalSorter({name: _uses(value) for name, value in self._declared.items()}).static_order()
            self._formulas = {
                n: v for n in order if not isinstance(v := self._declared.get(n), Prior) and v is not None
            }
        except CycleError as error:
            raise KeyProblem("parameters", f"{' -> '.join(error.args[1])} depend on each other in a circle") from None
        self._certain: Values = {}
        for name, value in self._formulas.items():
            if _uses(value) <= set(self._certain):
                self._certain[name] = evaluate(value, self._certain)
        self.medians = {name: np.median(column, keepdims=True) for name, column in self.table.items()}
        for name, prior in self.priors.items():
            with at("parameters", name):
                if loose := _uses(prior) - set(self._certain):
                    raise InputError(f"a prior's numbers must be certain, and {listed(sorted(loose))} is not")
                self.medians[name] = self._quantile(name, np.array([0.5]))
        with at("design"):
            self.members = self._size()
            limits.within(self.members, limits.MEMBERS, "members")

    def _quantile(self, name: str, level: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.priors[name].quantile(level, lambda value: float(evaluate(value, self._certain)[0]))

    @property
    def block(self) -> int:
        """How many consecutive members belong together."""
        return (
            len(self.priors) + {"saltelli": 2, "morris": 1}[self.design.method]
            if self.design.base or self.design.trajectories
            else 1
        )

    @property
    def caveat(self) -> str:
        """Why statistics over the members are not those of the priors, if so."""
        grid_only = "a morris design is no sample of the priors, so intervals and chances describe only its grid"
        return grid_only if self.design.method == "morris" else ""

    def _size(self) -> int:
        design = self.design
        if design.method == "table":
            return len(next(iter(self.table.values())))
        if design.method == "grid":
            for name in (name for name, prior in self.priors.items() if prior.values is None):
                raise KeyProblem("method", f"grid needs every prior to be a choice, and {name} is not")
            return math.prod(len(prior.values or ()) for prior in self.priors.values())
        if blocks := design.base or design.trajectories:
            if not self.priors:
                raise KeyProblem("method", f"{design.method} needs uncertain parameters; give some a prior")
            return blocks * self.block
        return design.members or (1024 if self.priors else 1)

    def levels(self, members: Members) -> Array:
        """(member, prior): where each draw lies between 0 and 1."""
        method, seed, size = self.design.method, self.design.seed, len(self.priors)
        if not size:
            return np.empty((len(members), 0))
        if method == "grid":
            shape = [len(prior.values or ()) for prior in self.priors.values()]
            return (np.stack(np.unravel_index(members, shape), axis=1) + 0.5) / shape
        if method == "lhs":
            return sequences.latin_hypercube(seed, members, size, self.members)
        make = {"random": sequences.uniform, "saltelli": sequences.saltelli, "morris": sequences.morris}
        return make.get(method, sequences.sobol)(seed, members, size)

    def draws(self, start: int, stop: int) -> Values:
        """The uncertain parameters of a range of members."""
        return self.draws_of(np.arange(start, stop))

    def draws_of(self, members: Members) -> Values:
        """The uncertain parameters of any members, in rising order."""
        draws = {name: column[members] for name, column in self.table.items()}
        for (name, prior), level in zip(self.priors.items(), self.levels(members).T, strict=True):
            inside = self.design.method == "morris" and not prior.bounded  # its grid reaches 0 and 1
            draws[name] = self._quantile(name, 0.125 + 0.75 * level if inside else level)
        return draws

    def complete(self, draws: Mapping[str, Array], scenario: str) -> Values:
        """Every parameter in a scenario. What the scenario fixes wins over `draws`, and they win over formulas."""
        values = self._derive(draws)
        if fixed := self._scenarios[scenario].parameters:
            values = self._derive({**draws, **{name: evaluate(value, values) for name, value in fixed.items()}})
        return values

    def typical(self, scenario: str, given: Mapping[str, float] | None = None) -> Values:
        """One member in a scenario: at the medians, but for the values given."""
        return self.complete(self.medians | {name: np.array([v]) for name, v in (given or {}).items()}, scenario)

    def _derive(self, given: Mapping[str, Array]) -> Values:
        values = dict(given)
        for name, formula in self._formulas.items():
            if name not in values:
                values[name] = evaluate(formula, values)
        return values
