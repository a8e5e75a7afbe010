"""Curves, delays and profiles by themselves, against SciPy's distributions and against quadrature."""

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy import integrate, stats
from support import gamma, simple, uniform

from ensemble.model.batch import Batch, MembersFail
from ensemble.model.grid import Grid, Plan
from ensemble.model.patches import patches_for
from ensemble.model.weights import delays
from ensemble.model.weights.curves import Function, from_curve, window
from ensemble.model.weights.mesh import over_steps
from ensemble.status import Status
from ensemble.study.study import definition_of

STEP = 0.5


def batch_of(values=None, **sections):
    """Return a batch of `simple()`, with a member for each of the values of the parameter `m`, or with one."""
    if values is not None:
        sections |= {"parameters": {"m": uniform(1, 9)}, "design": {"members": 2}}
    spec = definition_of(simple(time={"days": 10}, **sections)).spec
    grid = Grid(spec, Plan(STEP), STEP)
    scenario = next(iter(spec.scenarios))
    if values is None:
        return Batch.of(grid, scenario, {}, 1)
    return Batch.of(grid, scenario, {"m": np.array(values, float)}, len(values))


def profile_of(delay, values=None):
    batch = batch_of(values, disease={"r0": 2, "generation_interval": delay})
    with np.errstate(divide="ignore"):  # as in every solve, since a family takes the logarithm of age 0
        return delays.density(batch, batch.spec.disease.generation_interval, "delay", batch.grid.outcome_cut)


def moments_by_quadrature(function, cells, kinks=()):
    """Return (cell, p): the integral over each cell of a function times the cell's Legendre polynomial P_p."""

    def moment(cell, p):
        start, end = cell * STEP, (cell + 1) * STEP
        polynomial = Legendre.basis(p, domain=[start, end])
        inside = [kink for kink in kinks if start < kink < end]
        return integrate.quad(lambda age: function(age) * polynomial(age), start, end, points=inside or None)[0]

    return np.array([[moment(cell, p) for p in range(4)] for cell in range(cells)])


LOGNORMAL = stats.lognorm(np.log(1.16) ** 0.5, scale=5 / 1.16**0.5)
WIDE_LOGNORMAL = stats.lognorm(np.log(3.25) ** 0.5, scale=4 / 3.25**0.5)
RAYLEIGH = stats.weibull_min(2, scale=6)
DELAYS = {
    "exponential": ({"dist": "exponential", "mean": 3}, stats.expon(scale=3)),
    "gamma by shape": (gamma(5, 2.5), stats.gamma(2.5, scale=2)),
    "gamma by sd": ({"dist": "gamma", "mean": 6, "sd": 3}, stats.gamma(4, scale=1.5)),
    "lognormal": ({"dist": "lognormal", "mean": 5, "sd": 2}, LOGNORMAL),
    "wide lognormal": ({"dist": "lognormal", "mean": 4, "sd": 6}, WIDE_LOGNORMAL),
    "weibull": ({"dist": "weibull", "mean": RAYLEIGH.mean(), "sd": RAYLEIGH.std()}, RAYLEIGH),
    "beta": ({"dist": "beta", "max": 12, "mean": 4.8, "sd": 2.4}, stats.beta(2, 3, scale=12)),
    "uniform": ({"dist": "uniform", "low": 1.3, "high": 7.1}, stats.uniform(1.3, 5.8)),
    "points": ({"points": [[1.3, 0], [3.3, 7], [9.3, 0]]}, stats.triang(0.25, 1.3, 8)),
    "expression": ("tau**2 * exp(-tau / 2)", stats.gamma(3, scale=2)),
    "hazard": ({"hazard": "tau / 18"}, RAYLEIGH),
}


@pytest.mark.parametrize("delay, law", DELAYS.values(), ids=DELAYS)
def test_a_delay_has_the_moments_of_its_density_and_all_its_mass(delay, law):
    profile = profile_of(delay)
    exact = moments_by_quadrature(law.pdf, 8, kinks=(1.3, 3.3))
    assert profile.array()[0, 0, :8] == pytest.approx(exact, abs=1e-8)
    assert profile.total == pytest.approx(1, abs=1e-12)


