"""A surrogate for the model: a regression of its log expected counts on a fit's numbers, which takes no solve.

It is linear in every number, and quadratic in the widest directions of the posterior. The noise about those counts is
the study's own. It only suggests where to move, so a poor one slows the sampler and does not bias it.
"""

from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np
from scipy import special

from ensemble.fitting.approximation.links import links_of
from ensemble.fitting.likelihood.sites import LOG_LIKELIHOOD, Sites
from ensemble.fitting.likelihood.target import RowStatistics, Solved
from ensemble.model.batch import Array

_WANTED_EXAMPLES = 2400
_MOST_OUTPUTS = 2**25  # of all examples together
_MOST_BENT = 20  # directions that have quadratic terms
_EXAMPLES_PER_TERM = 2.5
_REACH = 5.0  # standard deviations, beyond which a quadratic is no guide
_RIDGE = 1e-3  # in examples: keeps the terms that no example tells apart at 0
_FLOOR = 1e-3  # the share of a count's mean over the examples below which it is taken for nothing
_LARGEST_LOG = 200.0
_ONE = np.ones((1, 1))
_THINNEST = 1e-14  # the least variance of a direction, over that of the widest

WITH_OUTPUTS: RowStatistics = LOG_LIKELIHOOD | {
    "mean": lambda batch, counts, expected, seen: expected,
    "spread": lambda batch, counts, expected, seen: counts.spread(batch),
}


class _Outputs:
    """What is regressed in each site: each row's expected count, and each observation's spread in each region."""

    def __init__(self, sites: Sites) -> None:
        target = sites.target
        rows = sum(map(len, target.seen.values()))
        site_of_row = target.row_regions if sites.is_pooled else np.zeros(rows, int)
        self.is_share = np.zeros(rows, bool)
        spread_rows = {}  # by observation: for each of its rows, or for all at once, the first with the same spread
        for name, counts in target.counts.items():
            self.is_share[target.row_slices[name]] = counts.written.family.has_trials
            if counts.written.family.spread_key:
                _, first, same = np.unique(0 if counts.regions is None else counts.regions, True, True)
                spread_rows[name] = target.row_slices[name].start + (first[same] if len(first) > 1 else first)

        # Columns are those of the means and the spreads of all rows, side by side.
        columns = np.unique(np.concatenate([np.arange(rows), *(rows + first for first in spread_rows.values())]))
        of_sites = [columns[site_of_row[columns % rows] == site] for site in range(sites.count)]
        self.columns = np.zeros((sites.count, max(map(len, of_sites))), int)  # (site, output)
        places = np.zeros(2 * rows, int)  # of each column, among all sites' outputs end to end
        for site, own in enumerate(of_sites):
            self.columns[site, : len(own)] = own
            places[own] = site * self.columns.shape[1] + np.arange(len(own))
        self.is_share = np.r_[self.is_share, np.zeros(rows, bool)][self.columns]
        self.mean_places = {name: places[positions] for name, positions in target.row_slices.items()}
        self.spread_places = {name: places[rows + first] for name, first in spread_rows.items()}


_outputs_of = lru_cache(maxsize=64)(_Outputs)


def wanted_examples(sites: Sites) -> int:
    """Return how many examples a surrogate should be fitted to, which is fewer where the data are very many."""
    return min(_WANTED_EXAMPLES, _MOST_OUTPUTS // _outputs_of(sites).columns.size + 1)


@dataclass(frozen=True)
class Examples:
    """Solved points, to which a surrogate can be fitted."""

    deviates: Array  # (example, site, number)
    outputs: Array  # (example, site, output)
    is_near: Array  # (example, site): whether it is near enough to the posterior to learn from

    @classmethod
    def of(cls, sites: Sites, deviates: Array, solved: Solved, is_near: Array) -> "Examples":
        """Return the examples at deviates that were solved for the statistics `WITH_OUTPUTS`."""
        both = np.concatenate([solved.arrays["mean"], solved.arrays["spread"]], axis=1, dtype=np.float32)
        outputs = both[:, _outputs_of(sites).columns]
        return cls(deviates, outputs, is_near & np.isfinite(outputs).all(axis=2))

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Surrogate:
    """For each site, the logarithms of its outputs, or the logits of shares, as quadratics in its linked numbers."""

    centre: Array  # (site, number): the mean of the examples' linked numbers
    whitening: Array  # (site, direction, number): gives each direction a variance of 1, from the widest
    bent: int  # directions that have quadratic terms
    intercepts: Array  # (site, output)
    coefficients: Array  # (site, term, output)

    def log_likelihood(self, sites: Sites, centred: Array) -> Array:
        """Return the log-likelihood (walker, site) that it expects at centred points (walker, site, number)."""
        outputs = _outputs_of(sites)
        terms = _terms(self.whitening @ (links_of(sites).applied(centred) - self.centre).transpose(1, 2, 0), self.bent)
        logs = np.add((terms.mT @ self.coefficients).swapaxes(0, 1), self.intercepts, order="C")
        values = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG, out=logs), out=logs).reshape(len(centred), -1)
        rows = []
        for name, counts in sites.target.counts.items():
            means = values.take(outputs.mean_places[name], axis=1)
            if counts.written.family.has_trials:
                means /= 1 + means
            spread = values.take(outputs.spread_places[name], axis=1) if name in outputs.spread_places else _ONE
            rows.append(counts.log_likelihood(means, spread, sites.target.seen[name]))
        return sites.summed(np.concatenate(rows, axis=1))


