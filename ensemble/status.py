"""What became of each member. The numbers are part of the store's format."""

from enum import IntEnum


class Status(IntEnum):
    NOT_RUN = -1
    SOLVED = 0
    BAD_PROBABILITY = 1
    BAD_NUMBER = 2
    BAD_DELAY = 3
    BAD_START = 4
    EXHAUSTED = 5
    NO_CONVERGENCE = 6
    NOT_FINITE = 7


REASONS = {
    Status.NOT_RUN: "not run",
    Status.SOLVED: "solved",
    Status.BAD_PROBABILITY: "a probability is outside 0 to 1",
    Status.BAD_NUMBER: "a number is out of its range",
    Status.BAD_DELAY: "a delay is impossible or too long",
    Status.BAD_START: "the initial state is impossible",
    Status.EXHAUSTED: "the given R(t) uses up the susceptible",
    Status.NO_CONVERGENCE: "a step did not converge",
    Status.NOT_FINITE: "the solution is not finite",
}


def incomplete(missing: int, runs: int) -> str:
    """Return the end of a message that refuses results in which some of the runs are missing, with its cure."""
    cure = "run the study again, or pass --allow-incomplete (allow_incomplete=True)"
    return f"incomplete: {missing:,} of {runs:,} runs are missing; {cure}"
