"""Which of a study's scenarios and regions stands for each of a hub's labels."""

import re
from collections.abc import Iterator, Mapping

import xarray as xr

from ensemble.analysis.hubs.tasks import Label, Round
from ensemble.analysis.selection import check_scenario
from ensemble.errors import InputError, listed, unknown, warn


def _repeated(matches: Mapping[Label | None, str | None]) -> Iterator[tuple[str | None, str]]:
    """Yield each of the study's names that is matched to several of the hub's labels, with those labels as text."""
    for name in dict.fromkeys(matches.values()):
        labels = [str(label) for label in matches if matches[label] == name]
        if len(labels) > 1:
            yield name, listed(labels)


def scenarios(hub: Round, results: xr.Dataset, given: Mapping[str, str]) -> dict[Label | None, str]:
    """Return the study's scenario for each of the hub's ids: that `given`, or the id with or without its date."""
    names = results["scenario"].values.tolist()
    allowed = hub.allowed(hub.column("scenario_id", "scenario"))
    ids = [str(label) for label in allowed]
    hub.check_known("scenario", given, ids)
    if not allowed:
        if len(names) > 1:
            raise InputError(f"{hub.file}: has no scenarios; choose one of {listed(names)} with --scenario")
        return {None: names[0]}

    matches: dict[Label | None, str] = {}
    for label, scenario_id in zip(allowed, ids, strict=True):
        undated = re.sub(r"-\d{4}-\d\d-\d\d$", "", scenario_id)
        if scenario_id in given:
            matches[label] = check_scenario(results, given[scenario_id])
        elif scenario_id in names:
            matches[label] = scenario_id
        elif undated in names:
            matches[label] = undated
    for scenario, labels in _repeated(matches):
        warn(f"{hub.file}: the scenario {scenario} is written as each of {labels}")
    return matches


def _national_code(codes: list[str]) -> str | None:
    """Return the code without digits, if there is just one, as `US` is among FIPS codes."""
    lettered = [code for code in codes if not re.search(r"\d", code)]
    return lettered[0] if len(lettered) == 1 else None


def locations(
    hub: Round, results: xr.Dataset, given: Mapping[str, str], total: str | None
) -> dict[Label | None, str | None]:
    """Return the region for each of the hub's codes: that `given`, or the region whose label is the code.

    None stands for the sum of all regions, whose code is `total`, or else the nation's if every other is matched.
    """
    allowed = [str(code) for code in hub.allowed("location")]
    regions = results["region"].values.tolist() if "region" in results.dims else []
    hub.check_known("location", [*given, total] if total else given, allowed)
    for region in given.values():
        if region not in regions:
            raise InputError(unknown("region", region, regions))
    if not allowed:
        return {None: None}
    if len(allowed) == 1 and not regions:
        return {allowed[0]: None}

    matches: dict[Label | None, str | None] = {
        code: given.get(code, code) for code in allowed if code in given or code in regions
    }
    for name, codes in _repeated(matches):
        raise InputError(f"the region {name} would be written as each of {codes}; give every code its own region")
    if total in matches:
        raise InputError(f"{total} is one of the regions, so it cannot name their sum; leave out --location")
    if not matches:
        if total:
            return {total: None}
        cure = "give --location CODE, for their sum, or CODE=REGION for each" if regions else "give --location CODE"
        raise InputError(f"{hub.file}: its locations are {listed(allowed, 6)}; {cure}")

    unmatched = [region for region in regions if region not in matches.values()]
    if unmatched:
        message = f"has no location for {listed(unmatched, 6)}; name one with --location CODE=REGION"
        warn(f"{hub.file}: {message}")
    nation = _national_code(allowed)
    if not total and nation is not None and nation not in matches:
        if len(matches) == len(allowed) - 1:
            total = nation
        else:
            cause = f"the study has only {len(matches)} of its {len(allowed) - 1} other locations"
            message = f"{nation} is left out, as {cause}; --location {nation} writes their sum"
            warn(f"{hub.file}: {message}")
    return {total: None, **matches} if total else matches
