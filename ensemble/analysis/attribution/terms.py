"""Choose the terms of a regression: products of curves of different variables, each of which earns its place.

The search is greedy, as in Friedman's MARS. Each pass tries every curve alone, and the smooth ones times each term so
far. A term is kept only if it explains more than the best of so many would by chance. So a parameter that does nothing
gets no term.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.analysis.attribution.variables import ALL_SHAPES, SMOOTH_SHAPES, Variable, standardised
from ensemble.analysis.slabs import Array, Positions

Curve = tuple[int, int]  # the numbers of its variable and of its shape
Term = tuple[Curve, ...]  # a product of curves. The empty one is the constant.
Columns = NDArray[np.float32]  # (term, draw)

VALUE = -1  # the shape that is a variable's value itself
_QUADRATIC = 1  # the shape that is the second Legendre polynomial of a rank
DRAWS_PER_TERM = 12  # the fewest that a regression may have
_MOST_ROWS = 6000  # draws that the search looks at
_PASSES = 9
_SHORT_LIST = 160  # candidates in a pass that are compared exactly
_MOST_PARENTS, _MOST_CURVES = 40, 4
_SIGNIFICANT = 18.0  # the least square of a term's z-score; the best of 10,000 idle candidates seldom reaches it
_NEGLIGIBLE = 4e-5  # the share of the variance below which a term is not worth having
_NEW_PART = 1e-4  # the least share of a candidate that the terms so far must leave, or it is lost in rounding
_MOST_TARGETS = 6


def targets_of(outputs: Array) -> Array:
    """Return the regression's targets (target, draw): the leading principal components of standardised outputs."""
    scaled = standardised(outputs)
    sample = scaled[:, :_MOST_ROWS]
    sizes, axes = np.linalg.eigh(sample @ sample.T) if len(sample) <= sample.shape[1] else _by_draws(sample)
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.sum())[: -_MOST_TARGETS - 1 : -1]
    return axes[:, kept].T @ scaled / np.sqrt(len(outputs))


