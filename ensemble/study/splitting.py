"""Cut a study with regions into a study for each."""

from collections import defaultdict
from typing import Any

from ensemble.study.draws.designs import Sampler
from ensemble.study.roles import Role
from ensemble.study.sections.interventions import FINDS_NOBODY, Finder
from ensemble.study.sections.releases import day_of_knowledge
from ensemble.study.spec import Spec
from ensemble.study.values.walking import plain

Sections = dict[str, Any]


class RegionSplitter:
    """An index of a study by region, from which one region's sections are made without a pass over the others."""

    def __init__(self, spec: Spec, sampler: Sampler) -> None:
        self._spec = spec
        sections = plain(spec.without(Role.RESULTS))
        self._sections = sections | {"mobility": {}, "design": {}}  # both of which name other regions
        tabled = {name: float(sampler.medians[name].flat[0]) for name in sampler.columns if name in sampler.medians}
        self._sections["parameters"] = sections["parameters"] | tabled
        if (as_of := day_of_knowledge(spec.observations, spec.fit)) is not None:  # a region's data may end earlier
            self._sections["fit"] = sections.get("fit", {}) | {"as_of": as_of}
        self._measures = {name: plain(measure) for name, measure in spec.measures.items()}
        self._acting = {name: set(measure.regions or spec.regions) for name, measure in spec.measures.items()}
        self._observed = {
            name: set(observation.regions or spec.regions) for name, observation in spec.observations.items()
        }
        self._rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for name, observation in spec.observations.items():
            for row, label in enumerate((observation.published and observation.published.region) or ()):
                self._rows[name, label].append(row)

    def _measure(self, name: str, label: str) -> Sections:
        """Return an intervention as it acts in one region. One that does not act there is kept, and does nothing."""
        measure = self._spec.measures[name]
        if label in self._acting[name] and measure.travel is None:
            return _without_regions(self._measures[name])
        if isinstance(measure, Finder):
            return plain(FINDS_NOBODY)
        if measure.effect == "coverage":  # so that `protected` is still a series there
            return _without_regions(self._measures[name]) | {"coverage": 0.0}
        if measure.effect == "at_birth":
            return {"at_birth": 0.0, "into": measure.into}
        return {"imports": 0.0, "strain": measure.strain} if measure.effect == "imports" else {"factor": 1.0}

    def _observation(self, name: str, label: str) -> Sections | None:
        """Return an observation with only one region's rows, or None if it does not cover that region."""
        observation = _without_regions(self._sections["observations"][name])
        data = observation.get("data", {})
        if label not in self._observed[name] or ("region" in data and (name, label) not in self._rows):
            return None
        if "region" in data:
            rows = self._rows[name, label]
            observation["data"] = {
                key: [column[row] for row in rows] if isinstance(column, list) else column
                for key, column in data.items()
            }
        return observation

    def sections_of(self, label: str) -> Sections:
        """Return the sections of a study of the region `label` alone, as plain data."""
        observations = {name: self._observation(name, label) for name in self._spec.observations}
        return self._sections | {
            "population": self._sections["population"] | {"regions": [label], "names": None},
            "interventions": {name: plain(self._measure(name, label)) for name in self._spec.interventions},
            "observations": {name: observation for name, observation in observations.items() if observation},
            "by_region": {name: {label: table[label]} for name, table in self._spec.by_region.items()},
        }


def _without_regions(section: Sections) -> Sections:
    return {key: value for key, value in section.items() if key != "regions"}
