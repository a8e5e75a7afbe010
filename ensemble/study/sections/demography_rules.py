"""The rules that tie `[demography]` to the rest of a study."""

from ensemble.errors import KeyProblem
from ensemble.study.sections import names
from ensemble.study.sections.checks import check_names
from ensemble.study.sections.disease import Exit, Immunity
from ensemble.study.sections.spec import Spec
from ensemble.study.values.context import at
from ensemble.study.values.delays import Distribution


def _differs_by_group(exit_: Exit) -> bool:
    values = [value for _, value in exit_.after] if isinstance(exit_.after, Distribution) else []
    return any(isinstance(value, list) and len(set(value)) > 1 for value in [*values, exit_.probability])


def _forgets_its_time(immunity: Immunity) -> bool:
    """Say whether nothing in a class depends on the time spent in it."""
    delays = [exit_.after for exit_ in immunity.to.values()]
    is_exponential = len(delays) == 1 and isinstance(delays[0], Distribution) and delays[0].dist == "exponential"
    return is_exponential and not immunity.depends_on_its_time


def check_demography(spec: Spec) -> None:
    if spec.demography is None:
        for name, measure in spec.interventions.items():
            if measure.at_birth is not None:
                raise KeyProblem(("interventions", name, "at_birth"), "needs births; add a [demography] section")
        return
    with at("demography"):
        check_names("born_into", spec.demography.born_into, [*spec.immunity, names.SUSCEPTIBLE], "class")
    for name, immunity in spec.immunity.items():
        for target, exit_ in immunity.to.items():
            if _differs_by_group(exit_) and not _forgets_its_time(immunity):
                cause = "differs by group, which does not go with [demography], where people change group on the way"
                raise KeyProblem(
                    ("immunity", name, "to", target), f"{cause}; give all groups the same, or a class each"
                )
