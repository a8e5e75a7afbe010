"""`hubverse`: a file that a hub takes."""

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.answers import answer
from ensemble.analysis.backtests import submissions
from ensemble.analysis.backtests.forecasts import LEVELS, spec_of
from ensemble.analysis.backtests.rivals import FORMATS
from ensemble.analysis.export import write_tables
from ensemble.analysis.hubs import plain
from ensemble.analysis.hubs.plan import Choices, SubmissionPlan
from ensemble.analysis.hubs.rows import Rows
from ensemble.analysis.hubs.targets import ChangeLimits, Form, HubTarget
from ensemble.analysis.hubs.tasks import origins_in, read_round
from ensemble.analysis.selection import Names, as_list, scoped, solved, stored_series, study_of
from ensemble.analysis.statistics.uncertainty import too_few_members
from ensemble.analysis.validation.checks import faults_of
from ensemble.errors import InputError, listed, warn
from ensemble.study import catalogue

_MAX_DECIMALS = 15  # a double holds no more
_NOT_PASSED_ON = ("results", "path", "model", "client", "workers")  # to the writing of each of a backtest's rounds
_MAX_FAULTS = 12  # that a refusal lists


@answer
def hubverse(
    results: xr.Dataset | xr.DataTree,
    path: str | os.PathLike[str],
    *,
    hub: str | os.PathLike[str] | None = None,
    location: str | int | None = None,
    targets: Mapping[str, str] | Names = None,
    origin_date: datetime.date | None = None,
    week_ending: Mapping[int, datetime.date] | None = None,
    samples: int | None = None,
    scenarios: Mapping[str, str] | None = None,
    locations: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    output_types: Names = None,
    run_columns: bool = False,
    empty_sample_id: bool = False,
    decimals: int | None = None,
    change_limits: Mapping[int, Sequence[float]] | None = None,
    least_change: float = 0.0,
    model: str | None = None,
    region: Names = None,
    by_region: bool = False,
    overwrite: bool = False,
    allow_incomplete: bool = False,
    client: Any = None,
    workers: int | None = None,
) -> None:
    """Write hubverse model output, by week.

    With `hub`, the file has that hub's columns, labels and weeks, and is written only if it passes `validate`.
    Without, it has the usual columns, the study's own labels and weeks from Sunday to Saturday, and `week_ending` and
    `scenarios` to `decimals` do not apply.

    Parameters
    ----------
    results
        From `run`, `open`, `solve` or `backtest`, or a selection of that.
    path
        A file that ends in `.csv` or `.parquet`. For a backtest it is a folder, which gets a file for each round.
    hub
        The hub's `tasks.json`.
    location
        The hub's code for the place, or for the sum of the regions.
    targets
        A dict from the hub's target names to series. Without `hub` it may be series, and is by default every stored
        series of new events.
    origin_date
        The round's date: by default the hub's only one, or the study's start. Horizon 1 is the first whole week from
        it, unless the hub's own dates say otherwise.
    week_ending
        One horizon with its last day, like `{1: date}`, where the hub's dates leave that open.
    samples
        So many trajectories: by default as many as the hub allows. Without `hub`, they replace the 23 quantiles.
    scenarios
        A dict from the hub's scenario ids to ours, where they differ.
    locations
        A dict from the hub's codes to regions, where they differ.
    columns
        The value of any other column that the hub has.
    output_types
        Only these. By default every one that the hub takes for the targets is written.
    run_columns
        Whether to add `run_grouping` and `stochastic_run`, which number a sample's draw and its replicate from 1.
    empty_sample_id
        Whether to leave a sample's `output_type_id` empty. It needs `run_columns`.
    decimals
        Round counts, but not probabilities, proportions or rates, to so many decimals.
    change_limits
        For categories of change, by horizon: the change in the rate from which it is not stable, and that from which it
        is large, like `{0: (0.3, 1.7)}`.
    least_change
        The change in the count below which it is stable, whatever its rate.
    model
        What follows the round's date in the name of each of a backtest's files. By default it is the folder's name, and
        the file is CSV. Give `team-model.parquet` for Parquet.
    by_region
        Whether each region is a location. With `hub`, each that it lists always is.

    Examples
    --------
    >>> ensemble.hubverse(results, "hub.csv", location="GB", targets={"inc death": "deaths_new"})
    """
    if isinstance(results, xr.DataTree):
        options = {key: value for key, value in locals().items() if key not in _NOT_PASSED_ON}
        _write_rounds(results, Path(path), model, options)
        return
    if model is not None:
        raise InputError("--model (model) names a backtest's files; for a run, name the file itself")
    results = scoped(results, region, by_region)
    code = None if location is None else str(location)
    spec = study_of(results).spec
    if spec.time.start is None:
        raise InputError("hubverse output needs dates; give the study a time.start")
    if not isinstance(targets, Mapping):
        series = as_list(targets)
        if not series and hub is None:
            series = [name for name in stored_series(results) if catalogue.counts_events(name, spec)]
        targets = {name: name for name in series}
    usable = solved(results, allow_incomplete)
    if hub is None:
        hub_options = {
            "scenarios": scenarios,
            "locations": locations,
            "columns": columns,
            "output_types": output_types,
            "week_ending": week_ending,
            "run_columns": run_columns,
            "empty_sample_id": empty_sample_id,
            "decimals": decimals is not None,
            "change_limits": change_limits or least_change,
        }
        given = [name for name, value in hub_options.items() if value]
        if given:
            raise InputError(f"{listed(given)}: needs the hub's tasks.json; give it as --hub (hub=)")
        if not code and not by_region:
            raise InputError("hubverse output needs --location, the hub's code for the place, such as GB")
        if not targets:
            raise InputError("no series of new events was kept; name a series, or add one to output.series")
        if samples is None and (message := too_few_members(results, int(usable.sum("member").min()), LEVELS)):
            warn(message)
        pieces = plain.pieces(results, usable, targets, origin_date or spec.time.start, code, samples)
        write_tables(pieces, path, overwrite)
        return
    if empty_sample_id and not run_columns:
        raise InputError("samples without an id cannot be told apart; add --run-columns (run_columns=True)")
    if (samples is not None and samples < 1) or not 0 <= (decimals or 0) <= _MAX_DECIMALS:
        raise InputError(f"samples must be 1 or more, and decimals from 0 to {_MAX_DECIMALS}")
    if spec.ignores_its_data and not results.attrs.get("is_forecast"):
        warn("the study has data, but these runs are of its priors; to use a fit, run it with --draws")
    choices = Choices(
        targets=targets,
        scenarios=scenarios or {},
        regions=locations or {},
        total=code,
        columns=columns or {},
        output_types=as_list(output_types),
        samples=samples,
        change_limits=ChangeLimits(change_limits or {}, least_change),
        run_columns=run_columns,
        empty_sample_id=empty_sample_id,
        decimals=decimals,
    )
    paired = usable.all("scenario").values
    if not paired.any():
        raise InputError("no member is solved in every scenario; see tsi status")
    hub_round = read_round(hub, origin_date, choices.columns, week_ending or {})
    plan = SubmissionPlan(hub_round, results, choices, members=int(paired.sum()))
    asked = [planned.output_types["quantile"] for planned in plan.targets if "quantile" in planned.output_types]
    levels = np.unique([float(level) for output in asked for level in output.output_type_id.allowed])
    if message := too_few_members(results, int(paired.sum()), levels):
        warn(message)

    def check(written: Path) -> None:
        if faults := faults_of(written, str(path), hub):
            lines = "".join(f"\n- {fault}" for fault in faults[:_MAX_FAULTS])
            raise InputError(f"{path}: is not written, since it would break the rules of {hub}:{lines}")

    write_tables(Rows(plan, paired), path, overwrite, check)


