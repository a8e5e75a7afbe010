"""From a function's values at the Gauss nodes of some pieces to its Legendre moments in each cell."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from kernels.vectors.jit import inline, kernel

Array = NDArray[np.float64]


class Rule(NamedTuple):
    """Gauss quadrature on -1 to 1, with 2 nodes or 4."""

    nodes: Array
    weights: Array
    to_legendre: Array  # (4, node): from values at the nodes to the coefficients of the polynomial through them
    to_moments: Array  # (4, node): and to its means times each Legendre polynomial


@cache
def gauss(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    to_moments = np.ascontiguousarray(legendre.legvander(nodes, 3).T * weights / 2)
    return Rule(
        nodes, weights, to_moments * np.array([[1], [3], [5], [7]]) * (np.arange(4)[:, None] < count), to_moments
    )


_NODES, _WEIGHTS = legendre.leggauss(4)


@inline
def _dot(matrix: Array, p: int, values: Array, row: int, piece: int) -> float:
    """Return row p of a matrix (4, node) times the values (row, piece, node) of one piece."""
    total = 0.0
    for node in range(values.shape[2]):
        total += matrix[p, node] * values[row, piece, node]
    return total


@inline
def _legendre(x: float) -> tuple[float, float, float, float]:
    return 1.0, x, 1.5 * x * x - 0.5, (2.5 * x * x - 1.5) * x


@kernel
def project(mesh: Array, values: Array, rule: Rule, out: Array) -> None:
    """Add to out (row, cell, moment) the moments, for cells of width 1, of a piecewise polynomial.

    `mesh` (row or 1, piece + 1) bounds the pieces, and `values` (row, piece, node) samples each at the rule's nodes.
    """
    rows, cells, moments = out.shape
    for row in range(rows):
        for i in range(values.shape[1]):
            start, end, level = mesh[row % len(mesh), i], mesh[row % len(mesh), i + 1], values[row, i, 0]
            flat = True
            for q in range(1, values.shape[2]):
                flat &= values[row, i, q] == level
            if end - start == 1 and start == int(start) and not flat:
                for p in range(moments):
                    out[row, int(start), p] += _dot(rule.to_moments, p, values, row, i)
                continue
            for cell in range(int(start), min(int(np.ceil(end)), cells) if end > start else 0):
                low, high = max(start, cell), min(end, cell + 1)
                if flat and high - low == 1:
                    out[row, cell, 0] += level  # exactly, so that a factor of 1 changes no bit
                    continue
                c0, c1 = _dot(rule.to_legendre, 0, values, row, i), _dot(rule.to_legendre, 1, values, row, i)
                c2, c3 = _dot(rule.to_legendre, 2, values, row, i), _dot(rule.to_legendre, 3, values, row, i)
                for q in range(4):
                    at = low + (high - low) * (1 + _NODES[q]) / 2
                    in_piece, in_cell = _legendre(2 * (at - start) / (end - start) - 1), _legendre(2 * (at - cell) - 1)
                    mass = (
                        (c0 + c1 * in_piece[1] + c2 * in_piece[2] + c3 * in_piece[3]) * (high - low) * _WEIGHTS[q] / 2
                    )
                    for p in range(moments):
                        out[row, cell, p] += mass * in_cell[p]
