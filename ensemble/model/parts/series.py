"""What each series is: a sum of tallies from the solved state. Outputs and triggers both work from this."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ensemble.model.batch import Array
from ensemble.model.parts.course import Course
from ensemble.model.parts.doses import partly_protected
from ensemble.model.parts.epidemic import ABSENT, BIRTHS, HEADCOUNT, OTHER_DEATHS, TAKEN, Epidemic
from ensemble.model.parts.immunity.classes import PROTECTED
from ensemble.model.parts.outcomes import OutcomePaths
from ensemble.model.parts.passages import EVERYONE, Compartment, Passage
from ensemble.model.parts.start import Start
from ensemble.model.weights.profiles import Profile
from ensemble.study import catalogue, names
from ensemble.study.catalogue import Kind, SeriesRecord
from ensemble.study.spec import SUSCEPTIBLE


@dataclass(frozen=True)
class Flow:
    """Those who have set out for a passage since the previous output: its share of the new cohorts."""

    passage: Passage


@dataclass(frozen=True)
class Waiting:
    """Those who will make a passage and have not yet."""

    passage: Passage
    is_outcome: bool  # whether the passage is into or out of an outcome, and not one of the disease itself


@dataclass(frozen=True)
class Weighted:
    """Those who have set out for a passage, each counted for a profile's value at their infection age."""

    passage: Passage
    profile: Profile


@dataclass(frozen=True)
class Ever:
    """Those who have ever set out for a passage, back to `PAST_DAYS` before day 0."""

    passage: Passage


@dataclass(frozen=True)
class Stock:
    """One plane of the state's stocks."""

    plane: int


@dataclass(frozen=True, eq=False)
class Given:
    """A tally whose values are worked out elsewhere than in the kernel that reads the state."""

    values: Array  # (member, time, group)


OfPassage = Flow | Waiting | Weighted | Ever
Tally = OfPassage | Stock | Given
Terms = list[tuple[float, Tally]]


@dataclass(frozen=True)
class Series:
    now: Terms  # tallies as they are, with their signs
    change: Terms = field(default_factory=list)  # their changes since the previous output
    running: bool = False  # whether all that is added up from time 0
    offset: Array | None = None  # (member, group)

    @property
    def are_events(self) -> bool:
        return not self.running and any(isinstance(tally, Flow) for _, tally in self.now)


def series_of(epidemic: Epidemic, start: Start, name: str) -> Series:
    """Define any series that counts people, but for an outcome with `flow_in`."""
    spec, stocks = epidemic.batch.spec, epidemic.stocks
    if name == PROTECTED:  # whom a scenario without a campaign may have no stock for
        return Series(_stocks(epidemic, [held for held in (*partly_protected(spec), name) if held in stocks]))
    if name in stocks:
        return Series(_stocks(epidemic, [name]))
    if epidemic.demography and name in ("removed", *names.OF_DEMOGRAPHY):
        return _of_demography(epidemic, name)
    if name == SUSCEPTIBLE:
        return Series(_stocks(epidemic, [TAKEN], sign=-1), offset=start.stock(name))
    record = catalogue.series(spec)[name]
    if record.counted in names.finders(spec) and name == f"{record.counted}_new":
        return _entries(epidemic, record.counted) if record.counted in epidemic.ways else Series([])
    if record.counted in spec.immunity and record.strain is None:
        return _entries(epidemic, record.counted)
    return _of_the_infected(epidemic, record)


def _stocks(epidemic: Epidemic, stocks: Iterable[str], sign: float = 1) -> Terms:
    """Return the terms that add up the stocks with these names or, with a sign of -1, take them away."""
    return [(sign, Stock(epidemic.stocks.index(stock))) for stock in stocks]


def _setting_out(passages: Iterable[Passage]) -> Terms:
    """Return the terms that count those who have set out for these passages since the previous output."""
    return [(1, Flow(passage)) for passage in passages]


def _entries(epidemic: Epidemic, name: str) -> Series:
    """Define the entries to the class with this name, or else the births, other deaths, or those found one way."""
    return Series(_setting_out([Passage(EVERYONE, None, epidemic.entries_plane(name))]))


