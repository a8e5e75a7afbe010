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
    """Deal the draws into `PARTS` at random."""
    order = np.random.default_rng(0).permutation(draws)
    return [order[part::PARTS] for part in range(PARTS)]


def jackknife_error(without_each_part: list[Array] | list[float]) -> Array:
    return np.sqrt((PARTS - 1) * np.var(without_each_part, axis=0))


@dataclass(frozen=True)
class Sums:
    """The sums over some draws from which any regression on the terms follows. The first term is the constant."""

    gram: Array  # (term, term)
    products: Array  # (term, output)
    squares: Array  # (output)

    @classmethod
    def over(cls, basis: Basis, terms: list[Term], outputs: Array, rows: Positions) -> "Sums":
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
        gram = self.gram[np.ix_(terms, terms)]
        gram[np.diag_indices(len(terms))] += _RIDGE * np.maximum(np.diag(gram), self.gram[0, 0])
        return linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    def slopes(self) -> Array:
        return linalg.cho_solve((self._factored(np.arange(len(self.gram))), True), self.products)

    def explained(self, terms: Positions) -> Array:
        """Return (term, output): the adjusted R squared of the first term, of the first two, and so on."""
        count = self.gram[0, 0]
        parts = linalg.solve_triangular(self._factored(terms), self.products[terms], lower=True, check_finite=False)
        left = self.squares - np.cumsum(parts**2, axis=0)
        variances = left / (count - 1 - np.arange(len(terms)))[:, None]
        return 1 - variances / variances[0]


def _tied_factors(search: Search) -> list[int]:
    """Return the factors that are most closely tied to others, in any way that their first few curves show."""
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
    """Return the terms for all the factors together and then those for subsets, with the number of the first."""
    everything = set(range(factors))
    terms = search.terms_of(everything, min(most, _MOST_TERMS))
    of_all = len(terms)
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
    return terms, of_all


def _orders(count: int, most: int) -> Positions:
    """Return (order, factor): each factor's turn, in all orders or in evenly spread ones. Each has its reverse next."""
    if math.factorial(count) <= most:
        firsts = np.array(
            [order for order in itertools.permutations(range(count)) if order[:2] == tuple(sorted(order[:2]))]
        )
        firsts = np.random.default_rng(0).permutation(firsts).reshape(len(firsts), count).astype(np.intp)
    else:
        firsts = stats.qmc.Sobol(count, seed=0).random(most // 2).argsort(axis=1).argsort(axis=1)
    return np.stack([firsts, count - 1 - firsts], axis=1).reshape(2 * len(firsts), count)


def _gains(sums: Sums, involves: Mask, orders: Positions) -> Array:
    """Return (order, factor, output): what each factor adds at its turn. `involves` is (term, factor)."""
    gains = []
    for turns in orders:
        ready = np.where(involves, turns, -1).max(axis=1, initial=-1)  # the turn at which each term can be used
        terms = np.argsort(ready, kind="stable")
        by_turn = sums.explained(terms)[np.searchsorted(ready[terms], np.arange(-1, len(turns)), "right") - 1]
        gains.append(np.diff(by_turn, axis=0)[turns])
    return np.array(gains)


def _alone(sums: Sums, involves: Mask) -> Array:
    """Return (factor, output): what each factor explains by itself."""
    others = involves.sum(axis=1, keepdims=True) - involves
    alone = [sums.explained(np.flatnonzero(column == 0))[-1] for column in others.T]
    return np.reshape(alone, (involves.shape[1], len(sums.squares)))


def _unexplained(
    parts: list[Sums], of_all: int, basis: Basis, terms: list[Term], outputs: Array, unseen: Positions
) -> Array:
    """Return (output, 3): the share that the terms miss in draws that they have not seen, with its interval."""
    seen = sum(parts[_UNSEEN_PARTS + 1 :], parts[_UNSEEN_PARTS])
    kept = slice(1 + of_all)
    slopes = Sums(seen.gram[kept, kept], seen.products[kept], seen.squares).slopes()
    pieces = np.array_split(unseen, -(-len(unseen) // _ROWS_AT_ONCE))
    misses = np.concatenate([outputs[:, some] - slopes.T @ basis.columns(terms[:of_all], some) for some in pieces], 1)
    misses, spreads = misses**2, outputs[:, unseen] ** 2
    total = np.maximum(spreads.mean(axis=1, keepdims=True), 1e-300)
    share = misses.mean(axis=1, keepdims=True) / total
    error = (misses - share * spreads).std(axis=1, keepdims=True) / total / math.sqrt(len(unseen))
    return np.clip(share + 1.96 * error * [0, -1, 1], 0, 1)


def shares(outputs: Array, variables: Variables) -> Array:
    """Return (output, factor + 1, 2, 3): `alone` and `shapley`, each with its interval, of outputs (output, draw).

    The last row is the unexplained share, under `shapley`. A constant output gives NaN.
    """
    estimates = np.full((len(outputs), variables.factors + 1, 2, 3), np.nan)
    varies = np.ptp(outputs, axis=1) > CONSTANT_WITHIN * abs(outputs).max(axis=1)
    if varies.any():
        scaled = outputs[varies] - outputs[varies].mean(axis=1, keepdims=True)
        estimates[varies] = _shares(scaled / scaled.std(axis=1, keepdims=True), variables)
    return estimates


def _shares(outputs: Array, variables: Variables) -> Array:
    rows = dealt(outputs.shape[1])
    seen = np.random.default_rng(1).permutation(np.concatenate(rows[_UNSEEN_PARTS:]))
    targets = targets_of(outputs)
    search = Search(variables.for_targets(targets), targets, seen)
    terms, of_all = _terms(search, variables.factors, len(seen) // DRAWS_PER_TERM)
    acting = sorted(set().union(*map(search.basis.factors_in, terms)))
    involves = np.array([[factor in search.basis.factors_in(term) for factor in acting] for term in [(), *terms]], bool)

    parts = [Sums.over(search.basis, terms, outputs, part) for part in rows]
    whole = sum(parts[1:], parts[0])
    without_each = [whole - part for part in parts]
    unexplained = _unexplained(parts, of_all, search.basis, terms, outputs, np.concatenate(rows[:_UNSEEN_PARTS]))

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
    estimates[:, :, 0, 2] = search.least_seen  # so much may lie unseen, in a factor with no term too
    estimates[:, :, 1, 2] = search.least_seen * unexplained[:, 2:]
    for index, (value, margin) in enumerate(((alone, alone_error), (rescaled, error))):
        ends = value.T[..., None] + T_975 * margin.T[..., None] * [0, -1, 1]
        ends[..., 2] += value.T * unexplained[:, :1]  # part of what the terms miss may be the factor's
        estimates[:, acting, index] = np.maximum(np.clip(ends, 0, 1), estimates[:, acting, index])
    estimates[:, -1, 0], estimates[:, -1, 1] = np.nan, unexplained
    return estimates
