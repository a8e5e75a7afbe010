"""Read a study's sections in the order that they depend on each other."""

import datetime
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.draws import DrawSource, headed_by, read_draws
from ensemble.study import catalogue
from ensemble.study.sections.demography import read_demography
from ensemble.study.sections.design import Design, Scenario
from ensemble.study.sections.interventions import read_intervention
from ensemble.study.sections.observed_data import as_known, read_observation
from ensemble.study.sections.population import read_layer, read_population
from ensemble.study.sections.settings import Time, read_metric
from ensemble.study.sections.sweep import read_sweep
from ensemble.study.spec import SECTIONS, Spec
from ensemble.study.values.context import Reading, as_date, at, section
from ensemble.study.values.expressions import NAME, RESERVED, Value, check_usable_name
from ensemble.study.values.fields import day, number
from ensemble.study.values.priors import Prior
from ensemble.study.values.regional import is_regional
from ensemble.study.values.walking import contents_of, names_in

REQUIRED = ("time", "population", "disease")
# The order of reading numbers the tables in `by_region`, which a store must find unchanged to be resumed.
_FIRST = ("population", "interventions", "scenarios")
_FROM_THE_OTHERS = ("sweep", "observations", "by_region", "design")  # which are read once the rest are known


def _table(raw: Any) -> dict[str, Any]:
    """Return a section's entries by name, and refuse anything but a table within the limit of names."""
    if not isinstance(raw, dict):
        raise InputError(f"must be a table of names, not {brief(raw)}")
    limits.within(len(raw), limits.NAMES, "entries")
    return raw


def _time(raw: Any, reading: Reading) -> Time:
    """Read `[time]`, whose `days` may be a date, and record its start and length in `reading` for other sections."""
    if isinstance(raw, dict):
        with at("start"):
            reading.start = as_date(raw.get("start"))
        with at("days"):
            if as_date(raw.get("days")):
                raw = raw | {"days": day(raw["days"], reading)}
    time = section(Time, raw, reading)
    reading.days = time.days
    if time.start and time.start.toordinal() + time.days > datetime.date.max.toordinal():
        raise KeyProblem("start", "the study would end after the year 9999")
    return time


def _file_of_draws(raw: Any, reading: Reading) -> DrawSource | None:
    """Return the file that a design takes its draws from, if it names one."""
    if not isinstance(raw, dict):
        return None
    Design.check_keys(raw, *DrawSource.model_fields)
    options = {key: raw[key] for key in raw if key in DrawSource.model_fields}
    if options and raw.get("method") != "table":
        raise KeyProblem(next(iter(options)), 'goes with method = "table"')
    return section(DrawSource, options, reading) if options else None


def _tabled_names(raw: Any, reading: Reading, study: dict[str, Any]) -> list[str]:
    """Return the names that a design's table may give values to: of a file's headings, any in `study`'s texts."""
    source = _file_of_draws(raw, reading)
    if source is None:
        return section(Design, raw, reading).tabled
    words = {word for _, part in contents_of(study) if isinstance(part, str) for word in NAME.findall(part)} - RESERVED
    with at("file"), reading.table(source, words | set(reading.parameters)) as table:
        headed = headed_by(table, words)
    reading.notes.pop()  # the file is noted when its draws are read
    return [name for name in (*headed, *source.columns) if "[" not in name]


def _design(raw: Any, reading: Reading, wanted: set[str]) -> Design:
    """Read the design, with those columns of any file of draws that are named after a parameter that is `wanted`."""
    if source := _file_of_draws(raw, reading):
        with at("file"), reading.table(source) as table:
            draws = read_draws(table, source.columns, wanted)
        raw = {key: raw[key] for key in raw if key not in DrawSource.model_fields} | {"draws": draws}
    return section(Design, raw, reading)


def _parameter(raw: Any, reading: Reading) -> Prior | Value:
    """Read one entry of `[parameters]`: a prior, or else a number, a date or an expression, perhaps by region."""
    is_prior = isinstance(raw, dict) and not is_regional(raw)
    return section(Prior, raw, reading) if is_prior else day(raw, reading)


def _title(raw: Any, _: Reading) -> str:
    if not isinstance(raw, str):
        raise InputError(f"must be text in quotes, not {brief(raw)}")
    return raw


# The sections that take more than their class to read. For a table of names, this reads one entry.
_READERS: dict[str, Callable[..., Any]] = {
    "title": _title,
    "time": _time,
    "population": read_population,
    "contacts": read_layer,
    "parameters": _parameter,
    "interventions": read_intervention,
    "demography": read_demography,
    "metrics": read_metric,
}


