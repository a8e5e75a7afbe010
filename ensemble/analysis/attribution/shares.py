"""Shares of the variance, for parameters that may be correlated. docs/decisions.md gives the method.

What a subset of factors explains is found by regression on those terms that it alone makes up. So no draw is ever
combined with another, and all stay on a posterior's ridge.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from ensemble.analysis.attribution.terms import DRAWS_PER_TERM, Basis, Search, Term, targets_of
from ensemble.analysis.attribution.variables import Variables
from ensemble.analysis.slabs import Array, Mask, Positions
from ensemble.analysis.statistics.estimators import CONSTANT_WITHIN

PARTS = 20  # into which the draws are dealt, for the jackknife
_UNSEEN_PARTS = 4  # which neither choose the terms nor fit them, when the unexplained share is measured
T_975 = float(stats.t.ppf(0.975, PARTS - 1))
_MOST_TERMS, _TERMS_ALONE, _TERMS_OF_SUBSET = 200, 16, 24
_MOST_LEFT_OUT = 12  # factors, each of which is left out in turn to find the terms by which others stand in for it
_TIED = 0.15  # the rank correlation from which one factor may stand in for another
_ORDERS, _ORDERS_FOR_ONE_OUTPUT, _JACKKNIFE_ORDERS = 256, 1024, 16
_ROWS_AT_ONCE = 8192
_RIDGE = 1e-9


def dealt(draws: int) -> list[Positions]:
    """Deal so many draws into `PARTS` parts at random, and return the positions of those in each part."""
    order = np.random.default_rng(0).permutation(draws)
    return [order[part::PARTS] for part in range(PARTS)]


def jackknife_error(without_each_part: list[Array] | list[float]) -> Array:
    """Return an estimate's standard error, from its values with each of the `PARTS` of the draws left out in turn."""
    return np.sqrt((PARTS - 1) * np.var(without_each_part, axis=0))


@dataclass(frozen=True)
class Sums:
    """The sums over some draws from which any regression on the terms follows. The first term is the constant."""

    gram: Array  # (term, term)
    products: Array  # (term, output)
    squares: Array  # (output)

    @classmethod
    def over(cls, basis: Basis, terms: list[Term], outputs: Array, rows: Positions) -> "Sums":
        """Return the sums over the draws `rows`, for regressing outputs (output, draw) on a constant and the terms."""
        total = cls(np.zeros((1, 1)), np.zeros((1, 1)), np.zeros(1))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE]
            columns, values = basis.columns(terms, some).astype(float), outputs[:, some]
            total += cls(columns @ columns.T, columns @ values.T, (values**2).sum(axis=1))
        return total

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.gram + other.gram, self.products + other.products, self.squares + other.squares)

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(self.gram - other.gram, self.products - other.products, self.squares - other.squares)

    def _factored(self, terms: Positions) -> Array:
        """Return the Cholesky factor of the Gram matrix of the terms at some positions, with a slight ridge."""
        gram = self.gram[np.ix_(terms, terms)]
        gram[np.diag_indices(len(terms))] += _RIDGE * np.maximum(np.diag(gram), self.gram[0, 0])
        return linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    def slopes(self) -> Array:
        """Return the coefficients (term, output) of the regression of each output on all the terms."""
        return linalg.cho_solve((self._factored(np.arange(len(self.gram))), True), self.products)

    def explained(self, terms: Positions) -> Array:
        """Return (term, output): the adjusted R squared of the first of these terms, of the first two, and so on."""
        count = self.gram[0, 0]
        parts = linalg.solve_triangular(self._factored(terms), self.products[terms], lower=True, check_finite=False)
        left = self.squares - np.cumsum(parts**2, axis=0)
        variances = left / (count - 1 - np.arange(len(terms)))[:, None]
        return 1 - variances / variances[0]


def _tied_factors(search: Search) -> list[int]:
    """Return the factors whose ranks, plain or folded, correlate with another factor's, the most closely tied first."""
    variables = search.basis.variables
    if not variables:
        return []
    ranks = np.array([variable.ranks[:_ROWS_AT_ONCE] for variable in variables]) - 0.5
    curves = np.concatenate([ranks, abs(ranks)])
    factors = np.tile([variable.factor for variable in variables], 2)
    ties = np.nan_to_num(abs(np.corrcoef(curves))) * (factors[:, None] != factors)
    strongest = {int(factor): ties[factors == factor].max() for factor in np.unique(factors)}
    least = max(_TIED, 5 / math.sqrt(ranks.shape[1]))
    return sorted((factor for factor, tie in strongest.items() if tie > least), key=lambda factor: -strongest[factor])