def _of_demography(epidemic: Epidemic, name: str) -> Series:
    """Define the removed, the population, the births or the deaths of other causes, in a study with demography."""
    if name == "removed":
        return Series(_stocks(epidemic, epidemic.removals))
    if name == names.POPULATION:
        return Series(_stocks(epidemic, [HEADCOUNT]) + _stocks(epidemic, epidemic.dead_stocks, sign=-1))
    return _entries(epidemic, BIRTHS if name == names.BIRTHS else OTHER_DEATHS)


def _of_the_infected(epidemic: Epidemic, record: SeriesRecord) -> Series:
    """Define a series of all the infected, or of those infected from one class or by one strain."""
    spec, stratification, name = epidemic.batch.spec, epidemic.stratification, str(record.counted)
    strain = None if record.strain is None else list(spec.strains).index(record.strain)
    sources = None if record.source is None else [record.source]
    if record.source == SUSCEPTIBLE:  # as those whom a dose has failed against a strain are to it
        sources = [record.source, *partly_protected(spec)]
    if record.is_signal:
        return _of_signal(epidemic.outcome_paths, name, sources, strain)
    course = stratification.course_from(sources, strain)
    if name == "infections":
        ongoing = [passage for passage in course.infected.entering if passage.plane < stratification.ongoing_planes]
        return Series(_setting_out(ongoing))
    if name == "removed":
        return _removed(course, epidemic.people.immune if strain is None else None)
    counts_entries = record.kind is Kind.EVENTS
    if name in spec.immunity:
        return _of_compartment(Compartment(course.recoveries.get(name, [])), counts_entries, is_outcome=False)
    if name not in epidemic.outcomes:
        return _of_compartment(course.stages.get(name, course.infected), counts_entries, is_outcome=False)
    is_whole = sources is None and strain is None
    outcome = epidemic.outcomes[name] if is_whole else epidemic.outcome_paths.compartment(name, sources, strain)
    return _of_compartment(outcome, counts_entries, is_outcome=True)


def _of_signal(paths: OutcomePaths, name: str, sources: list[str] | None, strain: int | None) -> Series:
    """Define a signal, of those infected from some classes and by one strain, or of everyone."""
    signal = paths.signals[name]
    terms: Terms = []
    for share, plane, is_impulse in paths.shares(name, sources, strain):
        terms.append((1, Weighted(Passage(share, None, plane), signal.at_edges if is_impulse else signal.difference)))
        if signal.level.any():
            terms.append((1, Ever(Passage(share * signal.level, None, plane))))
    return Series(terms)


def _removed(course: Course, immune: Array | None) -> Series:
    """Define those who are removed for good, which leaves out anyone who recovers into a class."""
    for_good = course.for_good
    setting_out = _setting_out(for_good if course.recoveries else course.infected.entering)
    on_their_way: Terms = [(-1, Waiting(passage, is_outcome=False)) for passage in for_good]
    return Series(setting_out, on_their_way, running=True, offset=immune)


def _of_compartment(compartment: Compartment, counts_entries: bool, is_outcome: bool) -> Series:
    """Define a compartment's entries, or its people. Those in one that nobody leaves are all its entries so far."""
    if compartment.leaving and not counts_entries:
        balance = compartment.balance()
        return Series([(sign, Waiting(passage, is_outcome)) for sign, passage in balance if passage.delay])
    # Entries are those who set out for it, less the growth in the number on their way.
    on_their_way: Terms = [(-1, Waiting(passage, is_outcome)) for passage in compartment.entering if passage.delay]
    return Series(_setting_out(compartment.entering), on_their_way, running=not counts_entries)


def mixing(epidemic: Epidemic) -> Series:
    """Define the people of each group who mix."""
    absent = _stocks(epidemic, [ABSENT], sign=-1) if ABSENT in epidemic.stocks else []
    if epidemic.demography:
        return Series(_stocks(epidemic, [HEADCOUNT]) + absent)
    return Series(absent, offset=epidemic.people.size)


def at_risk(epidemic: Epidemic, start: Start) -> list[Series]:
    """Define for each course the people who are open to infection, times their infectiousness if infected."""
    if not epidemic.classes:
        return [series_of(epidemic, start, SUSCEPTIBLE)]
    return [Series([(1, Stock(plane))]) for plane in epidemic.at_risk_planes]
