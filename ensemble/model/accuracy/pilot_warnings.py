"""Warnings from the pilot's members, about a study that runs but may not mean what its author intended."""

import math
from collections.abc import Iterator

import numpy as np

from ensemble.errors import listed
from ensemble.model.accuracy.trial import Trial, is_large
from ensemble.model.grid import Grid, Plan
from ensemble.model.parts.demography import dosed_at_birth
from ensemble.model.parts.doses import doses_of
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.finding import Tracing
from ensemble.model.parts.histories import finer, relative_variance, stages_on_cells
from ensemble.model.parts.past import Lineage, past_of
from ensemble.model.parts.start import start_of
from ensemble.model.solving.published import abrupt_changes
from ensemble.model.solving.results import Results
from ensemble.model.weights.lasting import PAST_DAYS
from ensemble.model.weights.mesh import over_steps
from ensemble.study import catalogue, names
from ensemble.study.draws.parameters import Values, evaluate
from ensemble.study.study_warnings import never_acting
from kernels.vectors.packed import unpack

REGROWN = (
    "the infected fall below one person and then grow again; a real epidemic or strain would most likely have ended "
    "there, so the later wave is an artefact, unless imports are added to restart it"
)
STAYS_DEAD = (
    "the infected fall below one person, and to nothing, though R is later above 1; whether the epidemic comes back "
    "depends on where the delays' tails are cut, so add imports if it should"
)
_MUCH_VARIANCE = 0.1  # of what a case transmits, over its mean squared: as superspreading with a k of 10
_FEW_INFECTED = 20  # on day 0, so that how much each of them transmits can decide whether there is an outbreak
_NOBODY = 1e-3  # people
_UNCHANGED = 1e-14  # by which the mean of a factor of 1 over a step may differ from 1


def idle_measures(trial: Trial, plan: Plan, epidemics: list[Epidemic]) -> Iterator[str]:
    """Warn of measures that change nothing in any member of any scenario, for a reason that their dates do not show."""
    spec = trial.spec
    ever_acts: dict[str, bool] = {}
    for epidemic, results in zip(epidemics, trial.solve(plan), strict=True):
        for name, intervention in epidemic.batch.interventions.items():
            acts = _can_find(epidemic, name) if name in epidemic.ways else _has_an_effect(epidemic, name)
            if intervention.when:
                days_in_force = results.arrays["summary"][:, list(catalogue.metrics(spec)).index(f"{name}_days")]
                acts &= bool(np.any(days_in_force > 0))
            ever_acts[name] = ever_acts.get(name, False) or acts
    tried = f" in the {trial.size} members tried" if trial.size > 1 else ""
    for name, acts in ever_acts.items():
        if not acts and name not in never_acting(spec):
            cure = "its levels and its dates" if spec.measures[name].when else "its dates and its size"
            if spec.measures[name].trace:
                cure += ", and that its scenarios have an intervention of its `of`"
            yield f"interventions.{name}: it never acts{tried}; check {cure}"


def _can_find(epidemic: Epidemic, name: str) -> bool:
    """Return whether a finder is ever in force for any share of people and, if it traces, has anyone to start from."""
    way, timing = epidemic.ways[name], epidemic.measures[name].timing
    is_ever_in_force = np.any(timing.first < 0) or over_steps(timing.strength, epidemic.batch.grid).any()
    return bool(is_ever_in_force and way.share.any() and (not isinstance(way, Tracing) or way.of))


def _has_an_effect(epidemic: Epidemic, name: str) -> bool:
    """Return whether an intervention, while it is in force, protects anyone or changes contacts or imports."""
    measure = epidemic.measures.get(name)
    if epidemic.batch.interventions[name].at_birth is not None:
        return bool(over_steps(dosed_at_birth(epidemic.batch, name), epidemic.batch.grid).any())
    if measure is None:
        doses = doses_of(epidemic.batch, [name])
        last_day = np.array([epidemic.batch.spec.time.days])
        return bool(doses and np.any(doses.unprotected(last_day) < 1))
    neutral = 0.0 if measure.is_import else 1.0
    for effect, applies in zip(measure.effects, epidemic.contacts.applies[name], strict=True):
        if effect.pairs is None or np.any(applies):
            means = over_steps(effect.curve, epidemic.batch.grid)[..., 0]
            if np.any(abs(means - neutral) > _UNCHANGED * neutral):
                return True
    return False


def undrawn_histories(epidemics: list[Epidemic]) -> Iterator[str]:
    """Warn where noise leaves out differences between cases that would change the chance of dying out."""
    spec = epidemics[0].batch.spec
    if spec.noise is None:
        return
    if spec.stages and spec.noise.stages is None and spec.noise.dispersion is None:
        courses = [
            (finer(epidemic.batch), course) for epidemic in epidemics for course in epidemic.stratification.courses
        ]
        variance = max(relative_variance(stages_on_cells(*course)).max() for course in courses)
        if variance > _MUCH_VARIANCE:
            cause = f"though their paths and stays make that vary by {math.sqrt(variance):.0%} (sd)"
            cure = "give noise.stages = true, or false if that is meant"
            yield f"noise: all cases transmit the mean of [stages], {cause}, so outbreaks die out too seldom; {cure}"
    if (spec.noise.stages or names.finders(spec)) and spec.initial and spec.initial.cases is None:
        infected = [start_of(epidemic).past.waiting(epidemic.course.infected.leaving) for epidemic in epidemics]
        if any(np.any((people.sum(axis=1) > 0) & (people.sum(axis=1) < _FEW_INFECTED)) for people in infected):
            cause = "no stays and no isolation are drawn for the few who were infected before day 0"
            yield f"initial: {cause}, so outbreaks die out too seldom; give initial.cases instead"


