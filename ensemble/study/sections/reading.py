"""Read a study's sections in the order that they depend on each other."""

import datetime
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.draws import DrawSource, read_draws
from ensemble.section import Section
from ensemble.study.sections import names
from ensemble.study.sections.backtest import Backtest
from ensemble.study.sections.demography import read_demography
from ensemble.study.sections.design import Design, Noise, Scenario
from ensemble.study.sections.disease import Disease, Immunity, Initial, Outcome, Stage
from ensemble.study.sections.interventions import Intervention
from ensemble.study.sections.metrics import read_metric
from ensemble.study.sections.mobility import Mobility
from ensemble.study.sections.observations import Fit
from ensemble.study.sections.observed_data import as_known, read_observation
from ensemble.study.sections.population import read_layer, read_population
from ensemble.study.sections.settings import Output, Solver, Time
from ensemble.study.sections.spec import Spec
from ensemble.study.sections.strains import Strain
from ensemble.study.sections.sweep import read_sweep
from ensemble.study.values.context import Reading, Value, as_date, at, section
from ensemble.study.values.expressions import NAME, RESERVED
from ensemble.study.values.fields import day, number
from ensemble.study.values.priors import Prior
from ensemble.study.values.regional import is_regional

T = TypeVar("T")
S = TypeVar("S", bound=Section)
_WITHOUT_EXPRESSIONS = {"title", "file", "dist", "design", "solver", "output", "series", "data", "travellers", "fit"}
_WITHOUT_EXPRESSIONS |= {"take", "names", "backtest", "among", "strain"}
_LISTS_OF_LABELS = {"layers", "groups", "stages", "regions", "from"}
_LEFT_OUT_IF_EMPTY = ("immunity", "observations", "by_region", "metrics", "sweep", "strains")
_DEEPEST = 20  # levels of nesting: more than any study has, and a stop to data that contain themselves


def plain(value: Any, depth: int = 0, keep_none: bool = False) -> Any:
    """Return sections, NumPy and pandas objects, paths and tuples as the tables, lists and numbers of a TOML file."""
    if type(value) in (float, str, int, bool):
        return value
    limits.within(depth, _DEEPEST, "levels of nesting")
    if isinstance(value, Section):
        value = value.as_written()
    elif isinstance(value, Spec):
        sections = {field.name: getattr(value, field.name) for field in fields(Spec)}
        value = {key: content for key, content in sections.items() if content or key not in _LEFT_OUT_IF_EMPTY}
    elif hasattr(value, "to_pandas") and value.ndim:
        value = value.to_pandas()
    if hasattr(value, "iloc") and any(axis.dtype.kind not in "iu" for axis in value.axes):  # pandas labels are kept
        has_row_labels = value.ndim > 1 and value.index.dtype.kind not in "iu"
        value = dict(value.iterrows() if has_row_labels else value.items())
    if isinstance(value, Mapping):
        kept = ((key, entry) for key, entry in value.items() if keep_none or entry is not None)
        return {str(key): plain(entry, depth + 1, keep_none) for key, entry in kept}
    if isinstance(value, list | tuple | range):
        return [entry if type(entry) is float else plain(entry, depth + 1) for entry in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist(), depth)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _table(raw: Any, _: Reading) -> dict[str, Any]:
    if not isinstance(raw, dict):
        raise InputError(f"must be a table of names, not {brief(raw)}")
    limits.within(len(raw), limits.NAMES, "entries")
    return raw


def names_in(raw: Any) -> Iterator[str]:
    """Yield every word that the expressions in some plain data might use."""
    if isinstance(raw, str):
        yield from NAME.findall(raw)
    elif isinstance(raw, list):
        for entry in raw:
            yield from names_in(entry)
    elif isinstance(raw, dict):
        for key, entry in raw.items():
            holds_labels = key in _LISTS_OF_LABELS and not isinstance(entry, dict)
            if key not in _WITHOUT_EXPRESSIONS and not holds_labels:
                yield from names_in(entry)


def _time(raw: Any, reading: Reading) -> Time:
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


