"""The Numba settings of every kernel, and where compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath: it would break the NaN checks, and let results depend on how a loop was unrolled.
# No runtime: kernels allocate nothing, and counting references to their arguments would cost more than some steps do.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _cache_folder() -> str | None:
    """A writable folder named after the sources, since Numba's cache misses edits to a callee in another file."""
    digest = hashlib.sha256(f"{numba.config.BOUNDSCHECK}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(root, "tsi-ensemble", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


_CACHE = _cache_folder()


def _cached(function: F, **options: bool) -> F:
    compiled = numba.njit(function, **_OPTIONS, **options)
    if _CACHE is not None:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
    return compiled


def kernel(function: F) -> F:
    """An entry point. Give it one signature only: processes that cache different ones at once can mix them up."""
    return _cached(function)


def parallel_kernel(function: F) -> F:
    """An entry point with `prange`, for a caller that owns the cores. Never enter one from two threads."""
    return _cached(function, parallel=True)


def helper(function: F) -> F:
    """A function that only kernels call."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """A helper small and hot enough to be copied into its callers."""
    return numba.njit(function, **_OPTIONS, no_cpython_wrapper=True, forceinline=True)