def test_a_tail_is_cut_in_the_first_cell_that_leaves_its_share():
    profile = profile_of(gamma(5, 4))
    survival = stats.gamma(4, scale=1.25).sf
    assert survival(profile.cells * STEP) <= profile.grid.tail < survival((profile.cells - 1) * STEP)


@pytest.mark.parametrize("delay", [gamma("m", 3), "tau * exp(-tau / m)", {"hazard": "1 / m"}])
def test_a_members_profile_does_not_depend_on_its_batch(delay):
    alone = profile_of(delay, [2]).array()[0]
    beside_a_longer = profile_of(delay, [2, 8]).array()[0]
    cells = alone.shape[1]
    assert np.array_equal(beside_a_longer[:, :cells], alone)
    assert not beside_a_longer[:, cells:].any()


def test_only_the_member_with_a_bad_delay_fails():
    with pytest.raises(MembersFail, match=r"delay\.mean: must be above 0, but is -1") as failure:
        profile_of(gamma("m", 3), [2, -1, 4])
    assert failure.value.members.tolist() == [False, True, False]
    assert failure.value.status == Status.BAD_DELAY


def test_survival_convolution_and_product_match_quadrature():
    profile = profile_of(gamma(6, 3))
    law = stats.gamma(3, scale=2)
    assert profile.survival.array()[0, 0, :8] == pytest.approx(moments_by_quadrature(law.sf, 8), abs=1e-7)

    chained = profile.then(profile_of(gamma(4, 2)))
    assert chained.array()[0, 0, :8] == pytest.approx(moments_by_quadrature(stats.gamma(5, scale=2).pdf, 8), abs=1e-7)

    discounted = profile.times(Function(lambda age: np.exp(-0.3 * age)))
    assert discounted.total == pytest.approx((1 + 0.3 * 2) ** -3, rel=1e-7)


@pytest.mark.parametrize(
    "start, end, ramp, expected",
    [
        (2, 6, 0, [0, 1, 1, 1, 1, 0, 0, 0]),
        (2, 6, 2, [0, 0, 0.5, 1, 1, 1, 0.5, 0]),
        (2, 4, 4, [0, 0, 0.25, 0.5, 0.25, 0, 0, 0]),  # it ends before it has faded in
    ],
)
def test_a_window_fades_in_and_out(start, end, ramp, expected):
    function = window(*np.array([[start], [end], [ramp]], float))
    assert function.at(np.arange(1.0, 9)[None])[0].tolist() == expected


def test_a_steps_mean_and_slope_are_exact_wherever_the_kinks_fall():
    grid = batch_of().grid
    function = window(np.array([1.2]), np.array([2.1]), np.array([1.7]))
    moments = moments_by_quadrature(lambda t: function.at(np.array([[t]])).item(), grid.steps, kinks=(1.2, 2.1, 3))
    assert over_steps(function, grid)[0] == pytest.approx(moments[:, :2] * [1, 3] / STEP, abs=1e-12)


def test_points_are_joined_by_lines_and_a_repeated_time_is_a_jump():
    modulation = {"points": [[1, 2], [3, 4], [3, 0], [5, 1]]}
    batch = batch_of(disease={"r0": 2, "generation_interval": gamma(5, 4), "modulation": modulation})
    function = from_curve(batch, batch.spec.disease.modulation, "t", "modulation")
    assert function.at(np.arange(7.0)[None])[0].tolist() == [2, 2, 3, 0, 0.5, 1, 1]


@pytest.mark.parametrize("members, regions, lanes", [(5, 1, 1), (5, 3, 1), (5, 3, 4), (8, 2, 4)])
def test_values_return_from_units_to_their_members_and_regions(members, regions, lanes):
    patches = patches_for(members, regions, lanes)
    table = np.arange(members * regions).reshape(members, regions)
    for values in (table, table[:1], table[:, :1], table[:1, :1]):
        by_unit = patches.by_patch({"m": values})["m"]
        assert np.array_equal(patches.by_region(by_unit), np.broadcast_to(values, table.shape))