def _write_rounds(backtest: xr.DataTree, folder: Path, model: str | None, options: dict[str, Any]) -> None:
    """Write a file for each of a hub's rounds that a backtest has a forecast for. `options` are those of `hubverse`."""
    spec, hub = spec_of(backtest), options["hub"]
    if hub is None or spec.time.start is None:
        raise InputError("a backtest's rounds need the hub's tasks.json, as --hub (hub=), and a study with time.start")
    if folder.suffix.lower() in FORMATS or folder.is_file():
        raise InputError(f"{folder}: a backtest has a file for each round; name a folder")
    name = model or folder.resolve().name
    if Path(name).name != name:
        raise InputError(f"--model (model) must be a name like team-model, not {name!r}")
    name += "" if Path(name).suffix.lower() in FORMATS else ".csv"
    asked = options.pop("origin_date")
    rounds = [pair for pair in submissions.by_origin(backtest, origins_in(hub)) if asked in (None, pair[0])]
    if not rounds:
        raise InputError(
            f"{hub}: no round {f'from {asked} ' if asked else ''}follows one of the backtest's dates within a week"
        )
    for origin, _ in rounds:
        if (file := folder / f"{origin}-{name}").exists() and not options["overwrite"]:
            raise InputError(f"{file}: exists; choose another folder, or pass --overwrite (overwrite=True)")
    options["targets"] = options["targets"] or _obvious_target(hub, rounds[-1][0], list(rounds[-1][1].children))
    for origin, vintage in rounds:
        run = submissions.as_run(backtest, vintage)
        hubverse(run, folder / f"{origin}-{name}", origin_date=origin, **options)


def _obvious_target(hub: str | os.PathLike[str], origin: datetime.date, observations: list[str]) -> dict[str, str]:
    """Return a backtest's only observation under the hub's only weekly target, or nothing if either is not alone."""
    names = read_round(hub, origin, columns={}, week_ending={}).target_names
    weekly = [name for name in names if HubTarget(name, "").form == Form.WEEKLY]
    return {weekly[0]: observations[0]} if len(weekly) == len(observations) == 1 else {}
