"""Checks that the rules of several sections share."""

from collections.abc import Callable, Collection, Iterable
from graphlib import CycleError

from ensemble.errors import KeyProblem, unknown
from ensemble.study import names
from ensemble.study.spec import Spec


def check_names(key: str, given: str | Iterable[str] | None, known: Collection[str], noun: str = "") -> None:
    """Refuse an unknown or repeated name among the one or more under `key`. `noun` is by default `key`'s singular."""
    seen = set()
    for name in [given] if isinstance(given, str) else given or ():
        if name not in known:
            raise KeyProblem(key, unknown(noun or key.removesuffix("s"), name, known))
        if name in seen:
            raise KeyProblem(key, f"lists {name!r} twice; remove one")
        seen.add(name)


def check_acyclic(order: Callable[[Spec], list[str]], spec: Spec, key: str, cure: str) -> None:
    """Refuse the section `key` if `order`, which sorts its entries by what leads to what, finds a cycle."""
    try:
        order(spec)
    except CycleError as error:
        raise KeyProblem(key, f"{' -> '.join(error.args[1])} is a cycle; {cure}") from None


def check_risk_targets(risks: Collection[str], spec: Spec) -> None:
    """Refuse a risk of anything but an outcome, or a stage beside which another exit can make up the difference."""
    entered = [name for name, sources in names.stage_sources(spec).items() if sources]
    check_names("risk", risks, [*spec.outcomes, *entered], "outcome or stage")
    for name, stage in spec.stages.items():
        is_changed = any(target in risks for target in stage.to)
        has_rest = any(stage.to[target].probability is None and target not in risks for target in stage.to)
        if is_changed and not has_rest:
            cure = "one of its exits must have no probability and no risk, and take the rest"
            raise KeyProblem("risk", f"changes the exits of stages.{name}, so {cure}")
