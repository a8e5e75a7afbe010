"""A fit's state as bytes, for its checkpoint and for workers. They hold arrays and JSON, and never code."""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ensemble.fitting.bend import Bend
from ensemble.fitting.chains import Chain
from ensemble.fitting.coordinates import Coordinates
from ensemble.fitting.proposals import Mixture
from ensemble.fitting.stages import Order, State
from ensemble.fitting.warp import Warp
from ensemble.model.grid import Plan

_KINDS = {kind.__name__: kind for kind in (State, Order, Chain, Coordinates, Bend, Warp, Mixture, Plan)}


def to_bytes(value: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def encoded(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := str(len(arrays))] = item
            return {"array": name}
        if is_dataclass(item):
            return {
                "kind": type(item).__name__,
                "fields": {own.name: encoded(getattr(item, own.name)) for own in fields(item)},
            }
        if isinstance(item, list | tuple):
            return (
                [encoded(own) for own in item] if isinstance(item, list) else {"tuple": [encoded(own) for own in item]}
            )
        return item.item() if isinstance(item, np.generic) else item

    text = json.dumps(encoded(value))
    np.savez(file := io.BytesIO(), structure=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def from_bytes(data: bytes) -> Any:
    def decoded(item: dict[str, Any]) -> Any:
        if set(item) == {"kind", "fields"}:
            return _KINDS[item["kind"]](**item["fields"])
        return (
            arrays[item["array"]]
            if set(item) == {"array"}
            else tuple(item["tuple"])
            if set(item) == {"tuple"}
            else item
        )

    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return json.loads(arrays["structure"].tobytes(), object_hook=decoded)