def _read_section(name: str, study: dict[str, Any], reading: Reading, read: Callable[..., Any] | None = None) -> Any:
    """Read one section as its field of `Spec` declares it. `read` takes the place of the section's usual reader."""
    declared = SECTIONS[name]
    read = read or _READERS.get(name) or partial(section, declared.content)
    with at(name):
        if name in REQUIRED and name not in study:
            raise InputError(f"is missing; add a [{name}] section")
        is_unset = declared.is_optional and not study.get(name) and name != "noise"  # an empty [noise] turns it on
        if name not in study or is_unset:
            return declared.empty()
        if not declared.is_named:
            return read(study[name], reading)
        entries = {}
        for reading.entry, written in _table(study[name]).items():
            with at(reading.entry):
                entries[reading.entry] = read(written, reading)
        return entries


def _settle_names(study: dict[str, Any], reading: Reading) -> None:
    """Record the names that expressions and values may use: of parameters, walks, tables by region and strains."""
    with at("parameters"):
        parameters = _table(study.get("parameters", {}))
    reading.parameters = list(parameters)
    with at("design"):
        reading.parameters = list(dict.fromkeys([*parameters, *_tabled_names(study.get("design", {}), reading, study)]))
    reading.walks = {
        name for name, prior in parameters.items() if isinstance(prior, dict) and prior.get("dist") == "walk"
    }
    with at("by_region"):
        reading.regions.tables = _by_region(study.get("by_region", {}), reading)
    for name in reading.parameters:
        with at("parameters", name):
            check_usable_name(name)
    with at("strains"):
        reading.strains = list(_table(study.get("strains", {})))
    tables = [study.get(name) for name in ("stages", "outcomes", "immunity")]
    reading.counts = set(catalogue.BASIC_SERIES).union(*(table for table in tables if isinstance(table, dict)))


def read_spec(study: dict[str, Any], reading: Reading) -> Spec:
    """Read every section. The dates, parameters, regions and groups come first, because the rest refer to them."""
    for name in study:
        if name not in SECTIONS:
            raise KeyProblem(name, unknown("section", name, SECTIONS))
    sections = {"time": _read_section("time", study, reading)}
    _settle_names(study, reading)
    sections |= {name: SECTIONS[name].empty() for name in _FROM_THE_OTHERS}
    for name in (*_FIRST, *(name for name in SECTIONS if name != "metrics"), "metrics"):
        if name not in sections:
            sections[name] = _read_section(name, study, reading)
    sections["scenarios"] = sections["scenarios"] or {
        "baseline": Scenario(interventions=list(sections["interventions"]))
    }
    with at("sweep"):
        sections["sweep"] = read_sweep(study.get("sweep", {}), reading, list(sections["scenarios"]))
    spec = Spec(**sections)

    event_series = {series for series in catalogue.countable(spec) if catalogue.counts_events(series, spec)}
    observations = _read_section("observations", study, reading, partial(read_observation, event_series=event_series))
    spec = replace(spec, observations=as_known(observations, spec.fit, reading))
    spec = replace(spec, by_region=_tables_in_use(spec, reading))
    wanted = {*spec.parameters, *(names_in(spec) & set(reading.parameters))}
    design = _read_section("design", study, reading, partial(_design, wanted=wanted))
    reading.parameters = [name for name in reading.parameters if name in wanted or name in (design.draws or ())]
    return replace(spec, design=design)


def _by_region(raw: Any, reading: Reading) -> dict[str, dict[str, Value]]:
    """Read the tables by region that a study has if it was read before and saved."""
    if not isinstance(raw, dict) or not all(
        NAME.fullmatch(name) and isinstance(table, dict) for name, table in raw.items()
    ):
        raise InputError("must hold tables of numbers by region, as Study.save writes them")
    reading.regions.tables = dict(raw)  # they may name each other
    return {name: {label: number(value, reading) for label, value in table.items()} for name, table in raw.items()}


def _tables_in_use(spec: Spec, reading: Reading) -> dict[str, dict[str, Value]]:
    """Return the tables by region that the study still refers to, cut down to its regions."""
    tables = reading.regions.tables
    in_use: dict[str, dict[str, Value]] = {}
    pending = list(names_in(spec)) if tables else []
    cure = "give the values that differ by region again"
    while pending:
        name = pending.pop()
        if name not in tables or name in in_use:
            continue
        if not spec.regions:
            raise KeyProblem(("by_region", name), f"is by region, and the study has none; {cure}")
        for label in spec.regions:
            if label not in tables[name]:
                raise KeyProblem(("by_region", name), f"has nothing for the region {label}; {cure}")
        in_use[name] = {label: tables[name][label] for label in spec.regions}
        pending += names_in(in_use[name])
    return {name: in_use[name] for name in tables if name in in_use}
