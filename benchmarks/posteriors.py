"""Fits whose true posteriors are known, by quadrature or by importance sampling that shares no code with the sampler.

Each kind takes a random generator, simulates data, and returns a study with the truth of some of its parameters.
"""

from typing import NamedTuple

import numpy as np
from inputs import gamma, uniform
from scipy import special, stats

import ensemble


class Truth(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    effective_size: float = np.inf  # infinite for quadrature

    def mass_within(self, low, high):
        order = np.argsort(self.values)
        weights = self.weights[order] / self.weights.sum()
        return np.diff(np.interp([low, high], self.values[order], np.cumsum(weights) - weights / 2)).item()


def sections_of(days, period, parameters, **more):
    return {
        "time": {"days": days},
        "population": {"size": 1e6},
        "parameters": parameters,
        "disease": {"r0": "r0", "generation_interval": gamma(4, 2)},
        "initial": {"incidence": 20},
        "solver": {"step": 1, "tolerance": 0.02},
        "output": {"every": period, "cube": False},
    } | more


def infections_in(sections, table):
    """Return each member's infections in each period."""
    return ensemble.solve(ensemble.Study(**sections), table, series="infections")["infections"].values[0, :, 1:, 0]


def with_counts(sections, counts, **observation):
    """Return the study with counts (period) or (region, period) as its data. NaN is missing."""
    period, counts = sections["output"]["every"], np.asarray(counts, float)
    *region, column = np.nonzero(np.isfinite(counts))
    data = {"x": (period * (column + 1)).tolist(), "y": counts[np.isfinite(counts)].tolist()}
    if region:
        data["region"] = [f"r{number}" for number in region[0]]
    observations = {"cases": {"series": "infections", "period": period, "data": data} | observation}
    return ensemble.Study(**sections, observations=observations)


def _values(priors, scores):
    """Turn standard normal scores (draw, prior) into a table."""
    table = {}
    for (name, prior), level in zip(priors.items(), special.ndtr(scores).T, strict=False):
        low, high = prior["low"], prior["high"]
        table[name] = low + (high - low) * level if prior["dist"] == "uniform" else low * (high / low) ** level
    return table


def _importance_sample(log_likelihood, size, random, draws):
    """Return scores and weights, from a t distribution that is narrowed onto the posterior by degrees."""
    prior = stats.multivariate_normal(np.zeros(size))
    mean, covariance = np.zeros(size), np.eye(size)
    for count in [5000] * 12 + [draws]:
        proposal = stats.multivariate_t(mean, 1.2 * covariance, df=3)
        scores = np.r_[proposal.rvs(count, random), prior.rvs(count // 9, random)].clip(-8, 8)
        log_proposal = np.logaddexp(np.log(0.9) + proposal.logpdf(scores), np.log(0.1) + prior.logpdf(scores))
        logs = np.nan_to_num(log_likelihood(scores), nan=-np.inf) + prior.logpdf(scores) - log_proposal
        softened = (special.softmax(power * logs) for power in np.geomspace(1, 1e-9, 60))
        weights = next(weights for weights in softened if (weights**2).sum() < 1 / 200)
        mean, covariance = weights @ scores, np.cov(scores.T, aweights=weights)
    return scores, special.softmax(logs)


def _truths(table, weights):
    return {name: Truth(values, weights, 1 / (weights**2).sum()) for name, values in table.items()}


def _loguniform(low, high):
    return {"dist": "loguniform", "low": low, "high": high}


def product_ridge(random, draws):
    """The data fix only the product of three uniform shares, to 0.2%."""
    sections = sections_of(60, 5, dict.fromkeys("abc", uniform(0, 1)), population={"size": 1e8})
    sections |= {"disease": sections["disease"] | {"r0": 1.6}, "initial": {"incidence": 2000}}
    infections = infections_in(sections, {"a": 0.5})[0]
    counts = random.poisson(infections * 10 ** random.uniform(-2.5, -1))
    # Given the product p, the logarithms of the shares are uniform on a triangle, whose area goes as log(p)^2.
    product = random.gamma(counts.sum() + 1, 1 / infections.sum(), draws)
    table = dict(zip("abc", product ** random.dirichlet(np.ones(3), draws).T, strict=True))
    return with_counts(sections, counts, scale="a * b * c"), _truths(
        table, special.softmax(2 * np.log(-np.log(product)))
    )


def lockdown(random, draws):
    """Six numbers, with an uncertain day, and a ridge of seeding against reporting that runs into their bounds."""
    priors = {"r0": uniform(1.5, 2.2), "seed": _loguniform(5, 50), "cut": uniform(0.3, 0.7), "day": uniform(15, 35)}
    priors |= {"share": uniform(0.05, 0.3), "k": _loguniform(3, 50)}
    measures = {"lockdown": {"start": "day", "factor": "cut"}}
    sections = sections_of(50, 1, priors, initial={"incidence": "seed"}, interventions=measures)

    def noise(table):
        mean, k = infections_in(sections, table) * table["share"][:, None], table["k"][:, None]
        return stats.nbinom(k, k / (k + mean))

    counts = noise(_values(priors, random.standard_normal((1, 6)))).rvs(random_state=random).ravel()
    scores, weights = _importance_sample(
        lambda z: noise(_values(priors, z)).logpmf(counts).sum(axis=1), 6, random, draws
    )
    study = with_counts(sections, counts, scale="share", noise="negative_binomial", dispersion="k")
    return study, _truths(_values(priors, scores), weights)


def light_mode(random, draws):
    """One count may be before the peak or after it, and seven more numbers hide the gap between the two."""
    priors = {"r0": _loguniform(1.2, random.uniform(2.55, 2.7)), "seed": uniform(14, 26), "share": uniform(0.08, 0.12)}
    priors |= {f"x{i}": uniform(0.97, 1.03) for i in range(6)}
    sections = sections_of(45, 1, priors, initial={"incidence": "seed"})
    table = _values(priors, random.standard_normal((4 * draws, len(priors))))
    factors = list(priors)[2:]
    means = infections_in(sections, table)[:, -1] * np.prod([table[name] for name in factors], axis=0)
    study = with_counts(sections, [np.nan] * 44 + [400], scale=" * ".join(factors))
    truths = _truths(table, special.softmax(stats.poisson.logpmf(400, means)))
    return study, {name: truths[name] for name in ("r0", "seed", "share")}


def arrival(random, draws):
    """An uncertain day of arrival trades off against the number who arrive."""
    priors = {"r0": uniform(1.3, 1.9), "day": uniform(0, 15), "seed": uniform(0.2, 8)}
    measures = {"arrival": {"imports": "seed", "start": "day", "end": "day + 3"}}
    sections = sections_of(40, 4, priors, initial=None, interventions=measures)
    counts = random.poisson(infections_in(sections, _values(priors, random.standard_normal((1, 3))))[0])

    def log_likelihood(scores):
        return stats.poisson.logpmf(counts, infections_in(sections, _values(priors, scores))).sum(axis=1)

    scores, weights = _importance_sample(log_likelihood, 3, random, draws)
    return with_counts(sections, counts), _truths(_values(priors, scores), weights)


def walk(random, draws):
    """A weekly walk with an uncertain sd, which the data leave open down to the neck of its funnel."""
    knots, priors = 8, {"r0": uniform(1.1, 1.5), "volatility": uniform(0, 0.15), "k": _loguniform(10, 100)}
    sections = sections_of(7 * knots, 2, priors | {"drift": {"dist": "walk", "every": 7, "sd": "volatility"}})
    sections["disease"]["modulation"] = "exp(drift)"

    def table_of(scores):
        table = _values(priors, scores)
        levels = table["volatility"] * scores[:, 3:].cumsum(axis=1).T
        return table | {f"drift[{knot + 1}]": level for knot, level in enumerate(levels)}

    def noise(table):
        k = table["k"][:, None]
        return stats.nbinom(k, k / (k + 0.1 * infections_in(sections, table)))

    counts = noise(table_of(random.standard_normal((1, 3 + knots)))).rvs(random_state=random).ravel()
    scores, weights = _importance_sample(
        lambda z: noise(table_of(z)).logpmf(counts).sum(axis=1), 3 + knots, random, 3 * draws
    )
    study = with_counts(sections, counts, scale=0.1, noise="negative_binomial", dispersion="k")
    return study, _truths(table_of(scores), weights)


def surveys(random, draws):
    """Weekly PCR tests of 3,000 people, and wastewater whose shedding lasts for an uncertain time."""
    priors = {"r0": uniform(1.3, 1.7), "seed": _loguniform(50, 300), "cut": uniform(0.5, 0.9)}
    priors |= {"lasts": uniform(2, 6), "shed": _loguniform(0.3, 3)}
    outcomes = {
        "pcr": {"signal": {"points": [[1, 0], [4, 0.8], [10, 0.45], [25, 0]]}},
        "sewage": {"signal": "shed * tau * exp(-tau / lasts) / lasts**2"},
    }
    measures = {"lockdown": {"start": 35, "factor": "cut"}}
    sections = sections_of(70, 7, priors, initial={"incidence": "seed"}, interventions=measures, outcomes=outcomes)

    def noises(table):
        solved = ensemble.solve(ensemble.Study(**sections), table, series=list(outcomes))
        positive, shed = (solved[name].values[0, :, 1:, 0] for name in outcomes)
        return stats.binom(3000, positive / 1e6), stats.lognorm(0.2, scale=shed)

    def log_likelihood(scores):
        of_tests, of_samples = noises(_values(priors, scores))
        return (of_tests.logpmf(positives) + of_samples.logpdf(samples)).sum(axis=1)

    truth = _values(priors, random.standard_normal((1, len(priors))))
    positives, samples = (noise.rvs(random_state=random).ravel() for noise in noises(truth))
    days = list(range(7, 71, 7))
    observations = {
        "survey": {"series": "pcr", "noise": "binomial", "trials": 3000, "data": {"x": days, "y": positives}},
        "samples": {"series": "sewage", "noise": "lognormal", "sd": 0.2, "data": {"x": days, "y": samples}},
    }
    scores, weights = _importance_sample(log_likelihood, len(priors), random, draws)
    return ensemble.Study(**sections, observations=observations), _truths(_values(priors, scores), weights)


def _hierarchy(random, regions, spread, shares):
    """Each region's R0 is normal about a shared mean. The reported share is one of `shares`, or uniform over them."""
    sections = sections_of(42, 7, {"r0": uniform(0, 3)})
    r0 = np.linspace(0.5, 2.5, 2001)
    infections = infections_in(sections, {"r0": r0})
    counts = random.poisson(np.median(shares) * infections_in(sections, {"r0": random.normal(1.4, spread, regions)}))
    logs = np.log(shares)[:, None, None] * counts.sum(axis=1) + np.log(infections) @ counts.T
    logs -= shares[:, None, None] * infections.sum(axis=1)[:, None]
    likelihood = np.exp(logs - logs.max(axis=(0, 1)))  # (share, r0, region)
    centres, spreads = 1.4 + np.sinh(np.linspace(-3, 3, 241)) * 0.06, np.linspace(0.02, 0.9, 160) ** 2
    log_posterior = []
    for sd in spreads:
        kernel = np.diff(special.ndtr((np.r_[r0 - 0.0005, 2.5005] - centres[:, None]) / sd))
        log_posterior.append(np.log(kernel @ likelihood + 1e-300).sum(axis=2) - sd / 0.1)
    weights = special.softmax(np.array(log_posterior) + stats.norm.logpdf(centres, 1.5, 0.2))
    weights *= np.gradient(spreads)[:, None, None] * np.gradient(centres)
    truths = {"spread": Truth(spreads, weights.sum(axis=(1, 2))), "centre": Truth(centres, weights.sum(axis=(0, 1)))}
    sections["population"] = {"size": {"regions": {f"r{number}": 1e6 for number in range(regions)}}}
    sections["parameters"] = {
        "centre": {"dist": "normal", "mean": 1.5, "sd": 0.2},
        "spread": {"dist": "exponential", "mean": 0.1},
        "r0": {"dist": "normal", "mean": "centre", "sd": "spread", "each": "region"},
        "share": uniform(shares[0], shares[-1]) if len(shares) > 1 else shares[0],
    }
    if len(shares) > 1:
        truths["share"] = Truth(shares, weights.sum(axis=(0, 2)))
    return with_counts(sections, counts, scale="share"), truths


def funnel(random, draws):
    """Five regions are each known well, and their spread has a long tail."""
    return _hierarchy(random, 5, 0.05, np.array([0.1]))


def pooled(random, draws):
    """Thirty regions with few counts share a prior and a reported share. They are fitted site by site."""
    return _hierarchy(random, 30, random.uniform(0.01, 0.08), np.linspace(0.003, 0.007, 121))


KINDS = [product_ridge, lockdown, light_mode, arrival, walk, funnel, pooled, surveys]
LEVELS = 0.9, 0.98


def coverage(kind, seed, draws=200_000, method="exact"):
    """Fit one simulated data set. Returns the fit, and rows of (level, true mass in that interval, its error)."""
    study, truths = kind(np.random.default_rng(seed), draws)
    fit = ensemble.fit(study.update({"fit.seed": seed, "fit.method": method}))
    sizes = ensemble.summary(fit).drop_duplicates("parameter").set_index("parameter")["ess_tail"].clip(upper=2000)
    rows = []
    for label, truth in truths.items():
        name, _, knot = label.rstrip("]").partition("[")
        values = fit["posterior"][name].values[..., int(knot) - 1] if knot else fit["posterior"][name].values
        for level in LEVELS:
            mass = truth.mass_within(*np.quantile(values, [(1 - level) / 2, (1 + level) / 2]))
            rows.append((level, mass, np.sqrt(level * (1 - level) * (1 / sizes[label] + 1 / truth.effective_size))))
    return fit, np.array(rows)
