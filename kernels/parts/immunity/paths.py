"""What the cohort scheme calls. Each goes to the path that its first argument is for, and does nothing for None."""

from kernels.parts.immunity import phases, step
from kernels.parts.immunity.arrays import CHANGED, GIVEN, Immunity
from kernels.parts.immunity.phases import PhasedImmunity
from kernels.vectors.jit import by_type, inline
from kernels.vectors.lanes import Mask

AnyImmunity = Immunity | PhasedImmunity

begin_classes = by_type({Immunity: step.begin_classes, PhasedImmunity: phases.begin_classes})
count_at_risk = by_type({Immunity: step.count_at_risk, PhasedImmunity: phases.count_at_risk})
open_classes = by_type({Immunity: step.open_classes, PhasedImmunity: phases.open_classes})
infect_classes = by_type({Immunity: step.infect_classes, PhasedImmunity: phases.infect_classes})
close_classes = by_type({Immunity: step.close_classes, PhasedImmunity: phases.close_classes})


@inline
def doses_unsettled(immunity: AnyImmunity | None, unsettled: Mask, tolerance: float) -> Mask:
    """Add to `unsettled` the members whose doses still change, as a dose may lead to a class already worked out."""
    if immunity is None:
        return unsettled
    changed, given = immunity.scratch.doses[CHANGED], immunity.scratch.doses[GIVEN]
    return unsettled | (changed * changed > tolerance * (given * given))
