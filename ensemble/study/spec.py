"""`Spec`: the data of a study's sections, with every file read in."""

from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property
from typing import Annotated, Any

from ensemble.study.roles import OF_RUNS_ALONE, Declaration, Role
from ensemble.study.sections import sweep as sweeps
from ensemble.study.sections.demography import Demography
from ensemble.study.sections.design import Design, Noise, Scenario
from ensemble.study.sections.disease import Disease, Immunity, Initial, Outcome, Stage, Strain
from ensemble.study.sections.fitting import Backtest, Fit
from ensemble.study.sections.interventions import FINDS_NOBODY, Finder, Intervention, following
from ensemble.study.sections.mobility import Mobility
from ensemble.study.sections.observations import Observation
from ensemble.study.sections.population import Layer, Population
from ensemble.study.sections.releases import release_days
from ensemble.study.sections.settings import Metric, Output, Solver, Time
from ensemble.study.sections.sweep import Combination, Sweep
from ensemble.study.values.expressions import Expression, Value
from ensemble.study.values.priors import Prior

SUSCEPTIBLE = "susceptible"


@dataclass(frozen=True, eq=False)
class Spec:
    """A study file as typed data, with a field for each section, which declares that section's role.

    Each section has been checked by itself. `Definition` checks them against each other and adds the sampler, and
    `Study` is the public wrapper of that.
    """

    title: Annotated[str, Role.RESULTS]
    time: Annotated[Time, Role.MODEL]
    population: Annotated[Population, Role.MODEL]
    contacts: Annotated[dict[str, Layer], Role.MODEL]
    parameters: Annotated[dict[str, Prior | Value], Role.VALUES]
    disease: Annotated[Disease, Role.MODEL]
    stages: Annotated[dict[str, Stage], Role.MODEL]
    outcomes: Annotated[dict[str, Outcome], Role.MODEL]
    initial: Annotated[Initial | None, Role.MODEL]
    interventions: Annotated[dict[str, Intervention], Role.MODEL]
    scenarios: Annotated[dict[str, Scenario], Role.VALUES]
    design: Annotated[Design, Role.MEMBERS]
    solver: Annotated[Solver, Role.SOLVER]
    output: Annotated[Output, Role.RESULTS]
    immunity: Annotated[dict[str, Immunity], Role.EXTENSION] = field(default_factory=dict)
    mobility: Annotated[Mobility | None, Role.EXTENSION] = None
    noise: Annotated[Noise | None, Role.MEMBERS] = None
    observations: Annotated[dict[str, Observation], Role.DATA] = field(default_factory=dict)
    fit: Annotated[Fit | None, Role.DATA] = None
    by_region: Annotated[dict[str, dict[str, Value]], Role.VALUES] = field(default_factory=dict)  # see regional.py
    metrics: Annotated[dict[str, Metric | Expression], Role.RESULTS] = field(default_factory=dict)
    sweep: Annotated[Sweep, Role.MEMBERS] = field(default_factory=dict)
    backtest: Annotated[Backtest | None, Role.BACKTEST] = None
    demography: Annotated[Demography | None, Role.EXTENSION] = None
    strains: Annotated[dict[str, Strain], Role.EXTENSION] = field(default_factory=dict)

    def as_written(self) -> dict[str, Any]:
        """Return the sections by name. An empty table whose field has `default_factory` is left out."""
        return {
            section.name: getattr(self, section.name)
            for section in fields(self)
            if getattr(self, section.name) or section.default_factory is MISSING
        }

    def sections_of(self, *roles: Role) -> dict[str, Any]:
        """Return the sections that have one of some roles, by name."""
        return {name: getattr(self, name) for name, declared in SECTIONS.items() if declared.role in roles}

    def without(self, *roles: Role) -> "Spec":
        """Return the study without the sections of some roles, but for `output.every`, which triggers may use."""
        emptied = {name: SECTIONS[name].empty() for name in self.sections_of(*roles)}
        if "output" in emptied:
            emptied["output"] = Output.model_construct(every=self.output.every)
        return replace(self, **emptied)

    def as_fitted(self) -> "Spec":
        """Return what a fit depends on: the model in the scenario that produced the data, and those data."""
        scenarios = {self.fitted_scenario: self.scenario(self.fitted_scenario)}
        return replace(self.without(*OF_RUNS_ALONE, Role.BACKTEST), scenarios=scenarios)

    def extensions(self) -> list[str]:
        """Name what the study has beyond the model that every scheme can solve, as a message would."""
        used = {f"[{name}]": section for name, section in self.sections_of(Role.EXTENSION).items()}
        used["[mobility]"] = used["[mobility]"] and self.joins_regions  # since one region by itself has no travel
        used["regions that are joined (when.together)"] = self.joins_regions
        used["reinfection (disease.recovery, or an exit to susceptible)"] = self.has_immunity
        used["[noise]"] = self.noise
        return [feature for feature, is_used in used.items() if is_used]

    @property
    def has_immunity(self) -> bool:
        """Whether the study has classes of immunity, or anyone can be infected twice."""
        returns = any(SUSCEPTIBLE in stage.to for stage in self.stages.values())
        return bool(self.immunity or self.disease.recovery or returns)

    @property
    def fit_settings(self) -> Fit:
        return self.fit or Fit.model_construct()

    @property
    def backtest_settings(self) -> Backtest:
        return self.backtest or Backtest.model_construct()

    @property
    def backtest_days(self) -> list[float]:
        """The days on which a backtest forecasts: those that the study gives, or else each release within it."""
        releases = release_days(self.observations)
        return self.backtest_settings.dates or [day for day in releases if 0 <= day <= self.time.days]

    @property
    def swept(self) -> list[str]:
        """The parameters that the sweep fixes."""
        return list(sweeps.settings_in(self.sweep))

    @cached_property
    def combinations(self) -> dict[str, Combination]:
        """What is run, by label: the scenarios as they are written or, where they are swept, at each combination."""
        return sweeps.combinations(list(self.scenarios), self.sweep, self.time.start)

    @cached_property
    def representatives(self) -> list[str]:
        """The labels of the scenarios that stand for all. Without a sweep, they are all."""
        return sweeps.representatives(list(self.scenarios), self.sweep)

    def scenario(self, label: str) -> Scenario:
        """Return a scenario as it is written, or one combination of a swept one."""
        if label in self.scenarios:
            return self.scenarios[label]
        name, values = self.combinations[label]
        written = self.scenarios[name]
        return written.model_copy(update={"parameters": written.parameters | values})

    @property
    def regions(self) -> list[str]:
        return self.population.regions or []

    @property
    def ignores_its_data(self) -> bool:
        """Whether the study has data, and yet draws its members from the priors."""
        return self.design.method != "table" and any(observation.data for observation in self.observations.values())

    @cached_property
    def measures(self) -> dict[str, Intervention]:
        """The interventions as they act: one that is `with` another has that one's switch and dates."""
        return following(self.interventions)

    def measures_in(self, label: str) -> dict[str, Intervention]:
        """Return the interventions that a study of one scenario needs: its own, and stand-ins for other finders."""
        acting = self.scenario(label).interventions
        return {
            name: measure if name in acting else FINDS_NOBODY
            for name, measure in self.measures.items()
            if name in acting or isinstance(measure, Finder)
        }

    @property
    def strain_count(self) -> int:
        """The number of strains, which is 1 in a study without them."""
        return len(self.strains) or 1

    @property
    def fitted_scenario(self) -> str:
        """The scenario that produced the data."""
        return (self.fit and self.fit.scenario) or next(iter(self.scenarios))

    @cached_property
    def joins_regions(self) -> bool:
        """Whether no region can take a step without the others."""
        has_joint_trigger = any(measure.when and measure.when.together for measure in self.interventions.values())
        return len(self.regions) > 1 and bool(self.mobility or has_joint_trigger)


SECTIONS = {name: Declaration.of(name, hint) for name, hint in Spec.__annotations__.items()}
