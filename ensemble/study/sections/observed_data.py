"""Read an observation's data, from a file or from the study, and check them against the study."""

import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, groupby
from operator import attrgetter
from typing import Any

import numpy as np

from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.readers.notation.ages import parse_band
from ensemble.readers.shapes.counts import Datum, by_series, row_key
from ensemble.readers.shapes.observed import Observed, Timing, as_events, read_observed
from ensemble.readers.shapes.releases import revisions_between
from ensemble.readers.tables.source import ObservedSource
from ensemble.study.sections.fitting import Fit
from ensemble.study.sections.observations import SINCE_LAST, Data, Observation, Releases, read_period
from ensemble.study.sections.releases import as_text, day_of_knowledge
from ensemble.study.values.context import Reading, as_date, as_file, at, section
from ensemble.study.values.fields import DAYS_IN_WEEK, SPARSE_DAYS, certain_day, day, number
from ensemble.study.values.regional import unknown_regions

_FEW_GAPS = 2  # so few gaps between rows show no pattern, unless they are weeks


def _inline_datum(row: dict[str, Any], citation: str, reading: Reading) -> Datum:
    """Read one row of the data that are written in the study itself, from its values by column."""
    values = {"x": day(row["x"], reading)} | {key: number(row[key], reading) for key in ("y", "trials") if key in row}
    numbers = {key: value for key, value in values.items() if isinstance(value, float)}
    if len(numbers) < len(values):
        raise InputError("data are numbers, and not expressions")
    time = numbers["x"] or 0.0  # never -0.0
    group = str(row["group"]) if "group" in row else None
    region = str(row["region"]) if "region" in row else None
    release = certain_day(row["as_of"], reading) if "as_of" in row else None
    return Datum(
        citation,
        time,
        numbers.get("y"),
        numbers.get("trials"),
        group,
        region,
        read_period(row.get("periods"), reading),
        release,
    )


def _inline(raw: Any, reading: Reading) -> tuple[list[Datum], bool]:
    """Read data that are written as columns in the study. Return their rows, and whether they are dated."""
    if not isinstance(raw, dict):
        raise InputError("must be a file, or columns like { x = [...], y = [...] }")
    Releases.check_keys(raw, "file")
    columns = {key: column for key, column in raw.items() if key != "dated"}
    lengths = {len(column) if isinstance(column, list) else 0 for column in columns.values()}
    if not {"x", "y"} <= set(raw) or len(lengths) > 1 or 0 in lengths:
        raise InputError("must be a file, or have the lists x and y, of one length")
    data = []
    seen = set()
    for i, cells in enumerate(zip(*columns.values(), strict=True)):
        row = dict(zip(columns, cells, strict=True))
        if row["y"] is None or row["y"] != row["y"]:  # missing, or NaN
            if "as_of" not in row:
                continue
            del row["y"]  # its release withdraws it
        with at("x", i):
            datum = _inline_datum(row, f"item {i + 1}", reading)
            key = (row_key(datum), datum.release)
            if key in seen:
                raise InputError("repeats an earlier time; keep one of them")
        seen.add(key)
        data.append(datum)
    return data, raw.get("dated") is True or bool(as_date(raw["x"][0]))


def _inline_observed(data: list[Datum], are_dated: bool, timing: Timing) -> Observed:
    """Return the counts of rows that are written in the study, which may be of several releases."""

    def counts_among(rows: Iterable[Datum]) -> list[Datum]:
        known = [datum for datum in rows if datum.is_known]
        return as_events(known, timing, are_dated) if timing.since_last else known

    if not data or data[0].release is None:
        return Observed(counts_among(data), are_dated, timing.period)
    states = []
    latest = {}
    for release, rows in groupby(sorted(data, key=attrgetter("release")), attrgetter("release")):
        latest.update({row_key(datum): datum for datum in rows})
        states.append((release, counts_among(latest.values())))
    return Observed(states[-1][1], are_dated, timing.period, revisions_between(states))


