"""A backtest's task: fit what was known on one day, and draw the counts that follow."""

import numpy as np

from ensemble.errors import InputError
from ensemble.fitting import fit_warnings
from ensemble.fitting.likelihood.sites import Sites
from ensemble.fitting.likelihood.target import Target
from ensemble.fitting.sampling import stages
from ensemble.fitting.sampling.state import Fitted, State
from ensemble.fitting.tree import draws_of_priors, plan_at, solved_with_keys
from ensemble.model.batch import Array, Batch
from ensemble.model.parts.observations import Counts
from ensemble.study.definition import Definition, from_json
from ensemble.study.draws.sequences import hashed_uniform

Forecast = tuple[list[Array], list[str]]  # each observation's draws (member, row), or none; and the warnings


def _predicted(batch: Batch, counts: Counts, expected: Array, seen: Array) -> Array:
    """Return a draw (member, row) of each count or, for binomial noise, of its share of the trials."""
    drawn = counts.draw(batch, expected)
    return drawn if counts.trials is None else drawn / np.maximum(counts.trials, 1)


def _draws_of(asked: Definition, fit: Fitted, key: int) -> Forecast:
    """Draw a count for each row of the data of `asked`, from each draw of a fit. `key` sets the seed apart."""
    target, sampler, size = Target(asked), asked.sampler, len(fit.deviates)
    seed = int(np.random.SeedSequence([asked.spec.fit_settings.seed, key]).generate_state(1)[0])
    values = sampler.complete(draws_of_priors(sampler, size, [fit], seed), target.scenario)
    keys = hashed_uniform(seed, np.arange(size), "forecast")
    solved = solved_with_keys(target, plan_at(target, values, size), values, keys, {"predicted": _predicted})
    failed = solved.failed.any(axis=1).sum()
    warnings = [f"{failed:,} of {size:,} draws fail on the way: {solved.statuses.messages[0]}"] if failed else []
    return [solved.arrays["predicted"][:, rows].astype(np.float32) for rows in target.row_slices.values()], warnings


def forecast(sites: Sites, asked: list[str], key: int) -> Forecast:
    """Fit, and draw the counts that the studies `asked` have rows for. `key` sets the random numbers apart.

    A fit that is refused gives no draws, and says why, so that one day's data do not stop all the other days.
    """
    try:
        fit = Fitted(sites, stages.advance_alone(sites, State()))
        drawn = [_draws_of(from_json(study), fit, key) for study in asked]
    except InputError as error:
        return [], [f"no forecast: {str(error).removeprefix(f'{sites.target.study.origin}: ')}"]
    draws = [of_rows for of_study, _ in drawn for of_rows in of_study]
    return draws, [*fit_warnings.unconverged([fit], by_region=False), *fit_warnings.of_the_step([fit]), *drawn[0][1]]
