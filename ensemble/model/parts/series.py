"""What each series is: a sum of signals from the solved state. Outputs and triggers both work from this."""

from dataclasses import dataclass, field

from ensemble.model.batch import Array
from ensemble.model.parts.epidemic import Epidemic
from ensemble.model.parts.passages import Compartment, Passage
from ensemble.model.parts.start import Start
from ensemble.study import names


@dataclass(frozen=True)
class Flow:
    """Those who have set out for a passage since the previous output: its share of the new cohorts."""

    passage: Passage


@dataclass(frozen=True)
class Waiting:
    """Those who will make a passage and have not yet."""

    passage: Passage
    of_disease: bool  # or else of an outcome


@dataclass(frozen=True)
class Level:
    layer: int


@dataclass(frozen=True, eq=False)
class Given:
    values: Array  # (member, time, group)


Signal = Flow | Waiting | Level | Given
Terms = list[tuple[float, Signal]]


@dataclass(frozen=True)
class Series:
    now: Terms  # signals as they are, with their signs
    change: Terms = field(default_factory=list)  # their changes since the previous output
    running: bool = False  # whether all that is added up from time 0
    offset: Array | None = None  # (member, group)


def series_of(epidemic: Epidemic, start: Start, name: str) -> Series:
    """Any series that counts people, but for an outcome with `flow_in`."""
    course, levels = epidemic.course, epidemic.levels
    if name == "susceptible":
        return Series([(-1, Level(levels.index("taken")))], offset=start.susceptible)
    if name == "protected":
        return Series([(1, Level(levels.index(name)))] if name in levels else [])
    if name == "infections":
        return _entries(course.infected, True)
    if name == "removed":
        shrinking = [(-1.0, Waiting(way, True)) for way in course.infected.leaving]
        return Series(_entries(course.infected, True).now, [*shrinking], True, epidemic.people.immune)
    base = name.removesuffix("_new") if names.is_flow(name, epidemic.batch.spec) else name
    compartment, of_disease = (
        {"infected": course.infected, **course.stages, **epidemic.outcomes}[base],
        base not in epidemic.outcomes,
    )
    if name == base and compartment.leaving:
        return Series([(sign, Waiting(way, of_disease)) for sign, way in compartment.balance() if way.delay])
    entries = _entries(compartment, of_disease)
    return Series(entries.now, entries.change, running=name == base)


def _entries(compartment: Compartment, of_disease: bool) -> Series:
    """Those who set out for it, less the growth in the number on their way."""
    on_their_way: Terms = [(-1, Waiting(way, of_disease)) for way in compartment.entering if way.delay]
    return Series([(1, Flow(way)) for way in compartment.entering], on_their_way)


def mixing(epidemic: Epidemic) -> Series:
    """N(t): the people of each group who mix."""
    absent: Terms = [(-1, Level(i)) for i, name in enumerate(epidemic.levels) if name == "absent"]
    return Series(absent, offset=epidemic.people.size)
