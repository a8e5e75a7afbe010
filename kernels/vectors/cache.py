"""Where compiled kernels are kept. Any trouble with it means compiling again, and nothing worse.

Numba's own cache misses an edit to a callee in another file, trusts a damaged file, raises when the disk is full, and
has an index that processes can mix up. Here each signature is one file with its checksum, in a folder that is named
after the sources, the libraries and the processor.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

from kernels.vectors import processor

_DIGEST_BYTES = 32


@cache
def folder() -> Path:
    config = numba.config
    libraries = [sys.version, numba.__version__, llvmlite.__version__]
    settings = [*libraries, processor.FEATURES, processor.VECTOR_BYTES, config.BOUNDSCHECK, int(config.OPT)]
    digest = hashlib.sha256(repr(settings).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    root = config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "tsi-ensemble", f"{processor.NAME}-{digest.hexdigest()[:16]}")


class Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any) -> Path:
        return folder() / f"{self._name}-{hashlib.sha256(str(signature).encode()).hexdigest()[:16]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            data = self._path(sig).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(data[_DIGEST_BYTES:]).digest() != data[:_DIGEST_BYTES]:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(data[_DIGEST_BYTES:]))  # noqa: SLF001

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        data, target = serialize.dumps(cres._reduce()), self._path(sig)  # noqa: SLF001
        partial = target.with_name(f"{uuid.uuid4().hex}.partial")
        with suppress(OSError):
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)