def _check_values(observation: Observation, data: list[Datum]) -> None:
    """Refuse a count that the observation's noise could never give."""
    noise, family = observation.noise, observation.family
    for datum in data:
        if (datum.count < 0 and not family.can_be_negative) or (datum.count == 0 and not family.can_be_zero):
            cure = 'give negative = "missing" or "zero" for corrections' if datum.count else "give missing = [0]"
            raise InputError(
                f"{datum.citation}: {noise} noise cannot give {datum.count:g}; {cure}, or `exclude` the row"
            )
        if not family.has_trials and datum.trials is not None:
            raise InputError('`trials` goes with noise = "binomial"')
        trials = observation.trials if datum.trials is None else datum.trials
        if family.has_trials and not isinstance(trials, float):
            raise InputError(f"{noise} noise needs `trials`: a column of the data, or one number")
        if isinstance(trials, float) and datum.count > trials:
            raise InputError(f"{datum.citation}: {datum.count:g} is more than its {trials:g} trials; check the columns")


def _check_bands(observation: Observation, bands: list[str], reading: Reading) -> None:
    """Refuse a band that is not made up of whole groups of the study."""
    for band in bands:
        if reading.groups.covered_by(band):
            continue
        cure = f"each must be one of {listed(reading.groups.labels)}, or ages that some of them make up"
        if observation.data is not None:
            cure += "; sum finer ones with merge = { BAND = [...] }"
        raise InputError(f"the band {band!r} is no union of the study's groups; {cure}")
    if bands and observation.groups:
        raise InputError("bands name their own groups; remove `groups`")


def _overlap_warnings(data: list[Datum], reading: Reading) -> Iterator[str]:
    """Warn of the first two bands that count the same people at the same time."""
    times: dict[str, set[tuple[float, str | None]]] = defaultdict(set)
    for datum in data:
        if datum.group is not None:
            times[datum.group].add((datum.x, datum.region))
    covers = {band: set(reading.groups.covered_by(band)) for band in times}
    for band, other in combinations(times, 2):
        if covers[band] & covers[other] and times[band] & times[other]:
            cure = "keep bands that do not overlap, with `where`"
            yield f"the bands {band} and {other} overlap, so the same people count twice in a fit; {cure}"
            return


def _filter_warnings(observation: Observation, source: ObservedSource, reading: Reading) -> Iterator[str]:
    """Warn of rows that `where` picks for one region or band, but that are compared with all."""
    groups, regions = reading.groups, reading.regions.groups
    for column, label in source.where.items():
        if not isinstance(label, str):
            continue
        if len(regions) > 1 and label in regions and source.region is None and observation.regions is None:
            yield f'its rows are of {label}, but are compared with all regions together; give region = "{column}"'
        elif not (observation.bands or observation.groups) and 0 < len(groups.covered_by(label)) < len(groups.labels):
            yield f'its rows are of {label}, but are compared with all groups together; give group = "{column}"'


def _of_known_regions(observation: Observation, data: list[Datum], reading: Reading) -> tuple[list[Datum], list[str]]:
    """Return the rows of the regions that are observed, and warnings of regions that are unknown or have no rows."""
    labels = list(dict.fromkeys(datum.region for datum in data if datum.region is not None))
    if not labels:
        return data, []
    kept = reading.regions.groups
    if not kept or observation.together:
        raise InputError("has a `region` column, so it needs a study with regions, and cannot go with `together`")
    wanted = dict.fromkeys(label for label in observation.regions or kept if label in kept)
    rows = [datum for datum in data if datum.region in wanted]
    if wanted and not rows:
        raise InputError(unknown("region", labels[0], list(wanted)))
    warnings = []
    extra = unknown_regions(labels, reading)
    if extra and not observation.regions:
        warnings.append(f"{listed(extra, 6)} is left out, as no region of the study; `exclude` it")
    with_rows = set(labels)
    if missing := [label for label in wanted if label not in with_rows]:
        warnings.append(f"has nothing for {listed(missing, 6)}; list the others in `regions` if that is meant")
    return rows, warnings


