"""pyross's predictor-corrector, the method that its authors prefer, started on the exact growing mode."""

import numpy as np
from protocol import serve
from pyross.tsi import Simulator
from scipy import stats

PERIOD = 28  # leaves 1e-6 of the generation interval


def prepare(p, steps_per_day):
    people, ages = p["population"], np.linspace(0, PERIOD, PERIOD * steps_per_day + 1)
    fine, days = np.linspace(0, PERIOD, PERIOD * 768 + 1), len(p["factor"])
    factor = np.r_[p["factor"][0], p["factor"], p["factor"][-1]]

    def contacts(t):
        # At a switch, the mean of both sides spares the scheme most of its first-order error.
        return p["contacts"] * (factor[int(t + 1 - 1e-6)] + factor[int(t + 1 + 1e-6)]) / 2

    parameters = {"M": len(people), "Ni": people, "Nc": 0, "Nk": len(ages), "Tf": days, "T": PERIOD, "Tc": PERIOD / 2}
    parameters |= {
        "Td": np.log(2) / p["rate"],
        "tsi": fine,
        "beta": stats.gamma.pdf(fine, p["shape"], scale=p["mean"] / p["shape"]),
    }
    parameters |= {
        "tsi_sc": fine,
        "p_alpha": np.zeros((0, 0)),
        "phi_alpha": np.zeros((0, 0)),
        "contactMatrix": contacts,
    }
    infected = np.outer(np.exp(-p["rate"] * ages), p["incidence"]) * PERIOD / 2

    def solve():
        simulator = Simulator(parameters)
        simulator.IC = [p["susceptible"] / people.sum(), infected / people.sum(), np.zeros((0, len(people)))]
        return -np.diff(simulator.solve_Predictor_Corrector()[1][:, ::steps_per_day]).T * people.sum()

    return solve


serve(lambda p: ((1 / steps, "", 1, prepare(p, steps)) for steps in (1, 2, 4, 6, 7, 8, 16, 32, 64, 128)))
