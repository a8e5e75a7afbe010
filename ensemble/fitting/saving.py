"""A fit's state as bytes, for its checkpoint and for workers. They hold arrays and JSON, and never code."""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ensemble.fitting.approximation.bend import Bend
from ensemble.fitting.approximation.chart import Chart
from ensemble.fitting.approximation.gaussian import NoiseEffect, Quadratic, Tier
from ensemble.fitting.approximation.modes import Modes
from ensemble.fitting.approximation.rescaling import Rescaling
from ensemble.fitting.approximation.surrogate import Examples, Surrogate
from ensemble.fitting.likelihood.accuracy import Errors
from ensemble.fitting.sampling.mixture import Mixture
from ensemble.fitting.sampling.moves import Bridge, Move, Proposal, Tuning, Walkers
from ensemble.fitting.sampling.scans import Moved, Orders
from ensemble.fitting.sampling.scouts import Findings, Limits
from ensemble.fitting.sampling.state import Approximation, State
from ensemble.model.grid import Plan

_RECORDS = {
    record.__name__: record
    for record in (
        *(Bend, Chart, Quadratic, Tier, Modes, NoiseEffect, Rescaling, Examples, Surrogate, Errors, Plan),
        *(Mixture, Bridge, Move, Tuning, Orders, Moved, Proposal, Walkers, Findings, Limits, Approximation, State),
    )
}
_RENAMED = {"scores": "deviates", "swept": "scanned"}  # fields, as earlier releases' checkpoints have them


def to_bytes(value: Any) -> bytes:
    """Return arrays and plain values, nested in records, lists and tuples, as an .npz file with JSON in it."""
    arrays: dict[str, Any] = {}  # by their identity, so that one that is shared is written once

    def encoded(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[str(id(item))] = item
            return {"array": str(id(item))}
        if is_dataclass(item):
            contents = {field.name: encoded(getattr(item, field.name)) for field in fields(item)}
            return {"record": type(item).__name__, "fields": contents}
        if isinstance(item, slice):
            return {"slice": [item.start, item.stop]}
        if isinstance(item, tuple):
            return {"tuple": list(map(encoded, item))}
        if isinstance(item, list):
            return list(map(encoded, item))
        return item.item() if isinstance(item, np.generic) else item

    text = json.dumps(encoded(value))
    file = io.BytesIO()
    np.savez(file, structure=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def from_bytes(data: bytes) -> Any:
    """Return the value that `to_bytes` was given. No record is built but those that a fit uses."""

    def decoded(item: dict[str, Any]) -> Any:
        match item:
            case {"record": "Move", "fields": {"columns": columns, "mixture": mixture, "strides": strides}}:
                return Move(columns, mixture, Tuning.of(strides))  # as earlier releases wrote it
            case {"record": name, "fields": contents}:
                return _RECORDS[name](**{_RENAMED.get(key, key): value for key, value in contents.items()})
            case {"array": name}:
                return arrays[name]
            case {"slice": ends}:
                return slice(*ends)
            case {"tuple": items}:
                return tuple(items)
        return item

    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return json.loads(arrays["structure"].tobytes(), object_hook=decoded)
