"""How central each member's whole curve is, after Juul, Græsbøll, Christiansen and Lehmann (2021)."""

import numpy as np

from ensemble.analysis.slabs import Array, Positions

_ENVELOPES = 400
_CURVES_IN_AN_ENVELOPE = 10


def most_central_first(curves: Array) -> Positions:
    """Return the order of some curves (member, time), by how many random envelopes hold each at every time.

    An envelope is that of a few of the curves, and says nothing of those. Ties go to the curve that is inside longer.
    """
    members = len(curves)
    random = np.random.default_rng(0)
    always_inside, times_inside, trials = np.zeros((3, members))
    for _ in range(_ENVELOPES if members > 2 else 0):
        drawn = random.choice(members, min(_CURVES_IN_AN_ENVELOPE, max(members // 2, 2)), replace=False)
        is_inside = (curves >= curves[drawn].min(axis=0)) & (curves <= curves[drawn].max(axis=0))
        is_tried = ~np.isin(np.arange(members), drawn)
        always_inside += is_tried * is_inside.all(axis=1)
        times_inside += is_tried * is_inside.sum(axis=1)
        trials += is_tried
    trials = np.maximum(trials, 1)
    return np.lexsort((-times_inside / trials, -always_inside / trials))
