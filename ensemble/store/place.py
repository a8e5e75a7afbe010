"""Where a store lives: a folder, or an s3:// address."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import fsspec

from ensemble.errors import InputError


class Place:
    def __init__(self, address: str | os.PathLike[str]) -> None:
        self.name = os.fspath(address)
        self.remote = "://" in self.name
        if self.remote and not self.name.startswith("s3://"):
            raise InputError(f"{self.name}: a store must be a folder or an s3:// address")
        if self.remote and find_spec("s3fs") is None:
            raise InputError(f"{self.name}: s3:// needs the s3 extra; install tsi-ensemble[s3]")
        self.address = self.name.rstrip("/") if self.remote else os.path.abspath(os.path.expanduser(self.name))
        self._root = self.address.removeprefix("s3://")

    @cached_property
    def _fs(self) -> Any:
        return fsspec.filesystem("s3", use_listings_cache=False) if self.remote else fsspec.filesystem("file")

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        """The S3 libraries raise their own kinds of error for a missing credential or server."""
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise OSError(f"{self.name}: {error}") from error

    def read(self, key: str) -> bytes | None:
        try:
            with self._reachable():
                return self._fs.cat_file(f"{self._root}/{key}")
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, *parts: bytes | memoryview, durable: bool = True) -> None:
        """All or nothing. If `durable`, it is on the disk before this returns."""
        if self.remote:
            with self._reachable():
                self._fs.pipe_file(f"{self._root}/{key}", b"".join(parts))
            return
        target = Path(self.address, key)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def remove(self, key: str) -> None:
        """A file, or a folder with all in it."""
        with suppress(FileNotFoundError), self._reachable():
            if self.remote:
                self._fs.rm(f"{self._root}/{key}", recursive=True)
            else:
                (shutil.rmtree if Path(self.address, key).is_dir() else os.remove)(Path(self.address, key))

    def sizes(self, under: str = "") -> dict[str, int]:
        """The size of every file in a folder of the store, by key."""
        if self.remote:
            with self._reachable():
                return {
                    path[len(self._root) + 1 :]: info["size"]
                    for path, info in self._fs.find(f"{self._root}/{under}", detail=True).items()
                }
        found = {}
        for path in (Path(folder, name) for folder, _, files in os.walk(Path(self.address, under)) for name in files):
            with suppress(FileNotFoundError):  # a running worker has just renamed it
                found[path.relative_to(self.address).as_posix()] = path.stat().st_size
        return found

    def is_vacant(self) -> bool:
        """Whether nothing is here, but perhaps the first file of a store whose driver was killed as it wrote."""
        if self.remote:
            with suppress(FileNotFoundError), self._reachable():
                return not self._fs.ls(self._root)
            return True
        folder = Path(self.address)
        return not folder.exists() or (
            folder.is_dir() and all(path.match("zarr.*.partial") for path in folder.iterdir())
        )

    def free_bytes(self) -> float:
        if self.remote:
            return float("inf")
        return shutil.disk_usage(
            next(path for path in [Path(self.address), *Path(self.address).parents] if path.exists())
        ).free

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other drivers out, where the file system has locks. The lock dies with its process."""
        if self.remote or find_spec("fcntl") is None:
            yield
            return
        import fcntl

        try:
            os.makedirs(self.address, exist_ok=True)
            folder = os.open(self.address, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{self.name}: cannot be a store: {error.strerror}; choose another path") from None
        try:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.name}: another run is writing to it; follow that with tsi status, or stop it"
                ) from None
            except OSError:
                pass  # no locks here; two drivers then write the same bytes, which is safe
            yield
        finally:
            os.close(folder)
