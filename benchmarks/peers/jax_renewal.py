"""A discrete renewal model in JAX: `vmap` of `scan`, second order, with its weights prepared outside the timing."""

import jax
import jax.numpy as jnp
import numpy as np
from protocol import serve
from scipy import stats

jax.config.update("jax_enable_x64", True)


def weights(p, step):
    """The generation interval's density at each lag from 1, cut where 1e-6 is left.

    For this smooth density, samples are ten times more accurate than integrals over each step, and lag 0 has none.
    """
    interval = stats.gamma(p["shape"], scale=p["mean"] / p["shape"])
    density = interval.pdf(np.arange(step, interval.isf(1e-6), step))
    return density / density.sum()


def prepare(p, steps_per_day, members, dtype):
    step, mixing = 1 / steps_per_day, jnp.asarray(p["mixing"].T, dtype)
    older = weights(p, step)
    lags = len(older)
    past = np.outer(
        np.exp(p["rate"] * step * np.arange(-lags, 0)) * np.expm1(p["rate"] * step) / p["rate"], p["incidence"]
    )
    factors = jnp.asarray(np.repeat(p["factor"], steps_per_day).reshape(-1, steps_per_day), dtype)

    def member(doubled, ring, susceptible):
        def advance(state, factor):
            ring, susceptible, slot = state
            pressure = jax.lax.dynamic_slice(doubled, (lags - slot,), (lags,)) @ ring
            new = -susceptible * jnp.expm1(-factor * (pressure @ mixing))
            return (ring.at[slot].set(new), susceptible - new, (slot + 1) % lags), new

        def day(state, factors):
            state, new = jax.lax.scan(advance, state, factors)
            return state, new.sum(axis=0)

        return jax.lax.scan(day, (ring, susceptible, 0), factors)[1]

    solve = jax.jit(jax.vmap(member))
    arguments = [
        jnp.asarray(np.stack([array] * members), dtype) for array in (np.tile(older[::-1], 2), past, p["susceptible"])
    ]
    return lambda: np.asarray(solve(*arguments))[0]


def settings(p):
    for steps_per_day in (1, 2, 3, 4, 5, 6, 8):
        for members in (64, 256):
            for dtype in ("float64", "float32"):
                yield (
                    1 / steps_per_day,
                    f"{members} at once, {dtype}",
                    members,
                    prepare(p, steps_per_day, members, dtype),
                )


serve(settings)