def endless_past(epidemics: list[Epidemic]) -> Iterator[str]:
    """Warn of a signal that levels off, if the infections before day 0 go back further than they are followed."""
    for epidemic in epidemics:
        lasting = [name for name, signal in epidemic.outcome_paths.signals.items() if signal.level.any()]
        if lasting and any(_reaches_back(lineage, epidemic.batch.grid) for lineage in past_of(epidemic).lineages):
            cause = (
                f"never falls to 0, and the infections before day 0 have no beginning, so it counts {PAST_DAYS} days"
            )
            yield f"outcomes.{lasting[0]}.signal: {cause} of them; start from cases, or from a history that begins at 0"
            return


def _reaches_back(lineage: Lineage, grid: Grid) -> bool:
    """Return whether a lineage still has infections, beside its greatest, as long ago as signals follow them."""
    infections = unpack(lineage.shape, lineage.members)[..., -grid.cells(PAST_DAYS) :, 0]
    return bool(np.any(infections[..., 0] > grid.spec.solver.tolerance * infections.max(axis=-1)))


def emptied_groups(trial: Trial, plan: Plan) -> str | None:
    """Warn of groups that demography empties. Others still meet them, and their share infected is then rounding."""
    if not trial.spec.demography or is_large(trial.spec):
        return None
    people = np.concatenate([results.by_patch(names.POPULATION) for results in trial.solve(plan)])
    is_emptied = ((people[:, 0] >= 1) & (people.min(axis=1) < _NOBODY)).any(axis=0)
    if not is_emptied.any():
        return None
    groups = listed(np.array(list(trial.spec.population.size))[is_emptied])
    cause = "though the others keep their contacts with it, so that the results depend on rounding"
    return f"demography: nobody is left in {groups}, {cause}; check births, widths and deaths"


def unreached_groups(trial: Trial, plan: Plan) -> Iterator[str]:
    """Warn of groups that could be infected and never are, though others are."""
    if is_large(trial.spec):
        return
    labels = np.array(list(trial.spec.population.size))
    unreached = np.zeros(len(labels), bool)
    for values, results in zip(trial.values.values(), trial.solve(plan), strict=True):
        unreached |= (_open_to_infection(values, results) & _never_infected(results)).any(axis=0)
    if unreached.any():
        groups = listed(labels[unreached])
        yield (
            f"initial: the start never reaches {groups}, as no contact leads there from the groups that it infects; "
            "check the contacts, or start from a history, a density or imports, which reach every group"
        )


def _open_to_infection(values: Values, results: Results) -> np.ndarray:
    """Return whether each (patch, group) starts with susceptible people, whose susceptibility is above 0."""
    population = results.spec.population
    written = population.susceptibility
    by_group = written if isinstance(written, list) else [written] * len(population.size)
    members_and_regions = results.arrays["susceptible"][:, 0, ..., 0].shape
    is_open = results.by_patch("susceptible")[:, 0] > 0
    for group, susceptibility in enumerate(by_group):
        is_open[:, group] &= np.broadcast_to(evaluate(susceptibility, values) > 0, members_and_regions).ravel()
    return is_open


def _never_infected(results: Results) -> np.ndarray:
    """Return whether each (patch, group) has no infections, in a patch that has some."""
    infections = results.by_patch("infections").sum(axis=1)
    return (infections == 0) & (infections.sum(axis=1, keepdims=True) > 0)


def scheme_advice(epidemic: Epidemic) -> Iterator[str]:
    """Yield the warnings that the papers give about their schemes, where they apply to this epidemic."""
    grid = epidemic.batch.grid
    method = grid.spec.solver.method
    if method in ("predictor-corrector", "hybrid"):
        mass = epidemic.plain_course.infectiousness.array()[..., 0].sum(axis=1)
        mean_interval = (mass * (np.arange(mass.shape[1]) + 0.5)).sum(axis=1) / mass.sum(axis=1) * grid.step
        r = epidemic.onset().reproduction_number
        if np.any(grid.step * (r - 1) >= mean_interval):
            limit = np.min(mean_interval / np.maximum(r - 1, 1e-9))
            yield f"solver.step: the predictor-corrector is stable only below a step of about {limit:.2g}"
    if method == "galerkin" and np.any(abrupt_changes(epidemic) < grid.spec.time.days):
        yield 'solver.method: galerkin is inaccurate after a jump, a kink or an arbitrary start; "hybrid" is not'