def _terms(search: Search, factors: int, most: int) -> tuple[list[Term], int]:
    """Return regression terms for so many factors together, followed by more for subsets, and the number of the former.

    There are at most `most` of the former, and twice that in all. The latter let tied factors replace each other.
    """
    everything = set(range(factors))
    terms = search.terms_of(everything, min(most, _MOST_TERMS))
    joint_terms = len(terms)
    tied = _tied_factors(search)
    subsets = [({factor}, _TERMS_ALONE) for factor in tied]
    acting = set().union(*map(search.basis.factors_in, terms))
    tied_and_acting = [factor for factor in tied if factor in acting][:_MOST_LEFT_OUT]
    subsets += [(everything - {factor}, _TERMS_OF_SUBSET) for factor in tied_and_acting]
    if len(tied_and_acting) > 2:
        halves = np.random.default_rng(0).random((_MOST_LEFT_OUT // 2, factors)) < 0.5
        subsets += [(everything - set(np.flatnonzero(half)).intersection(tied), _TERMS_OF_SUBSET) for half in halves]
    subsets += [({factor}, _TERMS_ALONE) for factor in sorted(acting - set(tied))]
    for subset, room in subsets:
        terms += search.terms_of(subset, min(room, 2 * most - len(terms)), terms)
    return terms, joint_terms


def _orders(count: int, most: int) -> Positions:
    """Return (order, factor): the place of each of `count` factors in every order, or in `most` evenly spread orders.

    Each order is followed by its reverse.
    """
    if math.factorial(count) <= most:
        firsts = np.array(
            [order for order in itertools.permutations(range(count)) if order[:2] == tuple(sorted(order[:2]))]
        )
        firsts = np.random.default_rng(0).permutation(firsts).reshape(len(firsts), count).astype(np.intp)
    else:
        firsts = stats.qmc.Sobol(count, seed=0).random(most // 2).argsort(axis=1).argsort(axis=1)
    return np.stack([firsts, count - 1 - firsts], axis=1).reshape(2 * len(firsts), count)


def _gains(sums: Sums, involves: Mask, orders: Positions) -> Array:
    """Return (order, factor, output): the R squared that each factor adds to those before it in each order.

    `involves` (term, factor) says which factors each regression term has. `orders` (order, factor) has their places.
    """
    gains = []
    for places in orders:
        ready = np.where(involves, places, -1).max(axis=1, initial=-1)  # the place from which each term can be used
        terms = np.argsort(ready, kind="stable")
        by_place = sums.explained(terms)[np.searchsorted(ready[terms], np.arange(-1, len(places)), "right") - 1]
        gains.append(np.diff(by_place, axis=0)[places])
    return np.array(gains)


def _alone(sums: Sums, involves: Mask) -> Array:
    """Return the R squared (factor, output) of each factor alone. `involves` (term, factor) has each term's factors."""
    others = involves.sum(axis=1, keepdims=True) - involves
    alone = [sums.explained(np.flatnonzero(column == 0))[-1] for column in others.T]
    return np.reshape(alone, (involves.shape[1], len(sums.squares)))


def _unexplained(
    parts: list[Sums], joint_terms: int, basis: Basis, terms: list[Term], outputs: Array, unseen: Positions
) -> Array:
    """Return (output, 3): the share of variance that a regression misses in `unseen` draws, and its 95% interval.

    The regression is of centred outputs (output, draw) on the first `joint_terms` terms. It is fitted to the sums of
    the `parts` of the draws, less the first `_UNSEEN_PARTS`, which hold the unseen ones.
    """
    seen = sum(parts[_UNSEEN_PARTS + 1 :], parts[_UNSEEN_PARTS])
    kept = slice(1 + joint_terms)
    slopes = Sums(seen.gram[kept, kept], seen.products[kept], seen.squares).slopes()
    pieces = np.array_split(unseen, -(-len(unseen) // _ROWS_AT_ONCE))
    misses = np.concatenate(
        [outputs[:, some] - slopes.T @ basis.columns(terms[:joint_terms], some) for some in pieces], 1
    )
    misses, squares = misses**2, outputs[:, unseen] ** 2
    total = np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)
    share = misses.mean(axis=1, keepdims=True) / total
    error = (misses - share * squares).std(axis=1, keepdims=True) / total / math.sqrt(len(unseen))
    return np.clip(share + 1.96 * error * [0, -1, 1], 0, 1)


def shares(outputs: Array, variables: Variables) -> Array:
    """Return (output, factor + 1, 2, 3): each factor's share of the variance of outputs (output, draw).

    The third axis is `alone` and `shapley`, and the last is the value and the ends of its 95% interval. After the
    factors comes the unexplained share, under `shapley`. A constant output gives NaN.
    """
    estimates = np.full((len(outputs), variables.factors + 1, 2, 3), np.nan)
    varies = np.ptp(outputs, axis=1) > CONSTANT_WITHIN * abs(outputs).max(axis=1)
    if varies.any():
        scaled = outputs[varies] - outputs[varies].mean(axis=1, keepdims=True)
        estimates[varies] = _shares(scaled / scaled.std(axis=1, keepdims=True), variables)
    return estimates


def _shares(outputs: Array, variables: Variables) -> Array:
    """Return the estimates (output, factor + 1, 2, 3) of `shares`, for standardised outputs (output, draw)."""
    rows = dealt(outputs.shape[1])
    seen = np.random.default_rng(1).permutation(np.concatenate(rows[_UNSEEN_PARTS:]))
    targets = targets_of(outputs)
    search = Search(variables.for_targets(targets), targets, seen)
    terms, joint_terms = _terms(search, variables.factors, len(seen) // DRAWS_PER_TERM)
    acting = sorted(set().union(*map(search.basis.factors_in, terms)))
    involves = np.array([[factor in search.basis.factors_in(term) for factor in acting] for term in [(), *terms]], bool)

    parts = [Sums.over(search.basis, terms, outputs, part) for part in rows]
    whole = sum(parts[1:], parts[0])
    without_each = [whole - part for part in parts]
    unexplained = _unexplained(parts, joint_terms, search.basis, terms, outputs, np.concatenate(rows[:_UNSEEN_PARTS]))

    orders = _orders(len(acting), _ORDERS if len(outputs) > 1 else _ORDERS_FOR_ONE_OUTPUT)
    gains = _gains(whole, involves, orders)
    shapley = np.maximum(gains.mean(axis=0), 0)
    error = jackknife_error([_gains(sums, involves, orders[:_JACKKNIFE_ORDERS]).mean(0) for sums in without_each])
    if math.factorial(len(acting)) > len(orders):
        error = np.hypot(error, (gains[::2] + gains[1::2]).std(axis=0) / math.sqrt(2 * len(orders)))
    total = shapley.sum(axis=0)
    unexplained[total == 0] = 1
    rescaled = shapley * (1 - unexplained[:, 0]) / np.maximum(total, 1e-300)  # so that all sum to 1
    error = np.hypot(error, (rescaled - shapley) / T_975)
    alone = _alone(whole, involves)
    alone_error = jackknife_error([_alone(sums, involves) for sums in without_each])

    estimates = np.zeros((len(outputs), variables.factors + 1, 2, 3))
    of_alone, of_shapley = estimates[:, :, 0], estimates[:, :, 1]  # views, whose last axis is value, low and high
    of_alone[..., 2] = search.least_seen  # so much may lie unseen, in a factor with no term too
    of_shapley[..., 2] = search.least_seen * unexplained[:, 2:]
    for of_index, value, margin in ((of_alone, alone, alone_error), (of_shapley, rescaled, error)):
        ends = value.T[..., None] + T_975 * margin.T[..., None] * [0, -1, 1]
        ends[..., 2] += value.T * unexplained[:, :1]  # part of what the terms miss may be the factor's
        of_index[:, acting] = np.maximum(np.clip(ends, 0, 1), of_index[:, acting])
    of_alone[:, -1], of_shapley[:, -1] = np.nan, unexplained
    return estimates
