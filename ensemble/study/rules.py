"""The rules that tie a study's sections together."""

import re
from collections.abc import Collection, Iterable
from graphlib import CycleError

from ensemble import limits
from ensemble.errors import InputError, KeyProblem, listed, unknown
from ensemble.study import names
from ensemble.study.reading import Spec
from ensemble.study.values import at


def check_rules(spec: Spec, parameters: list[str]) -> None:
    """Raise at the first broken rule."""
    _timing(spec)
    if spec.stages:
        _stages(spec)
    _outputs(spec)
    _interventions(spec)
    for name, scenario in spec.scenarios.items():
        with at("scenarios", name):
            _known("interventions", scenario.interventions, spec.interventions)
            _known("parameters", scenario.parameters, parameters)
    if spec.initial is None and all(each.imports is None for each in spec.interventions.values()):
        raise KeyProblem("initial", "is missing; give incidence, infected, density or history, or start from imports")


def _known(key: str, given: Iterable[str] | None, known: Collection[str]) -> None:
    seen = set()
    for name in given or ():
        if name not in known:
            raise KeyProblem(key, unknown(key if key == "series" else key[:-1], name, known))
        if name in seen:
            raise KeyProblem(key, f"lists {name!r} twice; remove one")
        seen.add(name)


def _timing(spec: Spec) -> None:
    disease = spec.disease
    given = disease.given("generation_interval", "infectiousness") + ["[stages]"] * bool(spec.stages)
    if len(given) != 1:
        found = f", not {' and '.join(given)}" if given else ""
        raise KeyProblem("disease", f"give exactly one of generation_interval, infectiousness and [stages]{found}")
    if disease.infectiousness is not None and disease.removal is None:
        raise KeyProblem(("disease", "removal"), "is missing; infectiousness is per person still infected, so needs it")
    if spec.stages and disease.removal is not None:
        raise KeyProblem(("disease", "removal"), "does not go with [stages], whose final stages are the removed")


def _stages(spec: Spec) -> None:
    for name, stage in spec.stages.items():
        with at("stages", name):
            for target in stage.to:
                if target not in spec.stages:
                    raise KeyProblem(("to", target), unknown("stage", target, spec.stages))
            if len(rest := [target for target, way in stage.to.items() if way.probability is None]) > 1:
                raise KeyProblem("to", f"{listed(rest)} have no probability; only one exit may take the rest")
            if not stage.to and stage.infectiousness != 0:
                raise KeyProblem("infectiousness", "a stage without exits counts as removed; give it an exit")
    try:
        names.stage_order(spec)
    except CycleError as error:
        raise KeyProblem("stages", f"{' -> '.join(error.args[1])} is a cycle; remove one of these exits") from None
    entries = [name for name in spec.stages if not any(name in stage.to for stage in spec.stages.values())]
    if len(entries) > 1:
        raise KeyProblem("stages", f"nothing leads to {listed(entries)}; the infected need exactly one entry stage")
    levels = [stage.infectiousness for stage in spec.stages.values()]
    if all(level == 0 or (isinstance(level, list) and not any(level)) for level in levels):
        raise KeyProblem("stages", "no stage is infectious; give one an infectiousness above 0")


def _outputs(spec: Spec) -> None:
    taken = {*names.COORDINATES, *names.FIXED, *names.BOOKKEEPING}
    claims = [("stages", name, [name, f"{name}_new"]) for name in spec.stages]
    claims += [("outcomes", name, [name, f"{name}_new"]) for name in spec.outcomes]
    claims += [("interventions", name, [f"{name}_active"]) for name in names.triggered(spec)]
    for key, name, outputs in claims:
        with at(key, name):
            if not re.fullmatch(r"[^\W_][\w -]{0,63}", name):
                raise InputError("this name becomes a folder in the store; use up to 64 letters, digits, _ and -")
            for output in outputs:
                if output.casefold() in taken:
                    raise InputError(f"collides with the output {output!r}; choose another name")
                taken.add(output.casefold())
    with at("output"):
        _known("series", spec.output.series, names.all_series(spec))
    with at("output", "every"):
        limits.within(spec.time.days / spec.output.every, limits.STEPS, "output times", "raise it")
    for place, length in ((("solver", "step"), spec.solver.step), (("output", "tau_step"), spec.output.tau_step)):
        with at(*place):
            limits.within(spec.time.days / (length or 1), limits.STEPS, "steps", "raise it")


def _interventions(spec: Spec) -> None:
    filters = {
        series for name, each in spec.outcomes.items() if each.flow_in is not None for series in (name, f"{name}_new")
    }
    for name, each in spec.interventions.items():
        with at("interventions", name):
            _known("layers", each.layers, spec.contacts)
            _known("groups", each.groups, spec.population.size)
            _known("stages", each.stages, spec.stages)
            if each.when:
                with at("when"):
                    if each.when.series in {"r_effective", *filters}:
                        raise KeyProblem(
                            "series", "cannot switch a measure; use a count of a stage, or of an outcome with `enter`"
                        )
                    _known("series", [each.when.series], names.group_series(spec))
