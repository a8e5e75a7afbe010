"""`select`: the members for which a condition holds."""

import numpy as np
import xarray as xr

from ensemble.analysis.answers import selection_of
from ensemble.analysis.metrics import evaluated
from ensemble.analysis.selection import (
    Names,
    check_scenario,
    scoped,
    solved,
    study_of,
    with_all_dimensions,
    with_members,
)
from ensemble.arguments import checked
from ensemble.errors import InputError, brief, warn
from ensemble.store.attributes import Record
from ensemble.store.layout import EVENT_DATE
from ensemble.study.values.conditions import parse_condition
from ensemble.study.values.context import Reading
from ensemble.study.values.fields import with_dates_as_days


@checked
def select(
    results: xr.Dataset,
    where: str,
    scenario: str | None = None,
    *,
    region: Names = None,
    allow_incomplete: bool = False,
) -> xr.Dataset:
    """Return the members for which a condition holds, which are the same ones in every scenario.

    Every answer of a selection says that it is one. `run` can go on from its draws.

    Parameters
    ----------
    where
        Comparisons of parameters and metrics by `< <= > >= == !=`, joined with `and`, `or` and `not`.
    scenario
        The one in which the condition is judged. It must be named if the choice would depend on it.
    region
        One or more regions, on whose metrics it is judged in place of those of all. The selection keeps every region.

    Returns
    -------
    xarray.Dataset
        Its attribute `selection` has the condition, and the number of members that it was chosen from.

    Examples
    --------
    >>> large = ensemble.select(results, "r0 > 2.5 and hospital_peak > 1000", "baseline")
    >>> bool((large["parameters"].sel(parameter="r0") > 2.5).all())
    True
    """
    whole, judged = with_all_dimensions(results), scoped(results, region, by_region=False)
    if scenario is not None:
        judged = judged.sel(scenario=[check_scenario(judged, scenario)])
    condition = parse_condition(with_dates_as_days(where, Reading(start=study_of(judged).spec.time.start)))
    is_solved = solved(judged, allow_incomplete, quiet=True).values
    truth = evaluated(judged, condition).transpose("scenario", "member").values
    chosen = (truth == 1).any(axis=0)
    _refuse_dependence_on_scenario(judged, where, differs=chosen & (truth != 1) & is_solved)
    if not chosen.any():
        cure = "widen it; tsi summary shows the range of each metric"
        raise InputError(f"{brief(where)} holds for none of the {len(chosen):,} members; {cure}")
    if unknown := int((np.isnan(truth).any(axis=0) & ~chosen).sum()):
        warn(f"{brief(where)} cannot be judged in {unknown:,} members, which lack a value, so they are not selected")
    words = " ".join(where.split()) + (f" in {scenario}" if scenario else "")
    earlier = selection_of(whole)
    record = Record(where=f"{earlier['where']}, and {words}" if earlier else words, of=earlier.get("of", len(chosen)))
    event_dates = {EVENT_DATE: results[EVENT_DATE].variable} if EVENT_DATE in results.coords else {}
    return with_members(whole, chosen).assign_coords(event_dates).assign_attrs(selection=record)


def _refuse_dependence_on_scenario(results: xr.Dataset, where: str, differs: np.ndarray) -> None:
    """Refuse a condition that holds for a member in one scenario, but not where `differs` (scenario, member)."""
    if differs.any():
        scenario = results["scenario"].values[differs.any(axis=1).argmax()]
        cause = f"selects other members in {scenario} than in another scenario"
        raise InputError(f"{brief(where)} {cause}; name the scenario to judge it in, by --where-in (scenario=)")
