"""The `[immunity]` section: each class's protection, risks and exits, as functions of the time spent in it.

Such a function is an array (member, group, cell, 4) of its values at the nodes of the class's cells.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import product, starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ensemble.model.batch import (
    ANYTHING,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    SAME_SHARE,
    Array,
    Batch,
    Range,
    reciprocal,
    stack,
)
from ensemble.model.parts.course import exit_probabilities
from ensemble.model.parts.doses import is_immune, partly_protected
from ensemble.model.parts.immunity.cells import Cells
from ensemble.model.parts.immunity.phases import Chain, phases_of
from ensemble.model.weights.curves import (
    ONE,
    ZERO,
    Function,
    by_group,
    constant,
    distinct,
    from_curve,
    from_expression,
    map_sharing,
)
from ensemble.status import Status
from ensemble.study import names
from ensemble.study.sections.disease import Immunity
from ensemble.study.spec import SUSCEPTIBLE, Spec
from ensemble.study.values.context import Points
from ensemble.study.values.delays import Distribution
from ensemble.study.values.expressions import Expression
from ensemble.study.values.fields import Curve, varies_in
from ensemble.study.values.group_curves import GroupCurve, curves_in, for_strain
from ensemble.study.values.walking import names_in

T = TypeVar("T")
PROTECTED = "protected"
_BUILT_IN = {SUSCEPTIBLE: Immunity.model_construct(), PROTECTED: Immunity.model_construct(protection=1.0)}
_HARDLY_ANYONE = 1e-6  # a share who are still in a class
_CHECKED_TIMES = 25  # at which a protection in both t and tau is held to its range
_SLOW_PHASE = 0.25  # per step. The short path errs by its fourth power over 720, and the general one not at all.
_BLUR = 1.3  # how far past the greatest age the cells reach, since the cubics blur people a little way ahead
# What may be left of each kind of curve by a cell's cubic, as a share of the error that is aimed at.
_PEOPLE_MISFIT, _FLOW_MISFIT = 0.005, 0.015


def class_names(spec: Spec) -> list[str]:
    """Return the classes of immunity, if any. With noise, all-or-nothing doses need some, to keep cases whole."""
    protects = any(dose.protects_outright for dose in spec.interventions.values())
    if not (names.needs_classes(spec) or (protects and spec.noise)):
        return []
    of_doses = [*partly_protected(spec), PROTECTED] if protects else []
    return [*names.class_order(spec), *of_doses]


@lru_cache(maxsize=256)
def _parameters_of(spec: Spec, name: str) -> list[str]:
    """Return the names that a class's expressions use."""
    keys: object = spec.immunity.get(name)
    if name in partly_protected(spec):
        campaign, _ = partly_protected(spec)[name]
        keys = spec.interventions[campaign].efficacy
    return sorted(names_in(keys))


@dataclass(frozen=True)
class Protection:
    """The protection `1 - open(t) + fading(t) * shape(tau)`."""

    open: Function
    fading: Function = ZERO
    shape: Function = ZERO


def _protection(batch: Batch, curve: Curve, key: str) -> Protection:
    """Return a curve of protection, split into its factors in time and in the time spent in the class."""
    if isinstance(curve, Points):
        return Protection(ONE, ONE, from_curve(batch, curve, "tau", key, PROBABILITY))
    if not isinstance(curve, Expression) or not varies_in("tau", curve):
        return Protection(from_curve(batch, curve, "t", key, PROBABILITY).affine(1, -1))
    protection = Protection(ONE)
    for factor_in_t, factor_in_tau in curve.products:
        in_time = from_expression(batch, factor_in_t, "t", key, ANYTHING)
        in_age = from_expression(batch, factor_in_tau, "tau", key, ANYTHING)
        if "tau" in factor_in_tau.names:
            protection = replace(protection, fading=in_time, shape=in_age)
        else:
            protection = replace(protection, open=protection.open + (in_time * in_age).affine(0, -1))
    return protection


@dataclass(frozen=True)
class RiskProfile:
    """The risks of some of those who are infected from a class, and their share by the time spent in it."""

    risks: dict[str, Array]  # (member, group), by outcome or stage
    share: Array  # (member, group, cell, 4)


class _Risk(NamedTuple):
    """One value of one risk, and the share of a class's people who have it."""

    target: str
    value: Array
    share: Array | float


