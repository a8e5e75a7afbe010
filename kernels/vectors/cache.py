"""Where compiled kernels are kept. Any trouble with it means compiling again, and nothing worse.

Numba's own cache misses an edit to a callee in another file, trusts a damaged file, raises when the disk is full, and
has an index that processes can mix up. Here each signature is one file with its checksum. Its folder is named after the
libraries and the processor, and the file after the sources of the kernel and of all that it imports.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

from kernels.vectors import processor

LOG = logging.getLogger("kernels")
ON_MISS: ContextVar[Callable[[], None]] = ContextVar("on_miss", default=lambda: None)  # called before a compile
_DIGEST_BYTES = 32
_PACKAGE_PARENT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (kernels[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def folder() -> Path:
    """Return the cache's folder, which is named after all that compiled code depends on besides its source."""
    config = numba.config
    libraries = [sys.version, numba.__version__, llvmlite.__version__]
    settings = [*libraries, processor.FEATURES, processor.VECTOR_BYTES, config.BOUNDSCHECK, int(config.OPT)]
    digest = hashlib.sha256(repr(settings).encode())
    root = config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "tsi-ensemble", f"{processor.NAME}-{digest.hexdigest()[:16]}")


@cache
def _imported_by(source: Path) -> list[Path]:
    """Return the files of this package that a source file imports."""
    modules = []
    for parent, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        modules.append(parent)
        modules += [f"{parent}.{name}" for name in re.findall(r"\w+", names)]
    candidates = (_PACKAGE_PARENT / f"{module.replace('.', '/')}.py" for module in modules)
    return [path for path in candidates if path.is_file()]


def sources_behind(source: Path) -> set[Path]:
    """Return a source file with every file of this package that it imports, directly or through others."""
    sources: set[Path] = set()
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in sources:
            sources.add(path)
            pending += _imported_by(path)
    return sources


@cache
def _digest_of_sources(source: Path) -> bytes:
    texts = sorted(path.read_bytes() for path in sources_behind(source))
    return hashlib.sha256(b"".join(texts)).digest()


class Cache(caching.NullCache):
    """One kernel's compiled forms on disk, with a file for each signature. Numba calls its methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = Path(function.__code__.co_filename)
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any) -> Path:
        digest = hashlib.sha256(_digest_of_sources(self._source) + str(signature).encode())
        return folder() / f"{self._name}-{digest.hexdigest()[:16]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        data = b""
        with suppress(OSError):
            data = self._path(sig).read_bytes()
        if hashlib.sha256(data[_DIGEST_BYTES:]).digest() != data[:_DIGEST_BYTES]:
            LOG.info("compiling %s", self._name)
            ON_MISS.get()()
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
