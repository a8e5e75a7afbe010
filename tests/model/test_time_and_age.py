"""What depends on both t and tau, against an independent trapezoid rule on fine grids, extrapolated."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from support import error, gamma, one, simple

DAYS, OLDEST, PEOPLE = 30, 60, 1e5
BASE = {
    "time": {"days": DAYS},
    "population": {"size": PEOPLE},
    "initial": {"history": "20 * exp(0.1 * t)"},
    "solver": {"step": 0.25},
}
REMOVAL = {"dist": "exponential", "mean": 3}


def trapezoid(beta, per_day):
    """Yields each day's time, ages, S, and the infections j(t - tau). The past is BASE's, and removal is REMOVAL."""
    h, ages = 1 / per_day, np.arange(OLDEST * per_day + 1) / per_day
    weights = h * np.exp(-ages / 3) * np.r_[0.5, np.ones(len(ages) - 1)]
    j = 20 * np.exp(-0.1 * ages)
    susceptible = PEOPLE - 20 / (0.1 + 1 / 3)
    force = weights @ (beta(0, ages) * j) / PEOPLE
    yield 0, ages, susceptible, j
    j = np.r_[(j[0] + susceptible * force) / 2, j[1:]]  # j jumps at 0, and the rule needs the middle of a jump
    for n in range(1, DAYS * per_day + 1):
        j = np.r_[j[0], j[:-1]]
        for _ in range(8):
            following = weights @ (beta(n * h, ages) * j) / PEOPLE
            left = susceptible * np.exp(-h * (force + following) / 2)
            j[0] = left * following
        susceptible, force = left, following
        if n % per_day == 0:
            yield n * h, ages, susceptible, j


def extrapolated(beta, measure):
    coarse, fine = (np.array([measure(*state) for state in trapezoid(beta, per_day)]) for per_day in (16, 32))
    return (4 * fine - coarse) / 3


@pytest.mark.parametrize(
    "text, beta",
    [
        ("exp(-(tau - 3 - 0.05 * t)**2 / 4)", lambda t, tau: np.exp(-((tau - 3 - 0.05 * t) ** 2) / 4)),
        ("0.3 - 0.2 * cos(t / 4) * exp(-tau / 4)", lambda t, tau: 0.3 - 0.2 * np.cos(t / 4) * np.exp(-tau / 4)),
    ],
    ids=["does not factor", "sum of products"],
)
def test_beta_of_time_and_age(text, beta):
    run = one(simple(**BASE, disease={"transmissibility": 2, "infectiousness": text, "removal": REMOVAL}))

    def measure(t, ages, susceptible, _):
        return PEOPLE - susceptible, 2 * susceptible / PEOPLE * np.trapezoid(beta(t, ages) * np.exp(-ages / 3), ages)

    exact = extrapolated(lambda t, tau: 2 * beta(t, tau), measure)
    assert error(PEOPLE - run["susceptible"][:, 0], exact[:, 0]) < 2e-5 and exact[-1, 0] > PEOPLE / 10
    assert error(run["r_effective"], exact[:, 1]) < 2e-5


@pytest.mark.parametrize("quasi_static", [False, True])
@pytest.mark.parametrize(
    "text, rate",
    [
        ("0.02 * (1 + t / 20) * tau * exp(-tau / 2)", 0),
        ("0.02 * (1 + t / 20) * tau * exp(-tau * (0.5 + t / 200))", 1 / 200),
    ],
)
def test_the_history_dependent_filter(text, rate, quasi_static):
    def net(t, tau):
        t = np.maximum(t, 0)
        return 0.02 * (1 + t / 20) * tau * np.exp(-tau * (0.5 + rate * t)) - 0.001 * tau**3 * np.exp(-tau / 1.5)

    def measure(t, ages, _, j):
        if quasi_static:
            share = cumulative_trapezoid(net(t, ages), ages, initial=0)
        else:  # along each cohort's own diagonal
            share = (
                np.array(
                    [
                        np.trapezoid(net(t - age + ages[: i + 1], ages[: i + 1]), ages[: i + 1])
                        for i, age in enumerate(ages)
                    ]
                )
                if t % 10 == 0
                else 0
            )
        return np.trapezoid(share * j, ages) + np.ravel(share)[-1] * j[-1] / 0.1

    outcome = {"flow_in": text, "flow_out": "0.001 * tau**3 * exp(-tau / 1.5)", "quasi_static": quasi_static}
    disease = {"transmissibility": 0.6, "infectiousness": 1, "removal": REMOVAL}
    run = one(simple(**BASE, disease=disease, outcomes={"traced": outcome}))
    assert error(run["traced"][::10, 0], extrapolated(lambda t, tau: 0.6, measure)[::10]) < 1e-4


def test_a_factor_on_a_range_of_ages():
    # With a fixed removal and a flat profile, cutting the ages from 3.3 on is removal at 3.3.
    def run(days, **sections):
        disease = {"transmissibility": 0.5, "infectiousness": 1, "removal": {"dist": "fixed", "value": days}}
        return one(simple(**BASE | {"population": {"size": 1e12}}, disease=disease, **sections))

    traced, short = run(8, interventions={"trace": {"tau": [3.3, 99], "factor": 0}}), run(3.3)
    assert error(traced["infections"], short["infections"]) < 1e-5 and float(traced["r_effective"][0]) == pytest.approx(
        1.65
    )


def test_density_and_history_agree_with_the_mode():
    rate, disease = np.log(2) / 5, {"doubling_time": 5, "generation_interval": gamma(5, 4), "removal": {"hazard": 0.25}}
    starts = [
        {"incidence": 50},
        {"infected": 50 / (rate + 0.25)},
        {"history": f"50 * exp({rate} * t)"},
        {"density": f"50 * exp(-{rate + 0.25} * tau)"},
    ]
    first, *others = (one(simple(disease=disease, initial=start))["infected"] for start in starts)
    assert max(error(other, first) for other in others) < 1e-5