def _terms(white: Array, bent: int) -> Array:
    """Return the regression's terms (site, term, point): each direction, and the products of the first `bent`."""
    sites, size, count = white.shape
    terms = np.empty((sites, size + bent * (bent + 1) // 2, count), np.float32)
    terms[:, :size] = white
    wide, start = terms[:, :bent].clip(-_REACH, _REACH), size
    for direction in range(bent):
        np.multiply(wide[:, : direction + 1], wide[:, direction, None], out=terms[:, start : start + direction + 1])
        start += direction + 1
    return terms


def _whitening(linked: Array, deviates: Array, blocks: list[Array]) -> Array:
    """Return the matrix (direction, number) that makes one site's linked numbers (example, number) standard.

    Each block of numbers has its own directions. They are in order of how much of the priors' width they keep.
    """
    sds = linked.std(axis=0)
    scales = np.divide(deviates.std(axis=0), sds, out=np.zeros_like(sds), where=sds > 1e-9 * abs(linked).max(axis=0))
    scaled = (linked - linked.mean(axis=0)) * scales
    directions = []
    for block in blocks:
        variances, vectors = np.linalg.eigh(scaled[:, block].T @ scaled[:, block] / len(scaled))
        is_varied = variances > _THINNEST * variances.max(initial=0)
        of_block = np.zeros((len(block), len(scales)))
        of_block[:, block] = (vectors / np.sqrt(np.where(is_varied, variances, np.inf))).T[::-1]
        directions.append(of_block)
    return np.concatenate(directions) * scales


def _logs(outputs: Array, is_share: Array) -> Array:
    """Return the logarithms of one site's outputs (example, output), or the logits of those that are shares."""
    logs = np.log(np.maximum(outputs, _FLOOR * outputs.mean(axis=0)), dtype=float)
    logs[:, is_share] = special.logit(np.exp(logs[:, is_share]).clip(max=1 - 1e-9))
    return logs.clip(-_LARGEST_LOG, _LARGEST_LOG)


def surrogate_from(sites: Sites, examples: Examples) -> Surrogate | None:
    """Fit a surrogate to the examples by least squares, or return None if some site has too few."""
    spare_terms = examples.is_near.sum(axis=0).min() / _EXAMPLES_PER_TERM - sites.size
    if spare_terms < 1:
        return None
    is_hyperparameter = np.zeros(sites.size, bool)
    is_hyperparameter[sites.shared_hyperparameters] = is_hyperparameter[sites.local_hyperparameters] = True
    blocks = [np.flatnonzero(~is_hyperparameter), np.flatnonzero(is_hyperparameter)]
    bent = min(_MOST_BENT, len(blocks[0]), int(np.sqrt(2 * spare_terms + 0.25) - 0.5))
    all_linked = links_of(sites).applied(sites.centred_from(examples.deviates))
    of_sites = []
    for site, is_near in enumerate(examples.is_near.T):
        linked = all_linked[is_near, site]
        centre, whitening = linked.mean(axis=0), _whitening(linked, examples.deviates[is_near, site], blocks)
        terms = _terms((whitening @ (linked - centre).T)[None], bent)[0].astype(float)
        logs = _logs(examples.outputs[is_near, site], _outputs_of(sites).is_share[site])
        mean_terms, mean_logs = terms.mean(axis=1), logs.mean(axis=0)
        terms -= mean_terms[:, None]
        coefficients = np.linalg.solve(terms @ terms.T + _RIDGE * np.eye(len(terms)), terms @ (logs - mean_logs))
        of_sites.append((centre, whitening, mean_logs - mean_terms @ coefficients, coefficients.astype(np.float32)))
    centres, whitenings, intercepts, coefficients = map(np.array, zip(*of_sites, strict=True))
    return Surrogate(centres, whitenings, bent, intercepts, coefficients)
