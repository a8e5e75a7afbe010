"""Where a store lives: a folder, or an s3:// address. Every path is literal, whatever characters it has."""

import errno
import os
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ensemble.errors import InputError

LOCK = "zarr.lock"
_ABANDONED = 3600  # seconds after which a temporary file has no writer, whether or not locks work
_LARGE = 2**20  # bytes from which a file is worth sending to the disk at once
_NO_SUCH_FILE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_DELETED_AT_ONCE = 1000  # S3's limit on the keys in one request


class Storage(ABC):
    """A store's files, by key. Any failure to reach them is an `OSError`."""

    name: str  # as the user gave it
    address: str  # as a worker elsewhere can find it

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return a file's contents, or None if there is no such file."""

    @abstractmethod
    def read_part(self, key: str, start: int, stop: int) -> bytes | None:
        """Return as much as a file has of a range of bytes, or None if there is no such file."""

    @abstractmethod
    def stream(self, key: str, parts: Iterable[bytes | memoryview]) -> None:
        """Write a file whole or not at all. A new file is safe from a power cut only after `sync`."""

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        """Write a file whose parts are all at hand, as `stream` does."""
        self.stream(key, parts)

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file, or a folder with all in it. Raise unless they are gone."""

    @abstractmethod
    def sizes(self, under: str = "") -> dict[str, int]:
        """Return the size of every file in a folder of the store, by key."""

    @abstractmethod
    def names(self) -> list[str]:
        """Return the names of the files and folders at the top of the store."""

    def is_vacant(self) -> bool:
        """Say whether nothing is here, except perhaps what a driver left that was killed as it began."""
        return all(name == LOCK or fnmatch(name, "zarr.*.partial") for name in self.names())

    def mentions(self, key: str, text: str) -> bool:
        """Say whether a JSON file is there and has a certain string in it, without parsing it."""
        return f'"{text}"'.encode() in (self.read(key) or b"")

    def sync(self, keys: Iterable[str]) -> None:  # noqa: B027
        """Wait until these files are on the disk."""

    def write_and_sync(self, files: Mapping[str, bytes]) -> None:
        """Write some files, given by key, and wait until they are on the disk."""
        for key, data in files.items():
            self.write(key, data)
        self.sync(files)

    def remove_partial_files(self, alone: bool) -> None:  # noqa: B027
        """Remove the temporary files of killed writers. Unless we are `alone`, recent ones may have a writer."""

    def free_bytes(self) -> float:
        return float("inf")

    @contextmanager
    def locked(self) -> Iterator[bool]:
        """Keep other drivers out of the store during a block, and yield whether that is possible here."""
        yield False

    def __reduce__(self) -> tuple[Any, ...]:
        return storage_at, (self.address,)


def storage_at(address: str | os.PathLike[str]) -> Storage:
    """Return the storage at a folder's path or an s3:// address, which need not exist yet."""
    name = os.fspath(address) if isinstance(address, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise InputError(f"a store must be the path of a folder or an s3:// address, not {address!r:.60}")
    if "://" not in name:
        return Folder(name)
    if not name.startswith("s3://"):
        raise InputError(f"{name}: a store must be a folder or an s3:// address")
    if find_spec("s3fs") is None:
        raise InputError(f"{name}: s3:// needs the s3 extra; install tsi-ensemble[s3]")
    return Bucket(name)


class Folder(Storage):
    """A store in a folder of a local or shared file system."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.address = os.path.abspath(os.path.expanduser(name))

    def read(self, key: str) -> bytes | None:
        with suppress(*_NO_SUCH_FILE), open(f"{self.address}/{key}", "rb") as file:
            return file.read()
        return None

    def read_part(self, key: str, start: int, stop: int) -> bytes | None:
        with suppress(*_NO_SUCH_FILE), open(f"{self.address}/{key}", "rb") as file:
            file.seek(start)
            return file.read(stop - start)
        return None

    def stream(self, key: str, parts: Iterable[bytes | memoryview]) -> None:
        target = f"{self.address}/{key}"
        partial = f"{os.path.splitext(target)[0]}.{uuid.uuid4().hex}.partial"
        os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            with open(partial, "wb") as file:
                file.writelines(parts)
                file.flush()
                if os.path.exists(target):  # a power cut must leave the old file or the new one
                    os.fsync(file.fileno())
                elif file.tell() > _LARGE and hasattr(os, "posix_fadvise"):  # start writing it out, and do not wait
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            os.replace(partial, target)
        except BaseException:
            with suppress(OSError):
                os.remove(partial)
            raise

    def sync(self, keys: Iterable[str]) -> None:
        files = list(keys)
        folders = {key.rsplit("/", cut)[0] for key in files for cut in range(1, key.count("/") + 1)}
        for key in files:
            _fsync(f"{self.address}/{key}", os.O_RDWR)  # Windows syncs only a file that is open for writing
        for folder in [*sorted(folders, reverse=True), ""]:
            with suppress(OSError):  # some file systems cannot sync a folder, and do not need to
                _fsync(f"{self.address}/{folder}", os.O_RDONLY)

    def remove(self, key: str) -> None:
        path = Path(self.address, key)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def sizes(self, under: str = "") -> dict[str, int]:
        sizes = {}
        for folder, _, files in os.walk(os.path.join(self.address, under)):
            for path in (os.path.join(folder, name) for name in files):
                with suppress(FileNotFoundError):  # a running worker has just renamed it
                    sizes[path[len(self.address) + 1 :].replace(os.sep, "/")] = os.stat(path).st_size
        return sizes

    def remove_partial_files(self, alone: bool) -> None:
        for folder, _, files in os.walk(self.address):
            for path in (Path(folder, name) for name in files if name.endswith(".partial")):
                with suppress(FileNotFoundError):
                    if alone or time.time() - path.stat().st_mtime > _ABANDONED:
                        path.unlink()

    def names(self) -> list[str]:
        folder = Path(self.address)
        if folder.is_dir():
            return os.listdir(folder)
        return [folder.name] if folder.exists() else []

    def free_bytes(self) -> float:
        folder = Path(self.address)
        return shutil.disk_usage(next(path for path in [folder, *folder.parents] if path.exists())).free

    @contextmanager
    def locked(self) -> Iterator[bool]:
        """Lock a file in the store, as NFS locks no folder across nodes. The lock dies with its process."""
        try:
            os.makedirs(self.address, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.name}: cannot be a store: {error.strerror}; choose another path") from None
        path = f"{self.address}/{LOCK}"
        descriptor = self._lock(path)
        try:
            yield descriptor is not None
        finally:
            with suppress(OSError):
                os.remove(path)
            if descriptor is not None:
                os.close(descriptor)

    def _lock(self, path: str) -> int | None:
        """Return the descriptor that holds the lock, or None where there are no locks. Refuse one that is taken."""
        if find_spec("fcntl") is None:
            return None
        import fcntl

        while True:
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError:
                return None  # a store that cannot be written needs no lock
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                if isinstance(error, BlockingIOError):
                    cure = "follow that with tsi status, or stop it"
                    raise InputError(f"{self.name}: another run is writing to it; {cure}") from None
                return None  # no locks here; two drivers then write the same bytes, which is safe
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    return descriptor
            os.close(descriptor)  # its last holder removed it as we opened it


def _fsync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Bucket(Storage):
    """A store on S3. It uses only those calls of s3fs that take no patterns."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.address = name.rstrip("/")
        self._root = self.address.removeprefix("s3://")

    @cached_property
    def _s3(self) -> Any:
        import fsspec

        return fsspec.filesystem("s3", use_listings_cache=False)

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        """Turn the S3 libraries' errors, such as for a missing credential or server, into `OSError`."""
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise OSError(f"{self.name}: {error}") from error

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError), self._reachable():
            return self._s3.cat_file(f"{self._root}/{key}")
        return None

    def read_part(self, key: str, start: int, stop: int) -> bytes | None:
        try:
            with suppress(FileNotFoundError), self._reachable():
                return self._s3.cat_file(f"{self._root}/{key}", start=start, end=stop)
        except OSError as error:
            if error.errno == errno.EINVAL:  # S3 refuses a range that starts past the file's end
                return b""
            raise
        return None

    def stream(self, key: str, parts: Iterable[bytes | memoryview]) -> None:
        with self._reachable():
            self._s3.pipe_file(f"{self._root}/{key}", b"".join(parts))

    def remove(self, key: str) -> None:
        bucket, _, prefix = self._root.partition("/")
        objects = [{"Key": f"{prefix}/{file}".lstrip("/")} for file in self.sizes(key)]
        with self._reachable():
            for first in range(0, len(objects), _DELETED_AT_ONCE):
                request = {"Objects": objects[first : first + _DELETED_AT_ONCE]}
                self._s3.call_s3("delete_objects", Bucket=bucket, Delete=request)
        if objects and (left := self.sizes(key)):  # S3 reports success for a request whose every key was refused
            raise PermissionError(
                f"{self.name}: could not delete {min(left)}; get permission to delete it, or choose another path"
            )

    def sizes(self, under: str = "") -> dict[str, int]:
        with suppress(FileNotFoundError), self._reachable():
            listing = self._s3.find(f"{self._root}/{under}", detail=True)
            return {path[len(self._root) + 1 :]: info["size"] for path, info in listing.items()}
        return {}

    def names(self) -> list[str]:
        with suppress(FileNotFoundError), self._reachable():
            return [path.rstrip("/").rpartition("/")[2] for path in self._s3.ls(self._root)]
        return []
