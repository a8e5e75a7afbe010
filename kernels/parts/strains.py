"""Strains, each with a hazard of its own. Given None, these helpers stand for one strain, and cost nothing."""

from typing import NamedTuple

from kernels.vectors.jit import inline
from kernels.vectors.packed import Indices


class Strains(NamedTuple):
    first_term: Indices  # (strain + 1): where each one's terms start in `terms`
    terms: Indices  # of the infectiousness, sorted by strain


@inline
def count_of(strains: Strains | None) -> int:
    if strains is None:
        return 1
    return len(strains.first_term) - 1


@inline
def positions_of_terms(strains: Strains | None, strain: int, terms: int) -> tuple[int, int]:
    """Return where a strain's terms start and stop, among all `terms` in the order of `term_at`."""
    if strains is None:
        return 0, terms
    return strains.first_term[strain], strains.first_term[strain + 1]


@inline
def term_at(strains: Strains | None, position: int) -> int:
    """Return the term of the infectiousness that is at a position, when all are sorted by strain."""
    if strains is None:
        return position
    return strains.terms[position]


@inline
def strain_at(strains: Strains | None, strain_of_each: Indices, i: int) -> int:
    """Return the strain of item i, such as a stratum, from a list of the strain of each."""
    if strains is None:
        return 0
    return strain_of_each[i]
