"""A study's parameters, from where each lies in its prior to all their values.

An array of values is (member), or (member, region) in a study with regions. An axis of length 1 is shared. A walk has
a last axis for its knots, and a weekday pattern for its days.

A prior's "variate" is where a draw lies in it: a cumulative probability, or for a walk's step a standard normal number.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from scipy import special

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, listed
from ensemble.study.spec import Spec
from ensemble.study.values.context import at
from ensemble.study.values.expressions import Array, Expression, Value
from ensemble.study.values.fields import DAYS_IN_WEEK
from ensemble.study.values.priors import Prior, weekday_multipliers
from ensemble.study.values.walking import names_in

Values = dict[str, Array]
_VARIATE = "variate of "  # with a name, among draws: where that parameter lies in its prior


def evaluate(value: Value, values: Mapping[str, Array]) -> Array:
    """Return a number or an expression as an array over the members."""
    return np.atleast_1d(value(values) if isinstance(value, Expression) else np.float64(value))


def first(value: Value, values: Mapping[str, Array]) -> float:
    """Return a number or an expression as it is in the first member and region."""
    return float(evaluate(value, values).flat[0])


def _weekday_priors(spec: Spec) -> dict[str, Prior]:
    """Return a prior for the weekday pattern of each observation that asks for one to be fitted."""
    priors = {}
    for name, observation in spec.observations.items():
        if observation.weekday is True:
            is_regional = spec.regions and not observation.is_summed
            priors[f"{name}_weekday"] = Prior.model_construct(dist="weekday", each="region" if is_regional else None)
    return priors


class Parameters:
    """A study's priors, formulas and tables by region, in the order in which they depend on each other."""

    def __init__(self, spec: Spec, tabled: Iterable[str] = ()) -> None:
        """Order the parameters. The values of those that are `tabled` are always given, whatever the study says."""
        self.spec = spec
        self.regions = spec.regions
        weekdays = _weekday_priors(spec)
        for name in weekdays:
            if name in spec.parameters:
                raise KeyProblem(("parameters", name), "is the name of a fitted weekday pattern; choose another")
        declared = {name: value for name, value in (spec.parameters | weekdays).items() if name not in tabled}
        self.names = list(dict.fromkeys([*spec.parameters, *weekdays, *tabled]))
        self.priors = {name: value for name, value in declared.items() if isinstance(value, Prior)}
        self._formulas = {name: value for name, value in declared.items() if not isinstance(value, Prior)}
        self.needs = {name: names_in(prior) for name, prior in self.priors.items()}
        self.needs |= {name: names_in(formula) for name, formula in self._formulas.items()}
        self.needs |= {name: names_in(table) for name, table in spec.by_region.items()}
        try:
            self._order = [name for name in TopologicalSorter(self.needs).static_order() if name in self.needs]
        except CycleError as error:
            raise KeyProblem("parameters", f"{' -> '.join(error.args[1])} depend on each other in a circle") from None
        self._check_priors()

    def _check_priors(self) -> None:
        for name, prior in self.priors.items():
            with at("parameters", name):
                if prior.each and not self.regions:
                    raise KeyProblem("each", "needs regions; give population.size by region")
                varying = self.dependencies([name]) & self._regional_roots
                if varying and not prior.each:
                    raise InputError(f'its numbers differ by region, through {listed(varying)}; add each = "region"')
                if prior.is_walk and not prior.knots(self.spec.time.days):
                    raise KeyProblem("start", "is not before the walk's end, or the study's; make it earlier")
                limits.within(self.parts(name), limits.KNOTS, "knots", "raise `every`")
        for label, scenario in self.spec.scenarios.items():
            for name in scenario.parameters:
                if self.parts(name):
                    key = ("scenarios", label, "parameters", name)
                    cure = f'fix a parameter that multiplies it, as in "weight * {name}"'
                    raise KeyProblem(key, f"is a walk, which cannot be fixed; {cure}")

    def dependencies(self, wanted: Iterable[str], skipping: Iterable[str] = ()) -> set[str]:
        """Return the `wanted` names and all that they depend on. Those in `skipping` are included, but not followed."""
        reached = set(skipping)
        pending = list(wanted)
        while pending:
            name = pending.pop()
            if name not in reached:
                reached.add(name)
                pending += self.needs.get(name, ())
        return reached

    @cached_property
    def _regional_roots(self) -> set[str]:
        """The names that differ by region in themselves: the tables by region, and the priors drawn in each."""
        return {*self.spec.by_region, *(name for name, prior in self.priors.items() if prior.each)}

    @cached_property
    def regional(self) -> set[str]:
        """The parameters that may differ by region, in some scenario."""
        roots = set(self._regional_roots)
        for scenario in self.spec.scenarios.values():
            for name, value in scenario.parameters.items():
                if self.dependencies(names_in(value)) & self._regional_roots:
                    roots.add(name)
        return {name for name in self.names if self.dependencies([name]) & roots}

    def parts(self, name: str) -> int:
        """Return the number of a walk's knots or of a pattern's weekdays, or 0 for a parameter that is one number."""
        prior = self.priors.get(name)
        if prior is not None and prior.is_walk:
            return prior.knots(self.spec.time.days)
        return DAYS_IN_WEEK if prior is not None and prior.dist == "weekday" else 0

    def variate_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one member's variates for a prior: any axis of regions, and any of knots or weekdays."""
        prior = self.priors[name]
        shape = []
        if self.regions:
            shape.append(len(self.regions) if prior.each else 1)
        if parts := self.parts(name):
            shape.append(parts if prior.is_walk else parts - 1)  # the last weekday takes what the others leave
        return tuple(shape)

    def with_region_axis(self, column: Array) -> Array:
        """Return a column over the members with a shared axis for the regions, if the study has any."""
        return column[:, None] if self.regions and column.ndim == 1 else column

    def from_variates(
        self, variates: Mapping[str, Array], columns: Mapping[str, Array], strict: bool = False
    ) -> Values:
        """Return the priors' values, and those of `columns`, which take the place of the draws that they label.

        A prior without a variate is at its median. An impossible prior gives NaN, or if `strict` an error.
        """
        values = {name: self.with_region_axis(column) for name, column in columns.items() if name in self.names}
        given = set(values)
        needed = self.dependencies(self.priors) - given
        for name in self._order:
            if name not in needed:
                continue
            if name in self.priors:
                with at("parameters", name):
                    drawn = self._drawn(name, variates.get(name, self._median_variate(name)), values, strict)
                    values[name] = self._with_columns(name, drawn, columns)
            else:
                values[name] = self._worked_out(name, values)
        draws = {name: values[name] for name in self.names if name in self.priors or name in given}
        for name in self._drawn_again:
            if name not in given:  # keep what `complete` needs to draw it again
                draws[_VARIATE + name] = variates.get(name, self._median_variate(name))
                draws |= {
                    label: self.with_region_axis(columns[label])
                    for label in self.element_labels(name)
                    if label in columns
                }
        return draws

    def _median_variate(self, name: str) -> Array:
        """Return the variates (1, *variate_shape) at which a prior is at its median."""
        return np.full((1, *self.variate_shape(name)), 0.0 if self.priors[name].is_walk else 0.5)

    def priors_changed_by(self, scenario: str) -> list[str]:
        """Return the priors whose hyperparameters depend on something that a scenario fixes."""
        fixed = self.spec.scenario(scenario).parameters.keys()
        return [name for name in self.priors if name not in fixed and self.dependencies(self.needs[name]) & fixed]

    @cached_property
    def _drawn_again(self) -> list[str]:
        """The priors that some scenario changes, and that are drawn again in it."""
        labels = [*self.spec.scenarios, *self.spec.representatives]
        return list(dict.fromkeys(name for label in labels for name in self.priors_changed_by(label)))

    def values_behind(self, variates: Mapping[str, Array], priors: Iterable[str]) -> Values:
        """Return the values that some priors' hyperparameters depend on, given the variates of other priors."""
        needed = self.dependencies(name for prior in priors for name in self.needs[prior])
        values = Values()
        for name in self._order:
            if name not in needed:
                continue
            if name in self.priors:
                values[name] = self._drawn(name, variates.get(name, self._median_variate(name)), values, strict=False)
            else:
                values[name] = self._worked_out(name, values)
        return values

    def _drawn(self, name: str, variate: Array, values: Values, strict: bool) -> Array:
        """Return a prior's value at a variate, with its hyperparameters taken from `values`."""
        prior = self.priors[name]
        if not self.parts(name):
            return prior.quantile(variate, lambda value: evaluate(value, values), strict)
        if not prior.is_walk:
            return weekday_multipliers(variate)
        sd = self.with_region_axis(evaluate(prior.sd or 0.0, values))
        if strict and np.any(sd < 0):
            raise InputError("sd must be 0 or more")
        return prior.walked(np.where(sd >= 0, sd, np.nan)[..., None] * variate)

    def element_labels(self, name: str) -> dict[str, tuple[int, ...]]:
        """Return the label of each number that a prior draws, like `drift[north][3]`, with its index in a member."""
        positions: dict[str, tuple[int, ...]]
        if self.priors[name].each:
            positions = {f"{name}[{region}]": (position,) for position, region in enumerate(self.regions)}
        else:
            positions = {name: (0,) if self.regions else ()}
        if parts := self.parts(name):
            return {
                f"{label}[{part + 1}]": (*index, part) for label, index in positions.items() for part in range(parts)
            }
        return positions

    def _with_columns(self, name: str, drawn: Array, columns: Mapping[str, Array]) -> Array:
        """Return a prior's values (member, ...), with each knot or region that `columns` labels taken from there."""
        if not any(label.startswith(f"{name}[") for label in columns):
            return drawn
        given = {index: columns[label] for label, index in self.element_labels(name).items() if label in columns}
        members = max([len(drawn), *map(len, given.values())])
        values: Any = np.array(np.broadcast_to(drawn, (members, *drawn.shape[1:])))
        for index, column in given.items():
            if self.priors[name].is_walk:  # the later knots walk on from the given one
                *region, knot = index
                kept = self.priors[name].persistence ** np.arange(1, values.shape[-1] - knot)
                values[:, *region, knot + 1 :] += (column - values[:, *index])[:, None] * kept
            values[:, *index] = column
        return values

    @cached_property
    def _tables(self) -> dict[str, Array]:
        """The numbers of each table in `by_region`, as (1, region), with 0 in place of an expression."""
        return {
            name: np.array([[value if isinstance(value, float) else 0.0 for value in table.values()]])
            for name, table in self.spec.by_region.items()
        }

    def _worked_out(self, name: str, values: Values) -> Array:
        """Return the value of a formula, or of a table in `by_region`, from the `values` that it depends on."""
        if name in self._formulas:
            return self.with_region_axis(evaluate(self._formulas[name], values))
        table = self._tables[name]
        if self.needs[name]:
            written = self.spec.by_region[name].values()
            for expression in {value for value in written if isinstance(value, Expression)}:
                in_region = [value == expression for value in written]
                table = np.where(in_region, self.with_region_axis(evaluate(expression, values)), table)
        return table

    def _derive(self, given: Mapping[str, Array]) -> Values:
        """Return the given values, with every formula and table by region that is not among them."""
        values = dict(given)
        for name in self._order:
            if name not in given and name not in self.priors:
                values[name] = self._worked_out(name, values)
        return values

    def complete(self, draws: Mapping[str, Array], scenario: str) -> Values:
        """Return every parameter in a scenario. What the scenario fixes wins over `draws`, and they win over formulas.

        A prior that depends on what is fixed is drawn again, at the same place in its new distribution.
        """
        columns = {label: column.reshape(-1) for label, column in draws.items() if "[" in label}
        drawn = {name: value for name, value in draws.items() if name not in columns and not name.startswith(_VARIATE)}
        written = self.spec.scenario(scenario).parameters
        swept = [] if scenario in self.spec.scenarios else self.spec.swept  # which the scenario's expressions see
        values = self._derive(drawn | {name: self.with_region_axis(evaluate(written[name], {})) for name in swept})
        fixed = {name: self.with_region_axis(evaluate(value, values)) for name, value in written.items()}
        if not fixed:
            return values
        changed_priors = self.priors_changed_by(scenario) if self._drawn_again else []
        values = drawn | fixed
        for name in self._order:
            if name in fixed:
                continue
            if name in changed_priors and _VARIATE + name in draws:
                redrawn = self._drawn(name, draws[_VARIATE + name], values, strict=False)
                values[name] = self._with_columns(name, redrawn, columns)
            elif name not in drawn and name not in self.priors:
                values[name] = self._worked_out(name, values)
        return values

    @cached_property
    def labels(self) -> list[str]:
        """The labels of the store's `parameter` axis, with one for each knot of a walk and each weekday."""
        labels = []
        for name in self.names:
            labels += [f"{name}[{part + 1}]" for part in range(self.parts(name))] or [name]
        return labels

    def table(self, values: Values, size: int) -> Array:
        """Return `size` members' values as one array (member, label), with a last axis of regions if any differs so."""
        region_axis = (len(self.regions),) if self.regional else ()
        table = np.empty((size, len(self.labels), *region_axis))
        start = 0
        for name in self.names:
            columns = values[name] if self.parts(name) else values[name][..., None]
            columns = columns.swapaxes(1, 2) if self.regional else columns.reshape(len(columns), -1)
            stop = start + columns.shape[1]
            table[:, start:stop] = columns
            start = stop
        return table

    def from_table(self, table: Array) -> Values:
        """Return every parameter's values from an array that `table` made: (member, label), and any regions."""
        values = {}
        start = 0
        for name in self.names:
            stop = start + max(self.parts(name), 1)
            columns = table[:, start:stop]
            if self.regional:
                columns = columns.swapaxes(1, 2)
            elif self.regions:
                columns = columns[:, None]
            if self.regions and name not in self.regional:
                columns = columns[:, :1]
            values[name] = columns if self.parts(name) else columns[..., 0]
            start = stop
        return self._derive(values)


@lru_cache(maxsize=32)
def regional_names(spec: Spec) -> set[str]:
    """Return the parameters and the tables that may differ by region."""
    return {*spec.by_region, *Parameters(spec, spec.design.tabled).regional}


def variate_of(prior: Prior, deviates: Array) -> Array:
    """Return a prior's variates from its deviates, in the same shape. A walk's are the deviates themselves."""
    return deviates if prior.is_walk else special.ndtr(deviates)
