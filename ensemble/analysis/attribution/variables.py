"""The variables of the regression, and the curves of each from which its terms are multiplied.

A factor of one number is one variable. One of many numbers, such as a walk, also has its principal components, and the
linear indices of its numbers that best predict the outputs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import stats

from ensemble.analysis.attribution.factors import Factor
from ensemble.analysis.slabs import Array, Positions

_KNOT_LEVELS = 5  # hats at 1, 2, 4, 8 and 16 knots, each level between those before
_DEGREE = 4  # of the polynomials in a variable's rank
_MOST_NUMBERS = 60  # of a factor, that are each a variable
_COMPONENTS, _INDICES = 6, 2
_FOLDS = 8
_MOST_INPUTS = 2048  # of a regression, whose memory grows as the square of their number
_RIDGES = 10.0 ** np.arange(-4, 3)
_TABLE = 1025  # points at which a variable's curves are tabulated


@dataclass(frozen=True)
class Variable:
    """One input of the regression: a number of a factor, or a linear combination of its numbers."""

    factor: int  # that factor's position
    values: NDArray[np.float32]  # (draw): with mean 0 and sd 1
    ranks: NDArray[np.float32]  # (draw): from 0 to 1

    @classmethod
    def of(cls, factor: int, values: Array) -> "Variable":
        ranks = (stats.rankdata(values) - 0.5) / len(values)
        return cls(factor, standardised(values).astype(np.float32), ranks.astype(np.float32))

    def curve(self, shape: Array | None, rows: Positions | slice) -> NDArray[np.float32]:
        """Return a function of the variable at the draws `rows`: itself, or else `shape`, a table over its ranks."""
        if shape is None:
            return self.values[rows]
        position = self.ranks[rows] * np.float32(_TABLE - 1)
        left = position.astype(np.intp)
        table = shape.astype(np.float32)
        return table[left] + np.diff(table, append=table[-1])[left] * (position - left).astype(np.float32)


def standardised(values: Array) -> Array:
    """Shift and scale values to a mean of 0 and a deviation of 1 along their last axis. A constant gives 0."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-300)


def _shapes() -> tuple[Array, Array]:
    """Return two sets of standardised functions (shape, rank) of a rank from 0 to 1: the few smooth ones, and all."""
    rank = np.linspace(0, 1, _TABLE)
    polynomials = legendre.legvander(2 * rank - 1, 2 * _DEGREE).T[1:]
    score = stats.norm.ppf(np.clip(rank, 2e-4, 1 - 2e-4))
    hats = [
        np.maximum(1 - abs(rank * 2**level - knot), 0)
        for level in range(1, _KNOT_LEVELS + 1)
        for knot in range(1, 2**level, 2)
    ]
    smooth = polynomials[:_DEGREE].astype(float)
    return standardised(smooth), standardised(np.array([*polynomials, score, score**2, *hats]))


# Tables over a variable's rank. The few smooth ones multiply other terms, and all of the second may stand alone.
SMOOTH_SHAPES, ALL_SHAPES = _shapes()


def _fewer_axes(inputs: Array) -> Array | None:
    """Return orthonormal axes (input, axis) for inputs (input, draw) that are too many to pair, or else None.

    They span the first draws. If those are all the draws, a regression on the axes is the same as on the inputs.
    """
    return np.linalg.qr(inputs[:, :_MOST_INPUTS])[0] if len(inputs) > _MOST_INPUTS else None


def _indices(numbers: Array, others: Array, targets: Array) -> Array:
    """Return (target, draw): the part that a factor's `numbers` make of a ridge regression of `targets` (target, draw).

    The regression is on `numbers` and the `others`, both (number, draw). Each draw's part comes from a fit that has not
    seen that draw, or many numbers would explain anything.
    """
    inputs = np.concatenate([numbers, others])
    ridges = _RIDGES * len(inputs)
    if (fewer := _fewer_axes(inputs)) is not None:
        inputs, numbers = fewer.T @ inputs, fewer[: len(numbers)].T @ numbers
    folds = [slice(fold, None, _FOLDS) for fold in range(_FOLDS)]
    grams = [inputs[:, fold] @ inputs[:, fold].T for fold in folds]
    products = [inputs[:, fold] @ targets[:, fold].T for fold in folds]
    whole_gram, whole_product = np.sum(grams, axis=0), np.sum(products, axis=0)
    indices = np.empty((len(ridges), *targets.shape))
    errors = np.zeros((len(ridges), len(targets)))
    for fold, gram, product in zip(folds, grams, products, strict=True):
        sizes, axes = np.linalg.eigh(whole_gram - gram)
        for trial, ridge in enumerate(ridges):
            slopes = axes @ (axes.T @ (whole_product - product) / (sizes + ridge)[:, None])
            errors[trial] += np.einsum("it,it->t", slopes, gram @ slopes - 2 * product)
            indices[trial][:, fold] = slopes[: len(numbers)].T @ numbers[:, fold]
    return indices[errors.argmin(axis=0), np.arange(len(targets))]


def _components(numbers: Array) -> Array:
    """Return (component, draw): the leading principal components of numbers (number, draw)."""
    if (fewer := _fewer_axes(numbers)) is not None:
        numbers = fewer.T @ numbers
    sizes, axes = np.linalg.eigh(numbers @ numbers.T)
    return axes[:, sizes > 1e-9 * sizes[-1]][:, : -_COMPONENTS - 1 : -1].T @ numbers


class Variables:
    """The regression's variables for some factors. Those that do not depend on the outputs are worked out once."""

    def __init__(self, factors: list[Factor]) -> None:
        self.factors = len(factors)
        self._numbers = [standardised(factor.values) for factor in factors]
        self._fixed = []
        for factor, values in enumerate(self._numbers):
            rows = list(values) if len(values) <= _MOST_NUMBERS else []
            if len(values) > 2:
                rows += list(_components(values))
            self._fixed += [Variable.of(factor, row) for row in rows]

    def for_targets(self, targets: Array) -> list[Variable]:
        """Return all variables, with each factor's best linear predictors of the leading targets (target, draw)."""
        variables = list(self._fixed)
        for factor, values in enumerate(self._numbers):
            if len(values) < 2:
                continue
            others = [variable.values for variable in self._fixed if variable.factor != factor]
            leading = targets[:_INDICES]
            indices = list(_indices(values, values[:0], leading))  # for the factor alone
            if others:
                indices += list(_indices(values, np.array(others, float), leading))
            variables += [Variable.of(factor, index) for index in indices if index.std() > 0]
        return variables
