"""The `[strains]` section: each strain's timing and risks. A study without it has one strain, the reference."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.model.batch import POSITIVE, PROBABILITY, SAME_SHARE, Array, Batch
from ensemble.status import Status
from ensemble.study.sections.disease import Disease, Strain
from ensemble.study.values.context import Points
from ensemble.study.values.delays import AnyDelay, Distribution, Hazard
from ensemble.study.values.expressions import Value, parse
from ensemble.study.values.fields import Curve


@dataclass(frozen=True)
class Variant:
    """One strain, as it differs from the reference."""

    name: str = ""
    written: Strain = field(default_factory=Strain.model_construct)
    risks: Mapping[str, Array] = field(default_factory=dict)  # (member, group), by outcome or stage

    @property
    def key(self) -> str:
        return f"strains.{self.name}"

    def times_risks(self, risks: Mapping[str, Array]) -> dict[str, Array]:
        """Return a class's risks (member, group), by outcome or stage, times the strain's."""
        return {**risks, **{target: risk * risks.get(target, 1.0) for target, risk in self.risks.items()}}

    def delay(self, name: str, disease: Disease) -> tuple[AnyDelay | None, str]:
        """Return the strain's `generation_interval` or `removal`, or else that of the reference, with its key."""
        if getattr(self.written, name) is None:
            return getattr(disease, name), f"disease.{name}"
        return getattr(self.written, name), f"{self.key}.{name}"

    def paced(self, stay: AnyDelay, key: str) -> tuple[AnyDelay, str]:
        """Return a stay divided by the strain's pace, and a key that tells it from the reference's."""
        pace = self.written.pace
        return (stay, key) if pace is None else (_quickened(stay, pace), f"{key}, over {self.key}.pace")


REFERENCE = Variant()


def _combined(value: Any, operator: str, pace: Value) -> Any:
    """Return the expression `value operator pace`, or a list of them for a list of values."""
    if isinstance(value, list):
        return [_combined(entry, operator, pace) for entry in value]
    return parse(f"({value}) {operator} ({pace})")


def _quickened_curve(curve: Curve, pace: Value) -> Curve:
    """Return the curve `pace * f(pace * tau)`, which is the density or the hazard of a delay divided by `pace`."""
    if isinstance(curve, Points):
        points = [(_combined(age, "/", pace), _combined(value, "*", pace)) for age, value in curve.points]
        return Points(points=points, hold=curve.hold)
    return _combined(re.sub(r"\btau\b", lambda _: f"(({pace}) * tau)", str(curve)), "*", pace)


def _quickened(delay: AnyDelay, pace: Value) -> AnyDelay:
    """Return a delay, in the form in which it is written, with all its times divided by `pace`."""
    if isinstance(delay, Distribution):
        form, numbers = delay.form, delay.numbers
        changes = {key: _combined(numbers[key], "/", pace) for key in delay.given(*form.in_days.split())}
        changes |= {key: _combined(numbers[key], "*", pace) for key in form.per_day.split()}
        changes |= {key: _combined(numbers[key], "-", parse(f"log({pace})")) for key in form.logarithms.split()}
        return delay.model_copy(update=changes)
    if isinstance(delay, Hazard):
        return delay.model_copy(update={"hazard": _quickened_curve(delay.hazard, pace)})
    return _quickened_curve(delay, pace)


def variants_of(batch: Batch) -> list[Variant]:
    variants = []
    for name, strain in batch.spec.strains.items():
        if strain.pace is not None:
            batch.number(strain.pace, f"strains.{name}.pace", POSITIVE)
        risks = {target: batch.numbers(risk, f"strains.{name}.risk.{target}") for target, risk in strain.risk.items()}
        variants.append(Variant(name, strain, risks))
    return variants or [REFERENCE]


def initial_shares(batch: Batch) -> dict[int, Array]:
    """Return the share (member, 1) of the first infections of each strain that has any, by its number."""
    initial, names = batch.spec.initial, list(batch.spec.strains)
    if initial is None or not initial.strains:
        return {0: np.ones((1, 1))}
    shares = {
        name: batch.numbers(share, f"initial.strains.{name}", PROBABILITY) for name, share in initial.strains.items()
    }
    total = sum(shares.values(), np.zeros((1, 1)))
    if names[0] not in shares:
        batch.require(
            total < 1 + SAME_SHARE, Status.BAD_PROBABILITY, "initial.strains", "the shares sum to {}, above 1", total
        )
        shares[names[0]] = np.maximum(1 - total, 0)
    else:
        cure = f"the shares sum to {{}}, not 1; leave {names[0]} out, and it takes the rest"
        batch.require(abs(total - 1) < 1e-6, Status.BAD_PROBABILITY, "initial.strains", cure, total)
    return {number: shares[name] for number, name in enumerate(names) if name in shares}
