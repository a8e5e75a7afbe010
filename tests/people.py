"""An outbreak among endless people, simulated one person at a time. It shares no code or equation with the package."""

from dataclasses import dataclass

import numpy as np

SENSITIVITY = [[0, 0], [1, 0], [4, 0.7], [8, 0.5], [14, 0]]
CONTACTS = np.array([[1.6, 0.5], [0.9, 1.0]])  # the infections in a row's group from a case in a column's


@dataclass
class Policy:
    """Each way's numbers by group, and its first day. A share of 0 turns it off."""

    probability: tuple = (0, 0)
    testers: tuple = (0, 0)
    traced: tuple = (0, 0)
    of: tuple = ("symptoms", "tests")
    every: float = 3.4
    result_delay: float = 0.6
    trace_delay: float = 0.7
    window: float = 4.5
    starts: tuple = (2.3, 0, 4)
    ramp: float = 3  # of the tests
    factors: tuple = ((0.3, 0.1), (0.2, 0.2), (0.15, 0.4))


def first_positive(rng, infected, policy):
    """Return the day of each person's first positive test, or infinity."""
    ages = rng.uniform(0, policy.every, (len(infected), 1)) + policy.every * np.arange(14 // policy.every + 1)
    days = infected[:, None] + ages
    chance = np.interp(ages, *np.transpose(SENSITIVITY)) * np.clip((days - policy.starts[1]) / policy.ramp, 0, 1)
    return np.where(rng.random(ages.shape) < chance, days, np.inf).min(axis=1)


def outbreak(policy, cases, days, seed):
    """Return by series the events (day, group) of an outbreak that starts from so many `cases` in each group."""
    rng = np.random.default_rng(seed)
    events = {name: np.zeros((days, 2)) for name in ("infections", "symptoms_new", "tests_new", "tracing_new")}

    def count(name, times, groups):
        events[name] += np.histogram2d(np.minimum(times, days + 1), groups, [np.arange(days + 1), [0, 1, 2]])[0]

    def by_chance(shares, times):
        return np.where(rng.random(len(times)) < np.take(shares, group), times, np.inf)

    group = np.repeat([0, 1], cases)
    infected, infector_found = np.zeros(len(group)), np.full(len(group), np.inf)
    while len(group):
        symptoms = infected + rng.gamma(5, 1.2, len(group))
        is_named = (infector_found > np.maximum(infected, policy.starts[2])) & (
            infector_found < infected + policy.window
        )
        found = {
            "symptoms": by_chance(policy.probability, np.where(symptoms > policy.starts[0], symptoms, np.inf)),
            "tests": by_chance(policy.testers, first_positive(rng, infected, policy) + policy.result_delay),
            "tracing": by_chance(policy.traced, np.where(is_named, infector_found + policy.trace_delay, np.inf)),
        }
        for name, times in found.items():
            count(f"{name}_new", times, group)
        infector, group_met = np.divmod(np.repeat(np.arange(2 * len(group)), rng.poisson(CONTACTS.T[group].ravel())), 2)
        met = infected[infector] + rng.gamma(4, 1.25, len(infector))
        left = np.ones(len(met))
        for factors, times in zip(policy.factors, found.values(), strict=True):
            left *= np.where(times[infector] < met, np.take(factors, group[infector]), 1)
        is_infected = (rng.random(len(met)) < left) & (met < days)
        infector_found = np.min([found[name] for name in policy.of], axis=0)[infector[is_infected]]
        infected, group = met[is_infected], group_met[is_infected]
        count("infections", infected, group)
    return events
