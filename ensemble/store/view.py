"""A store as zarr reads it: by literal path, and only for as long as it holds the run that was opened."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, NoReturn

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from ensemble.errors import InputError
from ensemble.store.sealing import ROOT, check_node
from ensemble.store.storage import Storage


def check_origin(storage: Storage, marker: str, origin: str) -> None:
    """Refuse a store whose file `marker` no longer names `origin`, which stands for the results that were opened.

    Overwriting removes the marker before anything else. So if it is there after a read, that read was good.
    """
    if not storage.mentions(marker, origin):
        cure = "open it again, or call .load() on results that must outlive their store"
        raise InputError(f"{storage.name}: was overwritten or removed after these results were opened; {cure}")


class View(Store):
    """A read-only zarr store, whose reads fail once the file `marker` no longer names the run `origin`."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, storage: Storage, marker: str, origin: str) -> None:
        super().__init__(read_only=True)
        self.storage, self.marker, self.origin = storage, marker, origin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and (other.storage.address, other.origin) == (self.storage.address, self.origin)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.storage.address, self.origin

    def _read(self, key: str) -> bytes | None:
        data = self.storage.read(key)
        check_origin(self.storage, self.marker, self.origin)
        if data is not None and key.endswith(ROOT):
            check_node(data, self.storage.name, key)
        return data

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if (data := await asyncio.to_thread(self._read, key)) is None:
            return None
        if isinstance(byte_range, RangeByteRequest):
            data = data[byte_range.start : byte_range.end]
        elif isinstance(byte_range, OffsetByteRequest):
            data = data[byte_range.offset :]
        elif byte_range is not None:
            data = data[-byte_range.suffix :]
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key) is not None

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self.storage.sizes, prefix):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        keys = [key.removeprefix(prefix).lstrip("/") async for key in self.list_prefix(prefix)]
        for name in sorted({key.partition("/")[0] for key in keys}):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, *_: Any, **__: Any) -> NoReturn:
        raise PermissionError(f"{self.storage.name} is open only for reading")

    delete = set_partial_values = set