@dataclass(frozen=True)
class ImmuneClass:
    batch: Batch
    name: str
    cells: Cells
    sampled: bool = False  # whether its functions are only looked at, to choose its cells

    @property
    def written(self) -> Immunity:
        """The class's keys in the study, or those that stand for them in a class that the study does not write."""
        return self.batch.spec.immunity.get(self.name) or _BUILT_IN.get(self.name, _BUILT_IN[PROTECTED])

    @property
    def key(self) -> str:
        return f"immunity.{self.name}"

    def once(self, purpose: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` works out from this class. If no draw touches the class, all batches share it."""
        values = self.batch.values
        inputs = [values[name] for name in _parameters_of(self.batch.spec, self.name) if name in values]
        return self.batch.once_for_all_batches((self.key, purpose), inputs, make)

    def _by_strain(self, written: Any) -> list[Any]:
        """Return each strain's value of one of the class's keys. A study without strains has one."""
        return [for_strain(written, strain) for strain in self.batch.spec.strains or [""]]

    @cached_property
    def since(self) -> Array:
        """The days (member, group) that those who start in the class have already spent in it."""
        return self.batch.numbers(self.written.since, f"{self.key}.since")

    @cached_property
    def infectiousness(self) -> list[Array]:
        """For each strain, the relative infectiousness (member, group) of those infected from the class."""
        numbers = partial(self.batch.numbers, key=f"{self.key}.infectiousness")
        return map_sharing(numbers, self._by_strain(self.written.infectiousness))

    @cached_property
    def probabilities(self) -> dict[str, Array]:
        """The share (member, group) of those who enter the class that will leave for each other class."""
        return exit_probabilities(self.batch, self.written.to, f"{self.key}.to") if self.written.to else {}

    @cached_property
    def exits(self) -> dict[str, Array]:
        """By target, the share (member, group, cell, 4) of entrants that will leave for it and has not yet."""
        waiting = {}
        for target, share in self.probabilities.items():
            key = f"{self.key}.to.{target}.after"
            survival = self.cells.survival(self.batch, self.written.to[target].after, key, self.sampled)
            waiting[target] = share[..., None, None] * survival
        return waiting

    @cached_property
    def survival(self) -> Array:
        """The share (member, group, cell, 4) of those who entered the class that has not yet waned."""
        shape = 1, 1, *self.cells.ages.shape
        return sum(self.exits.values(), np.zeros(shape)) if self.exits else np.ones(shape)

    @property
    def _greatest_age(self) -> Array:
        """The most days (member, group, 1, 1) that anyone can have spent in the class by the end of the run."""
        return self.batch.spec.time.days + self.since[..., None, None]

    def _check(self, values: Array, key: str, allowed: Range) -> None:
        """Hold values (member, group, cell, 4) to their range, at the ages that anyone reaches. Cells go further."""
        is_reached = (self.cells.ages <= self._greatest_age) & (self.survival > _HARDLY_ANYONE)
        reached = np.where(is_reached, values, 0)
        is_a_share = abs(reached - np.clip(reached, 0, 1)) < SAME_SHARE
        self.batch.check(np.where(is_a_share, 0, reached), key, allowed)

    @cached_property
    def protection(self) -> list[list[Protection]]:
        """The protection against each strain in each group. Those with the same curve share one."""
        if self.name in self.batch.spec.immunity or self.name in _BUILT_IN:
            return map_sharing(self._protection_by_group, self._by_strain(self.written.protection))
        by_strain = is_immune(self.batch, self.name).T
        made = {immune.tobytes(): Protection(constant(1 - immune)) for groups in by_strain for immune in groups}
        return [[made[immune.tobytes()] for immune in groups] for groups in by_strain]

    def _protection_by_group(self, written: GroupCurve) -> list[Protection]:
        curves = curves_in(written)
        protections = map_sharing(lambda curve: _protection(self.batch, curve, f"{self.key}.protection"), curves)
        return protections * (self.batch.groups // len(curves))

    @property
    def fades(self) -> bool:
        """Whether the class's protection changes with the time spent in it."""
        return any(protection.shape is not ZERO for of_strain in self.protection for protection in of_strain)

    def _check_protection(self, protection: Protection) -> None:
        """Fail the members whose protection is outside 0 to 1 at an age that is reached, on a sample of days."""
        shape = self.cells.sample(protection.shape)[:, None]
        is_constant_in_t = protection.open.degree + protection.fading.degree == 0
        for t in [0.0] if is_constant_in_t else np.linspace(0, self.batch.spec.time.days, _CHECKED_TIMES):
            open_ = protection.open.at(np.full((1, 1), t))[..., None, None]
            fading = protection.fading.at(np.full((1, 1), t))[..., None, None]
            self._check(1 - open_ + fading * shape, f"{self.key}.protection", PROBABILITY)

    @cached_property
    def shapes(self) -> list[Array]:
        """For each strain, the factor (member, group, cell, 4) of protection that changes with time in the class."""
        if self.fades:
            for protection in distinct([protection for of_strain in self.protection for protection in of_strain])[0]:
                self._check_protection(protection)
        functions = [[protection.shape for protection in of_strain] for of_strain in self.protection]
        return [np.nan_to_num(self.cells.of_functions(shapes), posinf=0, neginf=0) for shapes in functions]

    def _values_of_risk(self, target: str, risk: GroupCurve) -> list[_Risk]:
        """Return a risk that is a number as it is, and one that is a curve as a mix of its greatest value and of 0."""
        key = f"{self.key}.risk.{target}"
        if not any(varies_in("tau", curve) for curve in curves_in(risk)):
            return [_Risk(target, self.batch.numbers(risk, key), 1.0)]  # type: ignore[arg-type]
        functions = by_group(self.batch, risk, "tau", key, ANYTHING)
        at_nodes = stack([self.cells.sample(function) for function in functions], axis=1)
        self._check(at_nodes, key, NON_NEGATIVE)
        is_reached = self.cells.edges[:, None] <= self._greatest_age
        greatest = np.nan_to_num(np.where(is_reached, at_nodes, 0)).max(axis=(2, 3))
        share = np.nan_to_num(self.cells.of_functions(functions)) * reciprocal(greatest)[..., None, None]
        return [_Risk(target, greatest, share), _Risk(target, 0 * greatest, 1 - share)]

    @cached_property
    def risk_profiles(self) -> list[list[RiskProfile]]:
        """For each strain, every combination of the values of the class's risks. Each is a stratum."""
        everyone = np.ones((1, 1, *self.cells.ages.shape))

        def combinations(written: dict[str, GroupCurve]) -> list[RiskProfile]:
            profiles = []
            for risks in product(*starmap(self._values_of_risk, written.items())):
                share = math.prod((risk.share for risk in risks if np.ndim(risk.share)), start=everyone)
                profiles.append(RiskProfile({risk.target: risk.value for risk in risks}, np.asarray(share)))
            return profiles

        by_strain = [
            {target: for_strain(risk, strain) for target, risk in self.written.risk.items()}
            for strain in self.batch.spec.strains or [""]
        ]
        return map_sharing(combinations, by_strain)

    @cached_property
    def shares_of_strata(self) -> tuple[list[Array], list[int]]:
        """The distinct shares (member, group, cell, 4) of the class's strata, and each stratum's index in them."""
        shares, numbers = distinct([profile.share for profiles in self.risk_profiles for profile in profiles])
        return shares, numbers.tolist()

    @cached_property
    def chains(self) -> list[Chain]:
        """A chain for each exit, if all are Erlang and nothing else depends on the time in the class; or none."""
        risks = [curve for risk in self.written.risk.values() for curve in curves_in(risk)]
        if self.fades or any(varies_in("tau", curve) for curve in risks):
            return []
        if not self.probabilities:
            return [Chain(share=np.ones((1, 1)), phases=1, rate=np.zeros((1, 1)))]
        chains = []
        for target, share in self.probabilities.items():
            delay = self.written.to[target].after
            if not isinstance(delay, Distribution) or not (phases := phases_of(delay)):
                return []
            key = f"{self.key}.to.{target}.after.mean"
            mean = self.batch.numbers(delay.mean or 0.0, key, replace(POSITIVE, status=Status.BAD_DELAY))
            chains.append(Chain(share, phases, phases * self.batch.grid.step / mean))
        return chains

    @cached_property
    def one_at_start(self) -> Array:
        """The masses (member, group, cell, 4) of one person who is in the class at time 0, if it is in cells."""
        masses = self.cells.masses_at(self.since)
        return self._one_person(masses, _total(masses * self.survival))

    def phases_at(self, days: Array) -> Array:
        """Return the masses (member, group, chain, phase) of one person who has spent some days in the class."""
        steps = days / self.batch.grid.step
        masses = stack([chain.share[..., None] * chain.moved(steps) for chain in self.chains], axis=2)
        return self._one_person(masses, _total(masses))

    def _one_person(self, masses: Array, still_there: Array) -> Array:
        """Return masses divided by the share (member, group) that is still in the class, so as to count as one.

        The members fail in whom people start in the class after so long that nobody would be left.
        """
        is_possible = (still_there > _HARDLY_ANYONE) | (self.written.initial == 0)
        cure = "is so long that nobody would still be in the class; shorten it"
        self.batch.require(is_possible, Status.BAD_START, f"{self.key}.since", cure)
        return masses * reciprocal(still_there)[..., None, None]

    def exposures_at_start(self, strain: int) -> list[Array]:
        """Return for each risk profile the share (member, group) of a strain's hazard that it meets at time 0."""
        return self.once(
            ("exposures", strain),
            lambda: [self._exposure_at_start(strain, profile) for profile in self.risk_profiles[strain]],
        )

    def _exposure_at_start(self, strain: int, profile: RiskProfile) -> Array:
        """Return the share (member, group) of a strain's hazard at time 0 that infects into one risk profile."""
        open_ = stack([protection.open.at_zero() for protection in self.protection[strain]], axis=1)
        if self.chains:
            return open_[..., 0]
        fading = stack([protection.fading.at_zero() for protection in self.protection[strain]], axis=1)
        openness = open_[..., None] - fading[..., None] * self.shapes[strain]
        return np.maximum(_total(self.one_at_start * self.survival * profile.share * openness), 0)


def _total(nodes: Array) -> Array:
    """Return the sum (member, group) of values (member, group, cell, 4), in an order that no batch changes."""
    return np.cumsum(nodes.reshape(*nodes.shape[:2], -1), axis=2)[..., -1]


def _steps_to_cover(batch: Batch, name: str) -> int:
    """Return a number of steps that is a power of 2, and well past the longest that anyone spends in a class."""
    longest = batch.spec.time.days + ImmuneClass(batch, name, Cells(widths=(), step=1)).since.max()
    return 2 ** math.ceil(math.log2(max(_BLUR * longest / batch.grid.step, 2)))


def curves_to_follow(batch: Batch, name: str) -> list[tuple[Array, float]]:
    """Return the curves (..., step, 4) that a class's cells must resolve, each with its tolerance."""
    step = batch.grid.step
    immune_class = ImmuneClass(batch, name, Cells((1,) * _steps_to_cover(batch, name), step), sampled=True)
    if immune_class.chains:
        return [(np.zeros((1, 1, 4)), 1.0)]
    # The cells are measured to err by about a twentieth of this. It falls with the step, to keep the scheme's order.
    tolerance = min(5 * batch.spec.solver.tolerance, 0.03 * min(max(step, 1 / 8), 0.8) ** 4)
    if immune_class.since.any():  # people who start inside a cell are blurred across its edges at once
        tolerance /= 8
    waiting = list(immune_class.exits.values())
    shares, _ = immune_class.shares_of_strata
    factors = [*immune_class.shapes, *shares]
    people = [*waiting, *(immune_class.survival * factor for factor in factors)]
    curves = [(curve[:, :, :-1], _PEOPLE_MISFIT * tolerance) for curve in people]
    for curve in waiting:
        flow = -np.diff(curve[:, :, :-1], axis=2)
        carried_on = flow[:, :, -1:] ** 2 * reciprocal(flow[:, :, -2:-1])
        flow = np.concatenate([flow, carried_on], axis=2)
        curves.append((flow * reciprocal(flow.max(axis=(2, 3), keepdims=True)), _FLOW_MISFIT * tolerance))
    return curves


def all_in_slow_phases(batch: Batch) -> bool:
    """Return whether every class is in Erlang phases, slow enough beside the step for `Plan.short_path`."""
    chains = [ImmuneClass(batch, name, Cells((), batch.grid.step)).chains for name in class_names(batch.spec)]
    return all(chains) and all(chain.rate.max() <= _SLOW_PHASE for of_class in chains for chain in of_class)


def classes_of(batch: Batch) -> list[ImmuneClass]:
    """Return the classes, in the plan's cells. Before a pilot has chosen those, each is twice as wide as the last."""
    classes = []
    for number, name in enumerate(class_names(batch.spec)):
        if batch.grid.plan.ages:
            widths = batch.grid.plan.ages[number]
        else:
            widths = tuple(2**k for k in range(_steps_to_cover(batch, name).bit_length()))
        classes.append(ImmuneClass(batch, name, Cells(widths, batch.grid.step)))
    return classes
