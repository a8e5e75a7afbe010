"""Who meets whom in a step: triggered measures, the contact matrices, and b(t) under a given R(t)."""

from kernels.history import weigh
from kernels.jit import helper, inline
from kernels.lanes import Lanes, Mask, any_lane, at_least, at_most, splat, where
from kernels.linear import product
from kernels.packed import Packed
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron, radius


@helper
def switch(t: Triggers, s: State, fade: Packed, past: int, n: int) -> None:
    """Set each triggered measure at the start of step n, and project its fade on that step."""
    day = n // t.steps_per_day
    for i in range(t.above.shape[0]):
        on = t.on[n - 1, i] if n else splat(0.0)
        for g in range(s.cohorts.shape[0] if n else 0):
            t.accrued[i] += t.accrual[i, g] * s.cohorts[g, past + n - 1, 0]
        if n % t.steps_per_day == 0:
            value = t.offset[i] + t.accrued[i]
            for g in range(s.cohorts.shape[0]):
                value += weigh(t.weights[i, g], s.cohorts[g], past + n, 0, t.weights.shape[2])
                value += t.of_susceptible[i] * t.shield[day, g] * s.escaped[n, g]
            on = where(value > t.above[i], 1.0, where(value < t.below[i], 0.0, on))
        level = where(t.ramp[i] > 0.0, t.level[n, i], on)
        t.on[n, i], t.level[n, i] = on, level
        # The level moves towards `on` at 1 / ramp per step, and gets there after the share `moving` of this step.
        moving = at_most(abs(on - level) * t.ramp[i], 1.0)
        change = where(moving < 1.0, on - level, (2.0 * on - 1.0) / t.ramp[i])
        fade[i, 0] = level + change * (1.0 - 0.5 * moving)
        fade[i, 1] = change * moving * (1.5 - moving)
        if n + 1 < t.level.shape[0]:
            t.level[n + 1, i] = where(moving < 1.0, on, level + change)


@inline
def prepare(p: Problem, t: Triggers, s: State, w: Mixing, n: int) -> bool:
    """Bring `w.matrix` and `w.imports` to step n. Returns whether any matrix changes within the step."""
    terms, channels, measures = w.factors.shape[0], w.factors.shape[1], t.above.shape[0]
    if measures:
        switch(t, s, w.fade, p.past, n)
    w.imports[0], w.imports[1] = p.imports[n, 0], p.imports[n, 1]
    for i in range(measures):
        if t.is_import[i]:
            mean, slope = product(w.fade[i, 0], w.fade[i, 1], t.effect[n, i, 0], t.effect[n, i, 1])
            w.imports[0], w.imports[1] = w.imports[0] + mean, w.imports[1] + slope
    sloped = False
    for j in range(terms):
        changed = False
        for c in range(channels):
            u0, u1 = p.factors[n, j, c, 0], p.factors[n, j, c, 1]
            for i in range(measures):
                if t.applies[i, j, c]:
                    mean, slope = product(w.fade[i, 0], w.fade[i, 1], t.effect[n, i, 0] - 1.0, t.effect[n, i, 1])
                    u0, u1 = product(u0, u1, 1.0 + mean, slope)
            changed |= any_lane((u0 != w.factors[j, c, 0]) | (u1 != w.factors[j, c, 1]))
            sloped |= any_lane(u1 != 0.0)
            w.factors[j, c, 0], w.factors[j, c, 1] = u0, u1
        if changed:
            _combine(p.contacts, p.gain, w.factors[j], w.matrix[j])
    return sloped


@helper
def _combine(contacts: Packed, gain: Packed, factors: Packed, matrix: Packed) -> None:
    groups = gain.shape[0]
    for g in range(groups):
        means, slopes = matrix[0, g], matrix[1, g]
        for h in range(groups):
            means[h], slopes[h] = 0.0, 0.0
        for c in range(contacts.shape[0]):
            u0, u1, row = gain[g] * factors[c, 0], gain[g] * factors[c, 1], contacts[c, g]
            for h in range(groups):
                means[h] += u0 * row[h]
                slopes[h] += u1 * row[h]


@inline
def reciprocal(people: Lanes) -> Lanes:
    """1 / people, and 0 for an empty group."""
    return where(people > 0.0, 1.0 / people, 0.0)


@inline
def shield_at(p: Problem, g: int, n: int, x: float) -> Lanes:
    if p.shield.shape[0] == 0:
        return splat(1.0)
    return at_least(p.shield[p.schedule[g], n, 0] + p.shield[p.schedule[g], n, 1] * x, 0.0)


@helper
def level_for_unit_r(p: Problem, pair: Packed, e: Perron, n: int, x: float, active: Mask) -> Lanes:
    """The b that makes R 1 at x in step n, without interventions. `pair` holds each group's S and 1 / N there."""
    groups = p.gain.shape[0]
    for h in range(groups):
        e.image[h] = (p.mass[n, h, 0] + p.mass[n, h, 1] * x) * pair[h, 1]
    for g in range(groups):
        row = p.gain[g] * at_least(pair[g, 0], 0.0)
        for h in range(groups):
            contacts = splat(0.0)
            for c in range(p.contacts.shape[0]):
                contacts += p.contacts[c, g, h]
            e.matrix[g, h] = row * contacts * e.image[h]
    found = radius(e.matrix, e.vector, e.image, e.powers, max(0.1 * p.tolerance, 1e-13), active)
    return where(found > 1e-100, 1.0 / found, 0.0)


@inline
def record(p: Problem, s: State, n: int, g: int, j0: Lanes, j1: Lanes) -> None:
    """Enter a group's cohort for step n, given its infections were nobody vaccinated."""
    s.escaped[n + 1, g] = s.escaped[n, g] - j0
    if p.shield.shape[0]:
        j0, j1 = product(j0, j1, p.shield[p.schedule[g], n, 0], p.shield[p.schedule[g], n, 1])
        j0 = at_least(j0, 0.0)
    s.cohorts[g, p.past + n, 0], s.cohorts[g, p.past + n, 1] = j0, j1