def _by_draws(sample: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of S S', for a sample S (output, draw), from the smaller S' S."""
    sizes, axes = np.linalg.eigh(sample.T @ sample)
    return sizes, sample @ axes / np.sqrt(np.maximum(sizes, 1e-300))


def _products(terms: list[Term], values_of: Callable[[Curve], NDArray[np.float32]], draws: int) -> Columns:
    """Return the values (term, draw) of regression terms, each of which is the product of its curves' values."""
    columns = np.ones((len(terms), draws), np.float32)
    for column, term in zip(columns, terms, strict=True):
        for curve in term:
            column *= values_of(curve)
    return columns


@dataclass(frozen=True)
class Basis:
    """The regression's variables, with the shapes: the tables over a rank that turn a variable into a curve."""

    variables: list[Variable]
    shapes: list[Array]  # `ALL_SHAPES`, and then those that a search has learnt

    def factors_in(self, term: Term) -> set[int]:
        """Return the positions of the factors whose variables are in a regression term."""
        return {self.variables[variable].factor for variable, _ in term}

    def curve(self, variable: int, shape: int, rows: Positions | slice) -> NDArray[np.float32]:
        """Return the values at the draws `rows` of one variable in one shape, each given by its number."""
        return self.variables[variable].curve(None if shape == VALUE else self.shapes[shape], rows)

    def columns(self, terms: list[Term], rows: Positions) -> Columns:
        """Return the values (1 + term, draw) of the constant and of each regression term, at the draws `rows`."""
        curves = {curve: self.curve(*curve, rows) for curve in {curve for term in terms for curve in term}}
        return _products([(), *terms], curves.__getitem__, len(rows))


class Search:
    """A search for the regression terms that explain targets (target, draw), in the first draws of `rows`."""

    def __init__(self, variables: list[Variable], targets: Array, rows: Positions) -> None:
        self.basis = Basis(variables, list(ALL_SHAPES))
        self._rows = rows[:_MOST_ROWS]
        self._targets = targets[:, self._rows].astype(np.float32)
        self._curves: dict[Curve, NDArray[np.float32]] = {}
        shapes = [VALUE, *range(len(ALL_SHAPES))]
        self._alone = [  # by variable: its curves (shape, draw), from `VALUE` on
            np.array([self.basis.curve(variable, shape, self._rows) for shape in shapes])
            for variable in range(len(variables))
        ]
        self._learnt: dict[int, int] = {}  # by variable: the shape of its effect by itself

    @property
    def least_seen(self) -> float:
        """The share of what is unexplained that a term must explain to be chosen."""
        return _SIGNIFICANT / len(self._rows)

    def _curve(self, curve: Curve) -> NDArray[np.float32]:
        """Return a curve's values at the draws that the search looks at. Each is worked out only once."""
        variable, shape = curve
        if shape < len(ALL_SHAPES):
            return self._alone[variable][shape - VALUE]
        if curve not in self._curves:
            self._curves[curve] = self.basis.curve(variable, shape, self._rows)
        return self._curves[curve]

    def _columns(self, terms: list[Term]) -> Columns:
        """Return the values (term, draw) of regression terms, at the draws that the search looks at."""
        return _products(terms, self._curve, len(self._rows))

    def _learn_shapes(self, terms: list[Term]) -> None:
        """Add each variable's fitted effect by itself as a new shape, as many outputs are nearly a product of those."""
        alone = [term for term in terms if len(term) == 1]
        columns = self._columns([(), *alone])
        slopes = np.linalg.lstsq((columns @ columns.T).astype(float), columns @ self._targets[0], 1e-9)[0][1:]
        for variable in {term[0][0] for term in alone} - self._learnt.keys():
            parts = [(shape, slope) for ((own, shape),), slope in zip(alone, slopes, strict=True) if own == variable]
            if len(parts) > 1:
                grid = np.linspace(0, 1, ALL_SHAPES.shape[1])
                by_rank = np.quantile(self.basis.variables[variable].values[self._rows], grid)
                effect = sum(
                    slope * (by_rank if shape == VALUE else self.basis.shapes[shape]) for shape, slope in parts
                )
                self._learnt[variable] = len(self.basis.shapes)
                self.basis.shapes.append((effect - np.mean(effect)) / np.std(effect))

    def _candidates(self, allowed: list[int], terms: list[Term], gains: list[float], residuals: Columns) -> list[Term]:
        """Return the new regression terms, of the `allowed` variables, that are most like the residuals (target, draw).

        Each is one curve, or a curve times a parent: a simple curve, or one of the `terms` so far with the highest
        `gains`, which are the sums of squares that they explain.
        """
        scored: list[tuple[float, Term]] = []
        for variable in allowed:
            likeness = ((self._alone[variable] @ residuals.T) ** 2).sum(axis=1)
            shapes = {0, *np.argsort(-likeness)[:12].tolist()}
            scored += [(likeness[shape], ((variable, shape + VALUE),)) for shape in shapes]
        multipliers = [(variable, shape) for variable in allowed for shape in (VALUE, *range(len(SMOOTH_SHAPES)))]
        multipliers += [(variable, shape) for variable, shape in self._learnt.items() if variable in allowed]
        strongest = [terms[i] for i in np.argsort(gains)[::-1] if len(terms[i]) < _MOST_CURVES][:_MOST_PARENTS]
        simple_shapes = (VALUE, _QUADRATIC, *self._learnt.values())
        singles = [((variable, shape),) for variable, shape in multipliers if shape in simple_shapes]
        parents = list(dict.fromkeys([*strongest, *singles]))
        of_parents, curves = self._columns(parents), self._columns([(curve,) for curve in multipliers])
        likeness = sum(((of_parents * row) @ curves.T) ** 2 for row in residuals)
        likeness = likeness / np.maximum(of_parents**2 @ (curves**2).T / len(self._rows), 1e-12)
        for position in np.argsort(-likeness, axis=None)[: 3 * _SHORT_LIST]:
            parent, multiplier = divmod(int(position), len(multipliers))
            variable, shape = multipliers[multiplier]
            shapes_so_far = {its_shape for other, its_shape in parents[parent] if other == variable}
            is_power = shapes_so_far | {shape} == {VALUE}
            if is_power or not shapes_so_far:
                scored.append((likeness[parent, multiplier], tuple(sorted((*parents[parent], (variable, shape))))))
        ranked = dict.fromkeys(term for _, term in sorted(scored, key=lambda pair: -pair[0]))
        return [term for term in ranked if term not in terms][:_SHORT_LIST]

    def terms_of(self, factors: Collection[int], most: int, known: list[Term] | None = None) -> list[Term]:
        """Return up to `most` new regression terms of some factors, which add to what their `known` terms explain."""
        allowed = [number for number, variable in enumerate(self.basis.variables) if variable.factor in factors]
        terms = [term for term in known or () if self.basis.factors_in(term) <= set(factors)]
        first_new = len(terms)
        spanned = _orthonormal(self._columns([(), *terms]))
        residuals = self._targets - (self._targets @ spanned.T) @ spanned
        gains = ((self._columns(terms) @ self._targets.T) ** 2).sum(axis=1).tolist()
        gains = [gain / len(self._rows) for gain in gains]
        for _ in range(_PASSES if allowed else 0):
            candidates = self._candidates(allowed, terms, gains, residuals)
            room = most - (len(terms) - first_new)
            chosen, directions, residuals = _forward(self._columns(candidates), spanned, residuals, room)
            if not chosen:
                break
            terms += [candidates[position] for position in chosen]
            gains += list(chosen.values())
            spanned = np.concatenate([spanned, directions])
            if known is None:
                self._learn_shapes(terms)
        return self._pruned(terms) if known is None else terms[first_new:]

    def _pruned(self, terms: list[Term]) -> list[Term]:
        """Return the regression terms, less those that later ones have made needless. The least useful go first."""
        columns = self._columns([(), *terms]).astype(float)
        inverse = np.linalg.pinv(columns @ columns.T, 1e-13, hermitian=True)
        slopes = inverse @ (columns @ self._targets.T)
        unexplained = ((self._targets - slopes.T @ columns) ** 2).mean(axis=1).sum()
        least_loss = max(_NEGLIGIBLE * len(self._rows), _SIGNIFICANT / 2 * unexplained / len(self._targets))
        kept = list(range(1, len(columns)))
        while kept:
            losses = (slopes[kept] ** 2).sum(axis=1) / np.diag(inverse)[kept]
            if losses.min() >= least_loss:
                break
            dropped = kept.pop(int(losses.argmin()))
            weights = inverse[:, dropped] / inverse[dropped, dropped]
            slopes = slopes - np.outer(weights, slopes[dropped])
            inverse = inverse - np.outer(weights, inverse[dropped])
        return [terms[position - 1] for position in kept]


def _orthonormal(columns: Columns) -> Columns:
    """Return orthonormal directions (direction, draw) that span the values (term, draw) of some regression terms."""
    wide = columns.astype(float)
    wide /= np.maximum(np.linalg.norm(wide, axis=1, keepdims=True), 1e-300)
    sizes, axes = np.linalg.eigh(wide @ wide.T)
    kept = sizes > 1e-8
    return ((axes[:, kept] / np.sqrt(sizes[kept])).T @ wide).astype(np.float32)


def _forward(
    candidates: Columns, spanned: Columns, residuals: Columns, most: int
) -> tuple[dict[int, float], Columns, Columns]:
    """Choose up to `most` of the candidate terms (term, draw), best first, to explain the residuals (target, draw).

    `spanned` (direction, draw) is an orthonormal basis of the terms so far. Return the sum of squares that each chosen
    candidate explains, by its position; the directions that they add to that basis; and the new residuals.
    """
    sizes = (candidates**2).sum(axis=1)
    for _ in range(2):  # twice, as float32 leaves a little
        candidates = candidates - (candidates @ spanned.T) @ spanned
    gram, products = (candidates @ candidates.T).astype(float), (candidates @ residuals.T).astype(float)
    mixtures = np.eye(len(candidates))  # of the candidates, that give each one's part that is still new
    is_open = np.ones(len(candidates), bool)
    chosen: dict[int, float] = {}
    directions = []
    while len(chosen) < most:
        new_parts = np.diag(gram)
        is_open &= new_parts > _NEW_PART * sizes
        gains = np.where(is_open, (products**2).sum(axis=1) / np.maximum(new_parts, 1e-300), 0)
        best = int(gains.argmax()) if len(gains) else -1
        least_gain = max(_NEGLIGIBLE * residuals.shape[1], _SIGNIFICANT / 2 * (residuals**2).mean(axis=1).min())
        if best < 0 or gains[best] < least_gain:
            break
        is_open[best] = False
        direction = (mixtures[best] / np.sqrt(new_parts[best])).astype(np.float32) @ candidates
        slopes = residuals @ direction
        # Judge by the scatter of the residuals where the term is large, or a few wild draws would carry it.
        along = slopes @ residuals / np.linalg.norm(slopes)
        if gains[best] < _SIGNIFICANT * max(((direction * along) ** 2).sum(), 0.5 * (along**2).mean()):
            continue
        chosen[best] = float(gains[best])
        directions.append(direction)
        residuals = residuals - slopes[:, None] * direction
        weights = gram[:, best] / new_parts[best]
        products = products - np.outer(weights, products[best])
        mixtures = mixtures - np.outer(weights, mixtures[best])
        gram = gram - np.outer(weights, gram[best])
    return chosen, np.array(directions, np.float32).reshape(-1, residuals.shape[1]), residuals
