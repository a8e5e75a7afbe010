"""The `[outcomes]` that are given by delays. Those given by flows are in flows.py."""

from ensemble.model.batch import PROBABILITY, Batch
from ensemble.model.parts.passages import Compartment, Passage
from ensemble.model.weights import delays
from ensemble.model.weights.profiles import Profile
from ensemble.status import Status
from ensemble.study.schema import Outcome

_CROSSING = 0.01  # `leave` may outrun `enter` by this share: the far tails of most pairs of delays cross a little


def outcomes_of(batch: Batch) -> dict[str, Compartment]:
    return {name: _outcome(batch, name, each) for name, each in batch.spec.outcomes.items() if each.enter is not None}


def _outcome(batch: Batch, name: str, outcome: Outcome) -> Compartment:
    key, cut = f"outcomes.{name}", batch.grid.outcome_cut
    assert outcome.enter is not None
    share = batch.numbers(outcome.probability, f"{key}.probability", PROBABILITY)
    enter, leaving = delays.density(batch, outcome.enter, f"{key}.enter", cut), []
    if outcome.stay is not None:
        leaving = [delays.chained(batch, enter, delays.density(batch, outcome.stay, f"{key}.stay", cut), cut)]
    elif outcome.leave is not None:
        leaving = [delays.density(batch, outcome.leave, f"{key}.leave", cut)]
        inside = Profile.sum([(1.0, leaving[0].survival), (-1.0, enter.survival)]).array()[..., 0] / batch.grid.step
        cure = "comes before enter; both count from infection, so make it later, or give stay instead"
        batch.require(inside > -_CROSSING, Status.BAD_DELAY, f"{key}.leave", cure)
    return Compartment([Passage(share, enter)], [Passage(share, delay) for delay in leaving])
