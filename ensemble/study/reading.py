"""Read a study's sections in the order that they depend on each other."""

import datetime
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeVar

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, brief, unknown
from ensemble.readers.shapes.draws import DrawSource, headed_by, read_draws
from ensemble.section import Section
from ensemble.study import names
from ensemble.study.sections.demography import read_demography
from ensemble.study.sections.design import Design, Noise, Scenario
from ensemble.study.sections.disease import Disease, Immunity, Initial, Outcome, Stage, Strain
from ensemble.study.sections.fitting import Backtest, Fit
from ensemble.study.sections.interventions import Intervention
from ensemble.study.sections.mobility import Mobility
from ensemble.study.sections.observed_data import as_known, read_observation
from ensemble.study.sections.population import read_layer, read_population
from ensemble.study.sections.settings import Output, Solver, Time, read_metric
from ensemble.study.sections.sweep import read_sweep
from ensemble.study.spec import Spec
from ensemble.study.values.context import Reading, as_date, at, section
from ensemble.study.values.expressions import NAME, RESERVED, Value
from ensemble.study.values.fields import day, number
from ensemble.study.values.priors import Prior
from ensemble.study.values.regional import is_regional
from ensemble.study.values.walking import contents_of, names_in

T = TypeVar("T")
S = TypeVar("S", bound=Section)


def _table(raw: Any, _: Reading) -> dict[str, Any]:
    if not isinstance(raw, dict):
        raise InputError(f"must be a table of names, not {brief(raw)}")
    limits.within(len(raw), limits.NAMES, "entries")
    return raw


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
    """Return the names that a design's table may give values to. Of a file's columns, they are any that a text has."""
    source = _file_of_draws(raw, reading)
    if source is None:
        return [name for name in section(Design, raw, reading).draws or () if "[" not in name]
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
    reading.parameters = list(dict.fromkeys([*parameters, *read_section("design", partial(_tabled_names, study=raw))]))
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
        design=Design(),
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
    spec = replace(spec, by_region=_tables_in_use(spec, reading))
    design = read_section("design", partial(_design, wanted={*parameters, *(names_in(spec) & set(reading.parameters))}))
    reading.parameters = [name for name in reading.parameters if name in parameters or name in (design.draws or ())]
    return replace(spec, design=design)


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
