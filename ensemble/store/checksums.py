"""A damaged chunk, as an error that says what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

from ensemble.errors import RunError


@contextmanager
def intact() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "checksum" not in str(error).lower():
            raise
        raise RunError(
            "a chunk of the store is damaged; run tsi status --verify, and then the study, to mend it"
        ) from error
