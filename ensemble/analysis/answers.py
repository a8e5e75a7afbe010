"""What every public function that answers from results does first and last."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from ensemble.arguments import checked
from ensemble.errors import warn
from ensemble.execution.answering import answering
from ensemble.execution.workers import connection
from ensemble.store.attributes import in_memory

F = TypeVar("F", bound=Callable[..., Any])
_IS_WITHIN_AN_ANSWER: ContextVar[bool] = ContextVar("is_within_an_answer", default=False)


def selection_of(results: Any) -> Mapping[str, Any]:
    """Return the record of how some results' members were selected, which is empty if they were not."""
    return in_memory(results.attrs).get("selection", {})


def selection_in_words(results: Any) -> str:
    """Say which members some results were cut down to, and how many they are, or return "" if they were not."""
    if not (selection := selection_of(results)):
        return ""
    return f"{results['member'].size:,} of {selection['of']:,} members, where {selection['where']}"


def answer(function: F) -> F:
    """Mark a public function of `results`, which then has its arguments checked, and says if they are a selection.

    If it takes `workers` and `client`, and is given either, all that it calls reads the store on those.
    """
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        results = signature.bind(*arguments, **options).arguments["results"]
        workers, client = options.get("workers"), options.get("client")
        selected = "" if _IS_WITHIN_AN_ANSWER.get() else selection_in_words(results)
        with ExitStack() as stack:
            stack.callback(_IS_WITHIN_AN_ANSWER.reset, _IS_WITHIN_AN_ANSWER.set(True))
            if workers is not None or client is not None:
                stack.enter_context(answering(workers, connection(client, workers)))
            answered = function(*arguments, **options)
        if selected:
            _mark(answered, selected)
        return answered

    return checked(cast(F, call))


def _mark(answered: Any, selected: str) -> None:
    """Warn that an answer is of the members that are `selected`, and put that on it if it is a table or a plot."""
    warn(f"this answer is of a selection: {selected}")
    if hasattr(answered, "attrs"):
        answered.attrs["selection"] = selected
    elif hasattr(answered, "annotate"):
        options = {"xycoords": ("axes fraction", answered.xaxis.label), "ha": "center", "va": "top", "size": "small"}
        answered.annotate(selected, (0.5, -0.3), parse_math=False, **options)