def _design(raw: Any, reading: Reading, study: dict[str, Any]) -> Design:
    """Read the design, with any file of draws. Its columns may be any parameters that the study mentions."""
    if isinstance(raw, dict):
        Design.check_keys(raw, *DrawSource.model_fields)
        if options := {key: raw[key] for key in raw if key in DrawSource.model_fields}:
            if raw.get("method") != "table":
                raise KeyProblem(next(iter(options)), 'goes with method = "table"')
            source = section(DrawSource, options, reading)
            optional = set(reading.parameters) | (set(names_in(study)) - RESERVED)
            with at("file"), reading.table(source, optional) as table:
                draws = read_draws(table, source.columns, optional)
            raw = {key: raw[key] for key in raw if key not in options} | {"draws": draws}
    return section(Design, raw, reading)


def read_spec(raw: dict[str, Any], reading: Reading) -> Spec:
    """Read every section. The dates, parameters, regions and groups come first, because the rest refer to them."""
    known = [field.name for field in fields(Spec)]
    for key in raw:
        if key not in known:
            raise KeyProblem(key, unknown("section", key, known))

    def read_section(key: str, read: Callable[[Any, Reading], T], required: bool = False) -> T:
        with at(key):
            if required and key not in raw:
                raise InputError(f"is missing; add a [{key}] section")
            return read(raw.get(key, {}), reading)

    def read_optional(key: str, model: type[S]) -> S | None:
        return read_section(key, partial(section, model)) if raw.get(key) else None

    def read_entries(key: str, read: Callable[[Any, str], T]) -> dict[str, T]:
        entries = {}
        for name, written in read_section(key, _table).items():
            with at(key, name):
                entries[name] = read(written, name)
        return entries

    def read_tables(key: str, model: type[S]) -> dict[str, S]:
        return read_entries(key, lambda written, _: section(model, written, reading))

    title = raw.get("title", "")
    if not isinstance(title, str):
        raise KeyProblem("title", f"must be text in quotes, not {brief(title)}")
    time = read_section("time", _time, required=True)
    parameters = read_section("parameters", _table)
    reading.parameters = list(parameters)
    design = read_section("design", partial(_design, study=raw))
    reading.parameters += [name for name in design.draws or {} if name not in parameters and "[" not in name]
    reading.walks = {
        name for name, prior in parameters.items() if isinstance(prior, dict) and prior.get("dist") == "walk"
    }
    reading.regions.tables = read_section("by_region", _by_region)
    for name in reading.parameters:
        if name in RESERVED or not NAME.fullmatch(name):
            raise KeyProblem(("parameters", name), "use letters, digits and _, and not t, tau, pi or a function's name")
    reading.strains = list(read_section("strains", _table))
    population = read_section("population", read_population, required=True)
    interventions = read_tables("interventions", Intervention)
    scenarios = read_tables("scenarios", Scenario) or {"baseline": Scenario(interventions=list(interventions))}
    spec = Spec(
        title=title,
        time=time,
        population=population,
        contacts=read_entries("contacts", lambda written, name: read_layer(written, reading, name)),
        parameters=read_entries("parameters", lambda written, _: _parameter(written, reading)),
        disease=read_section("disease", partial(section, Disease), required=True),
        stages=read_tables("stages", Stage),
        outcomes=read_tables("outcomes", Outcome),
        initial=read_optional("initial", Initial),
        interventions=interventions,
        scenarios=scenarios,
        design=design,
        solver=read_section("solver", partial(section, Solver)),
        output=read_section("output", partial(section, Output)),
        immunity=read_tables("immunity", Immunity),
        mobility=read_optional("mobility", Mobility),
        noise=read_section("noise", partial(section, Noise)) if "noise" in raw else None,  # even if it is empty
        demography=read_section("demography", read_demography) if raw.get("demography") else None,
        strains=read_tables("strains", Strain),
        fit=read_optional("fit", Fit),
        backtest=read_optional("backtest", Backtest),
        metrics=read_entries("metrics", lambda written, _: read_metric(written, reading)),
        sweep=read_section("sweep", partial(read_sweep, scenarios=list(scenarios))),
    )
    flows = {series for series in names.countable(spec) if names.is_flow(series, spec)}
    observations = read_entries("observations", lambda written, name: read_observation(written, reading, name, flows))
    spec = replace(spec, observations=as_known(observations, spec.fit, reading))
    return replace(spec, by_region=_tables_in_use(spec, reading))


def _parameter(raw: Any, reading: Reading) -> Prior | Value:
    is_prior = isinstance(raw, dict) and not is_regional(raw)
    return section(Prior, raw, reading) if is_prior else day(raw, reading)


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
    pending = list(names_in(plain(spec))) if tables else []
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
        pending += names_in(list(in_use[name].values()))
    return {name: in_use[name] for name in tables if name in in_use}
