"""Checks that the rules of several sections share."""

from collections.abc import Callable, Collection, Iterable
from graphlib import CycleError

from ensemble.errors import KeyProblem, unknown
from ensemble.study.sections.spec import Spec


def check_names(key: str, given: Iterable[str] | None, known: Collection[str], noun: str = "") -> None:
    """Refuse a name under `key` that is unknown or repeated. `noun` says what it names, if `key` is not its plural."""
    seen = set()
    for name in given or ():
        if name not in known:
            raise KeyProblem(key, unknown(noun or key.removesuffix("s"), name, known))
        if name in seen:
            raise KeyProblem(key, f"lists {name!r} twice; remove one")
        seen.add(name)


def check_acyclic(order: Callable[[Spec], list[str]], spec: Spec, key: str, cure: str) -> None:
    try:
        order(spec)
    except CycleError as error:
        raise KeyProblem(key, f"{' -> '.join(error.args[1])} is a cycle; {cure}") from None
