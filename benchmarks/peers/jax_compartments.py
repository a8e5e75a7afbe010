"""An ordinary compartment model in JAX, with members innermost and fixed Runge-Kutta steps.

Every switch falls on a whole day, so no step straddles one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from compartments import slopes
from protocol import serve

# Each method's stages, as their weights on the earlier slopes, and then the weights of the whole step.
METHODS = {
    "classical": ([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    "Dormand-Prince": (
        [
            [],
            [1 / 5],
            [3 / 40, 9 / 40],
            [44 / 45, -56 / 15, 32 / 9],
            [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
            [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        ],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ),
}


def prepare(problem, method, steps_per_day, members, stacked):
    """Return a call that solves so many members. Their states are one array if `stacked`, and otherwise apart."""
    stages, final_weights = METHODS[method]
    step = 1 / steps_per_day
    problem = problem | {"mixing": jnp.asarray(problem["mixing"], jnp.float32)}
    gather = jnp.stack if stacked else tuple

    def advanced(state, weights, earlier):
        used = [(step * weight, rates) for weight, rates in zip(weights, earlier, strict=True) if weight]
        for weight, rates in used:
            state = jax.tree.map(lambda value, rate, weight=weight: value + weight * rate, state, rates)
        return state

    def solve(start, speed):
        def take_day(state, settings):
            contact_factor, coverage, coverage_rate = settings
            state = gather([*state[:-1], jnp.zeros_like(speed * state[0])])
            for number in range(steps_per_day):
                earlier = []
                for weights in stages:
                    elapsed = step * (number + sum(weights))
                    dose_rate = coverage_rate / (1 - coverage - coverage_rate * elapsed)
                    stage = advanced(state, weights, earlier)
                    earlier.append(gather(slopes(problem, stage, speed, contact_factor, dose_rate)))
                state = advanced(state, final_weights, earlier)
            return state, state[-1]

        coverage = problem["coverage"]
        by_day = [jnp.asarray(values, jnp.float32) for values in (problem["factor"], coverage[:-1], np.diff(coverage))]
        return jax.lax.scan(take_day, start, by_day)[1]

    start = gather([jnp.asarray(np.repeat(row[:, None], members, axis=1), jnp.float32) for row in problem["start"]])
    speed = jnp.full(members, problem["speed"], jnp.float32)
    compiled = jax.jit(solve)
    return lambda: np.asarray(compiled(start, speed))[..., 0]


def settings(problem):
    for method, steps_per_day in (("classical", 1), ("Dormand-Prince", 1), ("classical", 2)):
        for members in (64, 256):
            for stacked in (False, True):
                note = f"{method}, {members} at once, {'one array' if stacked else 'arrays apart'}, float32"
                yield 1 / steps_per_day, note, members, prepare(problem, method, steps_per_day, members, stacked)


serve(settings)
