"""The solver on one core: the history sum against the core's peak, the two model sizes, and growth with the days."""

import numba
import numpy as np
from harness import best, shared, show

import ensemble
from ensemble.cli import process
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate
from ensemble.study import names
from kernels import history
from kernels.vectors.lanes import WIDTH
from kernels.vectors.packed import zeros


@numba.njit
def multiply_adds(x, turns):
    a, b, c, d, e, f, g, h, i, j, m = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10]
    for _ in range(turns):
        a, b, c, d, e = a * m + m, b * m + m, c * m + m, d * m + m, e * m + m
        f, g, h, i, j = f * m + m, g * m + m, h * m + m, i * m + m, j * m + m
    x[0] = a + b + c + d + e + f + g + h + i + j


@numba.njit
def history_sums(weights, cohorts, out, steps):
    """What the solver does for each step and group: the distant lags four steps at a time, and the near ones."""
    lags = weights.shape[2]
    for b in range(cohorts.shape[0]):
        for n in range(steps):
            for g in range(cohorts.shape[1]):
                w, j, far = weights[b, 0], cohorts[b, g], out[b, g]
                if n % history.AHEAD == 0:
                    history.distant_lags(w, lags, j, lags + n, far)
                i = n % history.AHEAD
                far[i, 0], far[i, 1] = history.convolve(w, 1, history.AHEAD, j, lags + n, far[i, 0], far[i, 1])


def seconds_per_member(study, members):
    spec, sampler = study._spec, study._sampler
    grid, values = grid_for(spec, pilot_of(study).plan), sampler.complete(sampler.draws(0, members), "baseline")
    return (
        best(lambda: simulate(grid, "baseline", values, members, names.kept_series(spec), dtype="float32"), 3) / members
    )


def secir(simple):
    """Eight stages and 16 groups, with all nine stay times uncertain and every probability by age."""
    stages, priors = ensemble.Study.load(shared("cases/secir-lognormal/study.toml")).to_dict()["stages"], {}
    for source, stage in stages.items():
        for target, way in stage["to"].items():
            mean, way["after"]["mean"] = way["after"]["mean"], f"{source}_{target}"
            priors[f"{source}_{target}"] = {"dist": "uniform", "low": 0.8 * mean, "high": 1.2 * mean}
            if "probability" in way:
                way["probability"] = way["probability"] * np.linspace(0.5, 1.2, 16)
    return simple.replace(stages=stages, disease={"r0": "r0"}, parameters=simple.to_dict()["parameters"] | priors)


process.configure()
registers = zeros(11 * WIDTH)
registers.array[:] = 0.5
peak = 10 * WIDTH * 10**7 / best(lambda: multiply_adds(registers, 10**7))
members, groups, lags, steps = 128, 16, 33, 365
weights, cohorts, out = (
    zeros(members, 1, lags, 3),
    zeros(members, groups, lags + steps, 2),
    zeros(members, groups, 4, 2),
)
weights.array[:], cohorts.array[:] = 0.1, 1.0
rate = 4 * members * groups * (lags - 1) * steps / best(lambda: history_sums(weights, cohorts, out, steps))
show("history sum, share of the multiply-add peak", f"{rate / peak:.0%} of {peak / 1e9:.1f} G a second", "50%")

simple = ensemble.Study.load(shared("studies/uk-sobol.toml")).replace(design={"members": 1024})
year = seconds_per_member(simple, 1024)
show("simple model, members per second per core", f"{1 / year:,.0f}")
show(
    "ten times the days",
    f"{seconds_per_member(simple.replace(time={'days': 3650}), 256) / year:.1f} times the time",
    "11",
)
show("SECIR, metrics only, members per second per core", f"{1 / seconds_per_member(secir(simple), 256):,.0f}", "500")
every = secir(simple).replace(output={"cube": False})
show("SECIR, all 21 series by age", f"{1 / seconds_per_member(every, 256):,.0f}")
