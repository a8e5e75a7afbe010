"""The nonstandard scheme of the IDE-SECIR model: first order, but positive and mass-conserving at any step."""

from kernels.jit import kernel
from kernels.lanes import at_least, splat
from kernels.mixing import prepare, record, switch
from kernels.packed import block
from kernels.pointwise import count_absent, force_from_history
from kernels.problem import Mixing, Problem, State, Triggers
from kernels.spectrum import Perron


@kernel
def solve(problem: Problem, triggers: Triggers, state: State, mixing: Mixing, perron: Perron) -> None:
    for b in range(state.cohorts.shape[0]):
        p, t, s, w, e = block(problem, b), block(triggers, b), block(state, b), block(mixing, b), block(perron, b)
        for n in range(p.factors.shape[0]):
            prepare(p, t, s, w, n)
            force_from_history(p, s, w, e, n, False, 0.0, splat(0.0) == 0.0)
            for g in range(p.gain.shape[0]):
                hazard = p.step * at_least(w.hazard[g, 0], 0.0)
                record(p, s, n, g, s.escaped[n, g] * (hazard / (1.0 + hazard)), splat(0.0))  # S / (1 + hazard) stay
            count_absent(p, s, n)
        switch(t, s, w.fade, p.past, p.factors.shape[0])