def _checked_rows(observation: Observation, data: list[Datum], reading: Reading) -> tuple[list[Datum], list[str]]:
    """Return the rows of the regions that are observed, with any warnings. Refuse a wrong count or band among them."""
    rows, warnings = _of_known_regions(observation, data, reading)
    _check_values(observation, rows)
    _check_bands(observation, sorted({datum.group for datum in rows if datum.group is not None}), reading)
    return rows, warnings


def _spacing_warnings(observation: Observation, data: list[Datum], is_irregular: bool) -> Iterator[str]:
    """Warn of rows of events closer than their period, and refuse sparse ones without one, unless `is_irregular`."""
    longest = max(by_series(data).values(), key=len)
    period = observation.period or 1
    gaps = np.diff([datum.x for datum in longest])
    if is_irregular or not len(gaps):
        return
    shows_pattern = len(gaps) > _FEW_GAPS or gaps.min() == DAYS_IN_WEEK
    if observation.period is None and shows_pattern and np.median(gaps) >= SPARSE_DAYS:
        apart = f"{np.median(gaps):g}"
        cure = f'give period = {apart} if each counts that many days, "since_last" if they vary, or period = 1'
        raise InputError(f"its rows are {apart} days apart, as at {longest[1].citation}; {cure}")
    if np.median(gaps) < period:
        yield f"its rows are closer than period = {period:g}, so the same events count several times; check `period`"


def _band_of(label: str, reading: Reading) -> str:
    """Return the study's group that holds all the ages of a label, such as one case's age, or else the label."""
    groups = reading.groups
    band = parse_band(label)
    if band is None or groups.lows is None or groups.covered_by(label):
        return label
    low = max((low for low in groups.lows if low <= band.low), default=None)
    is_split = any(band.low < limit < (band.high or 0) for limit in groups.lows)
    return label if low is None or is_split else groups.labels[groups.lows.index(low)]


def _describe_span(observation: Observation, of_events: bool, reading: Reading) -> str:
    """Say what the first and last rows in the study are taken to count."""
    assert observation.data
    inside = observation.inside(of_events, reading.days)
    times = observation.data.times(of_events)[inside]
    periods = observation.periods(of_events=True)[inside]
    start = reading.start if observation.data.dated else None

    def describe(row: int) -> str:
        time, period = times[row], periods[row]
        if start is None:
            return f"from day {time - period:g} to day {time:g}" if of_events else f"at day {time:g}"
        if not of_events:
            return f"at the start of {start + datetime.timedelta(time)}"
        first = start + datetime.timedelta(time - period)
        last = start + datetime.timedelta(time - 1)
        return f"of {last}" if period == 1 else f"of {first} to {last}"

    note = f"the first count is {describe(0)}, and the last {describe(-1)}" if len(times) else "none is used"
    if not inside.all():
        note += f"; {(~inside).sum()} outside the study are left out"
    return note


def read_observation(raw: Any, reading: Reading, event_series: set[str]) -> Observation:
    """Read an observation, with any data. `event_series` are the study's series that count events."""
    observation = section(Observation, raw, reading)
    of_events = observation.series in event_series
    if observation.split and observation.data is not None:
        raise KeyProblem("bands", "does not go with data, which have their own; add an observation without data")
    since_last = raw.get("period") == SINCE_LAST
    if since_last and not (of_events and observation.data is not None):
        raise KeyProblem("period", f'"{SINCE_LAST}" needs data, and a series of events; give a number of days')
    if observation.data is None:
        with at("bands"):
            _check_bands(observation, observation.bands, reading)
        if observation.family.has_trials and observation.trials is None:
            raise KeyProblem("trials", f"is missing; {observation.noise} noise needs it")
        return observation

    timing = Timing(reading.start, reading.days, of_events, observation.period, since_last)
    with at("data"):
        if options := as_file(raw["data"]):
            return _with_file(observation, section(ObservedSource, options, reading), timing, reading)
        data, are_dated = _inline(raw["data"], reading)
        observed = _inline_observed(data, are_dated, timing)
        observation, warnings = _with_data(observation, observed, timing, reading)
        reading.warnings += [f"observations.{reading.entry}.data: {warning}" for warning in warnings]
        return observation


