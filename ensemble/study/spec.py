"""`Spec`: the data of a study's sections, with every file read in."""

from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from typing import Any

from ensemble.study.sections import sweep as sweeps
from ensemble.study.sections.demography import Demography
from ensemble.study.sections.design import Design, Noise, Scenario
from ensemble.study.sections.disease import Disease, Immunity, Initial, Outcome, Stage, Strain
from ensemble.study.sections.fitting import Backtest, Fit
from ensemble.study.sections.interventions import Intervention, following
from ensemble.study.sections.mobility import Mobility
from ensemble.study.sections.observations import Observation
from ensemble.study.sections.population import Layer, Population
from ensemble.study.sections.settings import Metric, Output, Solver, Time
from ensemble.study.sections.sweep import Combination, Sweep
from ensemble.study.values.expressions import Expression, Value
from ensemble.study.values.priors import Prior


@dataclass(frozen=True, eq=False)
class Spec:
    """A study file as typed data, with a field for each section.

    Each section has been checked by itself. `Definition` checks them against each other and adds the sampler, and
    `Study` is the public wrapper of that.
    """

    title: str
    time: Time
    population: Population
    contacts: dict[str, Layer]
    parameters: dict[str, Prior | Value]
    disease: Disease
    stages: dict[str, Stage]
    outcomes: dict[str, Outcome]
    initial: Initial | None
    interventions: dict[str, Intervention]
    scenarios: dict[str, Scenario]
    design: Design
    solver: Solver
    output: Output
    immunity: dict[str, Immunity] = field(default_factory=dict)
    mobility: Mobility | None = None
    noise: Noise | None = None
    observations: dict[str, Observation] = field(default_factory=dict)
    fit: Fit | None = None
    by_region: dict[str, dict[str, Value]] = field(default_factory=dict)  # see regional.py
    metrics: dict[str, Metric | Expression] = field(default_factory=dict)
    sweep: Sweep = field(default_factory=dict)
    backtest: Backtest | None = None
    demography: Demography | None = None
    strains: dict[str, Strain] = field(default_factory=dict)

    def as_written(self) -> dict[str, Any]:
        """Return the sections by name. One that has a default here is left out if it is empty."""
        return {
            section.name: getattr(self, section.name)
            for section in fields(self)
            if getattr(self, section.name) or section.default_factory is MISSING
        }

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
