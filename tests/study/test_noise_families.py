"""Each family of noise against SciPy's distribution."""

import numpy as np
import pytest
from scipy import stats

from ensemble.study.values.noise_families import NOISE_FAMILIES, Expected

FAMILIES = NOISE_FAMILIES | {"beta-binomial": NOISE_FAMILIES["binomial"].with_dispersion}
CASES = {  # the mean, the spread and the trials, and the distribution that they make
    "poisson": ((3.5, 1, 1), stats.poisson(3.5)),
    "negative_binomial": ((3.5, 2, 1), stats.nbinom(2, 2 / 5.5)),
    "binomial": ((0.2, 1, 30), stats.binom(30, 0.2)),
    "beta-binomial": ((0.2, 10, 30), stats.betabinom(30, 2, 8)),
    "normal": ((3.5, 2, 1), stats.norm(3.5, 2)),
    "lognormal": ((3.5, 0.05, 1), stats.lognorm(0.05, scale=3.5)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_its_distribution(name):
    family, ((mean, spread, trials), exact) = FAMILIES[name], CASES[name]
    spread, trials = np.full((1, 1), float(spread)), np.full((1, 1), float(trials))

    seen = exact.ppf([0.001, 0.3, 0.5, 0.9, 0.9999])
    expected = Expected(np.full((1, 5), mean), spread, trials)
    log_density = family.log_density(expected, seen)[0] + family.constants(seen, trials[0])
    assert log_density == pytest.approx((exact.logpdf if family.is_measurement else exact.logpmf)(seen), rel=1e-9)
    assert family.variance(expected) * trials**2 == pytest.approx(np.full((1, 5), exact.var()), rel=0.01)

    keys = np.random.default_rng(0).random((1, 100_000))
    drawn = family.draw(Expected(np.full(keys.shape, mean), spread, trials), keys)
    chances = exact.cdf(seen)
    assert np.all(abs((seen >= drawn.T).mean(axis=0) - chances) <= 4 * np.sqrt(chances * (1 - chances) / keys.size))