def _with_data(
    observation: Observation, observed: Observed, timing: Timing, reading: Reading, are_totals: bool = False
) -> tuple[Observation, list[str]]:
    """Return the observation with data that are checked against the study, and any warnings.

    `are_totals` says that the counts were taken from running totals.
    """
    observation = observation.model_copy(update={"period": observed.period})
    data, warnings = _checked_rows(observation, observed.data, reading)
    warnings += _overlap_warnings(data, reading)
    if not data:
        return observation.model_copy(update={"data": None}), warnings
    data = sorted(data, key=lambda datum: datum.x)
    columns = _columns_of(data, observed, timing)
    if timing.of_events:
        is_irregular = timing.since_last or ("periods" in columns and not are_totals)
        warnings += _spacing_warnings(observation, data, is_irregular)
    if observed.revisions is None:
        return observation.with_data(Data(**columns)), warnings
    revisions, _ = _checked_rows(observation, observed.revisions, reading)
    revisions = _with_every_release(revisions, observed.revisions)
    releases = Releases(**_columns_of(revisions, observed, timing), as_of=[datum.release for datum in revisions])  # type: ignore[misc]
    return observation.with_data(releases), warnings


def _with_every_release(kept: list[Datum], revisions: list[Datum]) -> list[Datum]:
    """Return the `kept` ones of all `revisions` in order. A release with none kept repeats the last count before it."""
    by_release = {release: list(rows) for release, rows in groupby(kept, attrgetter("release"))}
    ordered: list[Datum] = []
    for release in dict.fromkeys(datum.release for datum in revisions):
        rows = sorted(by_release.get(release, []), key=lambda datum: datum.x)
        ordered += rows or [replace(datum, release=release) for datum in ordered[-1:]]
    return ordered


def _columns_of(data: list[Datum], observed: Observed, timing: Timing) -> dict[str, Any]:
    """Return rows as the keys of `Data`, with `periods` only if counts of events differ from the observed period."""
    keys = ["x", "y", *(key for key in ("trials", "group", "region") if getattr(data[0], key) is not None)]
    columns: dict[str, Any] = {key: [getattr(datum, key) for datum in data] for key in keys}
    periods = [datum.period or observed.period or 1.0 for datum in data]
    if timing.of_events and set(periods) != {observed.period or 1.0}:
        columns["periods"] = periods
    return columns | {"dated": observed.are_dated}


def _with_file(observation: Observation, source: ObservedSource, timing: Timing, reading: Reading) -> Observation:
    """Return the observation with the data of a file, and note how the file was understood."""
    with reading.table(source) as table:
        if source.cumulative and not timing.of_events:
            raise InputError(f"cumulative needs a series of events, and {observation.series} counts people at a time")
        observed = read_observed(table, source, timing, lambda label: _band_of(label, reading))
        if not observed.data:
            raise InputError("has too few rows to give a count")
        observation, warnings = _with_data(observation, observed, timing, reading, bool(source.cumulative))
        table.warnings += [*warnings, *_filter_warnings(observation, source, reading)]
        if observation.data:
            if not observation.inside(timing.of_events, reading.days).any():
                span = f"days {observation.data.x[0]:g} to {observation.data.x[-1]:g}"
                raise InputError(f"covers {span}, which are not in the study; check time.start and time.days")
            table.notes.append(_describe_span(observation, timing.of_events, reading))
        return observation


def as_known(observations: dict[str, Observation], fit: Fit | None, reading: Reading) -> dict[str, Observation]:
    """Return the observations with the data that were known on the day of `fit.as_of`, or on its default."""
    as_of = day_of_knowledge(observations, fit)
    if as_of is None:
        return observations
    known = {name: observation.known_on(as_of) for name, observation in observations.items()}
    when = as_text(as_of, reading.start)
    if fit and fit.as_of is not None:
        return known
    for name, observation in observations.items():
        if observation.data and not observation.releases and max(observation.data.x) > as_of:
            cause = f"its rows after the latest release of the other data, on {when}, are left out"
            reading.warnings.append(f"observations.{name}.data: {cause}; give a later fit.as_of to use them")
    return known
