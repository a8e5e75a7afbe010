"""Refuse a study that is well formed, but that its scheme cannot solve or that would be too large."""

from ensemble import limits
from ensemble.errors import InputError
from ensemble.model.grid import Grid, common_divisor, exact
from ensemble.model.solving import schemes
from ensemble.model.solving.simulate import FLOAT_BYTES, member_bytes
from ensemble.study import names
from ensemble.study.draws.parameters import regional_names
from ensemble.study.spec import Spec
from ensemble.study.values.walking import names_in


def check_features(spec: Spec) -> None:
    """Refuse the features that the study's scheme lacks, and those that no scheme can combine."""
    if feature := schemes.unsupported(spec):
        raise InputError(f'solver.method: {spec.solver.method} cannot do {feature}; use method = "cohort"')
    _check_observed_flows(spec)
    _check_infectiousness_with_mobility(spec)


def _check_observed_flows(spec: Spec) -> None:
    flows = names.of_flow_outcomes(spec)
    for name, observation in spec.observations.items():
        if observation.series in flows and common_divisor(1, observation.period or 1) % exact(spec.output.every):
            cure = "lower output.every"
            raise InputError(f"observations.{name}: an outcome with flow_in is known only at outputs; {cure}")


def _check_infectiousness_with_mobility(spec: Spec) -> None:
    used = names_in(spec.disease.infectiousness)
    if spec.mobility and "t" in used and used & regional_names(spec):
        cure = "put its change with time into disease.modulation"
        raise InputError(f"disease.infectiousness: with [mobility] it cannot differ by both t and region; {cure}")


def check_size(grid: Grid) -> None:
    """Refuse a grid with too many steps, or on which one member or its cube takes too much memory."""
    spec = grid.spec
    cure = "raise solver.step and output.every, and let them divide time.days"
    try:
        limits.within(spec.time.days / grid.step, limits.STEPS, "steps", cure)
        limits.within(member_bytes(grid), limits.WORKING_BYTES, "bytes of working memory for one member", cure)
    except InputError as error:
        raise InputError(f"solver.step: {error}") from None
    if spec.output.cube:
        cube = FLOAT_BYTES * len(grid.times) * len(spec.population.size) * (len(spec.regions) or 1) * grid.plan.bins
        limits.within(cube, limits.CUBE_BYTES, "bytes in one member's output.cube", "raise tau_step, or lower tau_max")
