"""Fits that would fool a surrogate, whose true posteriors are known by quadrature. Each is a kind, as in posteriors.py.

In each, the reported share is a product of many factors. They make the fit as large as those that lean on a surrogate
most, and together they are one lognormal number, which is easy to integrate out.
"""

import numpy as np
from inputs import gamma, uniform
from posteriors import Truth, infections_in, sections_of, with_counts
from scipy import special, stats

_FACTORS = {f"factor{number}": {"dist": "lognormal", "meanlog": 0, "sdlog": 0.03} for number in range(14)}
_LOG_SHARE_SD = 0.03 * np.sqrt(len(_FACTORS))
_STANDARD = {"dist": "normal", "mean": 0, "sd": 1}


def _flat(low, high, count):
    """Return the middles of equal cells, and the prior mass of each."""
    return low + (high - low) * (np.arange(count) + 0.5) / count, np.ones(count)


def _normal(values, sd=1):
    return values, stats.norm.pdf(values, 0, sd) * np.gradient(values)


def _by_quadrature(sections, counts, axes):
    """Return the study with Poisson counts, and the truth of each parameter, given its grid and its prior masses."""
    values, masses = zip(*axes.values(), strict=True)
    table = {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*values, indexing="ij"), strict=True)}
    means = np.maximum(infections_in(sections, table), 0)
    logs, totals = special.xlogy(counts, means).sum(axis=1), means.sum(axis=1)
    # The share's integral depends on the total alone, and its integrand is narrow about the best share.
    best = np.log(counts.sum() / np.maximum(totals, 1e-300)).clip(-8 * _LOG_SHARE_SD, 8 * _LOG_SHARE_SD)
    log_shares = best[:, None] + np.linspace(-8, 8, 65) * min(counts.sum() ** -0.5, _LOG_SHARE_SD)
    terms = counts.sum() * log_shares - totals[:, None] * np.exp(log_shares) - (log_shares / _LOG_SHARE_SD) ** 2 / 2
    weights = special.softmax(logs + special.logsumexp(terms, axis=1)).reshape([len(axis) for axis in values])
    weights *= np.prod(np.meshgrid(*masses, indexing="ij"), axis=0)
    truths = {
        name: Truth(values[axis], np.moveaxis(weights, axis, 0).reshape(len(values[axis]), -1).sum(axis=1))
        for axis, name in enumerate(axes)
    }
    sections = sections | {"parameters": sections["parameters"] | _FACTORS}
    return with_counts(sections, counts, scale=" * ".join(_FACTORS)), truths


def _simulated(sections, truth, random):
    return random.poisson(np.maximum(infections_in(sections, truth)[0], 0))


def trigger(random, draws):
    """A brake comes on the day after infections pass an uncertain level, so the counts jump as either number moves."""
    brake = {"factor": 0.4, "when": {"series": "infections", "over": 1, "above": "level"}}
    priors = {"r0": uniform(1.6, 1.9), "level": uniform(60, 300)}
    sections = sections_of(32, 4, priors, interventions={"brake": brake})
    counts = _simulated(sections, {"r0": 1.75, "level": 150}, random)
    return _by_quadrature(sections, counts, {"r0": _flat(1.6, 1.9, 300), "level": _flat(60, 300, 300)})


def zero_counts(random, draws):
    """A few people arrive on an uncertain day. Before it every count is expected to be 0, which has no logarithm."""
    priors = {"day": uniform(0, 24), "seed": uniform(0.1, 2)}
    arrival = {"imports": "seed", "start": "day", "end": "day + 3"}
    disease = {"r0": 1.5, "generation_interval": gamma(4, 2)}
    sections = sections_of(36, 2, priors, disease=disease, initial=None, interventions={"arrival": arrival})
    counts = _simulated(sections, {"day": 12, "seed": 0.6}, random)
    return _by_quadrature(sections, counts, {"day": _flat(0, 24, 480), "seed": _flat(0.1, 2, 150)})


def far_mode(random, draws):
    """Two values of a number, far apart, give the same R0. The steeper one has a tenth of the weight."""
    priors = {"x": _STANDARD, "r0": "max(1.5 + 0.2 * (x - 0.5), 1.5 - 0.4 * (x + 1.8))"}
    sections = sections_of(40, 4, priors)
    counts = _simulated(sections, {"x": 0.5}, random)
    return _by_quadrature(sections, counts, {"x": _normal(np.linspace(-3, 2, 20_001))})


def curved_response(random, draws):
    """The data fix R0, which is a wave in one number plus another, so the posterior is a thin ridge that winds."""
    sections = sections_of(28, 4, {"x": _STANDARD, "y": _STANDARD, "r0": "1.5 + 0.1 * (y - sin(2 * x))"})
    counts = _simulated(sections, {"x": 0, "y": 0}, random)
    axes = {"x": _normal(np.linspace(-4.5, 4.5, 301)), "y": _normal(np.linspace(-2.5, 2.5, 301))}
    return _by_quadrature(sections, counts, axes)


def heavy_tail(random, draws):
    """R0 levels off in a number with a wide prior, so its posterior has a narrow peak and very long tails."""
    priors = {"x": _STANDARD | {"sd": 30}, "r0": "1.5 + 0.021 * x / sqrt(1 + x**2)"}
    sections = sections_of(40, 4, priors)
    counts = infections_in(sections, {"x": 0})[0].round()  # with noise, one tail would hold nearly all or nothing
    return _by_quadrature(sections, counts, {"x": _normal(np.sinh(np.linspace(-5.7, 5.7, 4001)), 30)})


TRAPS = [trigger, zero_counts, far_mode, curved_response, heavy_tail]
