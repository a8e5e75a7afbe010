"""The answer with which the report of a run opens, and the decision behind it."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.decisions.choice import decide
from ensemble.analysis.decisions.conditions import NO_LIMIT, conditions
from ensemble.analysis.decisions.information import ALL, value_of_information
from ensemble.analysis.reports.pages import percent
from ensemble.analysis.selection import study_of
from ensemble.analysis.statistics.sensitivity import CHANCE, UNEXPLAINED, sensitivity
from ensemble.analysis.statistics.uncertainty import contrast, summary
from ensemble.errors import InputError
from ensemble.study import names
from ensemble.study.values.conditions import Condition
from ensemble.text import rounded

_NOTABLE = 0.05  # the least share of the variance that a sentence names
_MOST_NAMED = 3
_MOST_CHOICES = 12  # rows of the table of scenarios
_DEAR = 0.9  # the quantile of the best scenario's cost past which it has turned out badly
_LIKELY = 0.9  # the chance from which a condition is said to hold, and 1 less which it is said to fail
_CLEARLY = 2  # Monte Carlo errors


def _joined(phrases: list[str]) -> str:
    """Join phrases as in "a, b and c"."""
    return " and ".join([", ".join(phrases[:-1]), phrases[-1]] if len(phrases) > 1 else phrases)


def _words(metric: str) -> str:
    """Return a metric's name with spaces for its underscores. An expression stays as it is."""
    return metric.replace("_", " ") if metric.isidentifier() else metric


class Answer:
    """What a run says of one outcome and of the choice among its scenarios, which is by `cost` or else that outcome."""

    def __init__(self, results: xr.Dataset, outcome: str, cost: str | None, against: str) -> None:
        self.results = results
        self.outcome = outcome
        self.cost = cost
        self.criterion = cost or outcome
        self.against = against
        self.sampler = study_of(results).sampler
        leading = [] if cost else names.conditions(study_of(results).spec)  # which then open the answer
        self.conditions = [name for name in leading if name in results["metric"].values]

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The scenarios from the best, or no row if there is no choice. A cost that cannot be had is an error."""
        try:
            table = decide(self.results, self.criterion, allow_incomplete=True)
        except InputError:
            if self.cost:
                raise
            return pd.DataFrame(columns=["scenario"])
        return table.sort_values("expected", kind="stable")

    @property
    def best(self) -> str:
        """The scenario with the lowest expected criterion, or the reference if there is no choice."""
        return self.ranking["scenario"].iloc[0] if len(self.ranking) else self.against

    def indices(self, scenario: str, **outputs: str | list[str]) -> pd.DataFrame:
        """Return a scenario's sensitivity indices: shares if they apply and have enough members, else the design's."""
        chosen = self.results.sel(scenario=[scenario])
        of_chosen = partial(sensitivity, chosen, drop_failed=True, allow_incomplete=True, **outputs)  # type: ignore[arg-type]
        try:
            return of_chosen(method="shares" if self.sampler.block == 1 else None)
        except InputError:
            return of_chosen()

    def sentences(self) -> list[str]:
        if self.conditions:
            return [
                *(said for name in self.conditions[:_MOST_NAMED] for said in self._on_a_condition(name)),
                *self._on_the_outcome(),
            ]
        return [*self._on_the_outcome(), *self._on_the_choice(), *self._on_what_matters(), *self._on_learning()]

    def _on_the_outcome(self) -> list[str]:
        """Say what the outcome is likely to be in the reference scenario, and in the best."""
        scenarios = list(dict.fromkeys([self.against, self.best]))
        table = summary(self.results.sel(scenario=scenarios), metric=self.outcome, allow_incomplete=True)
        sentences = []
        for scenario, rows in table.groupby("scenario", sort=False):
            value = dict(zip(rows["statistic"], map(rounded, rows["value"]), strict=True))
            interval = f" (90% interval {value['5%']} to {value['95%']})" if rows["members"].iloc[0] > 1 else ""
            sentences.append(f"Under “{scenario}”, {_words(self.outcome)} is about {value['median']}{interval}.")
        return sentences

    def _on_the_choice(self) -> list[str]:
        """Say which scenario is best, and how surely, if there is a choice."""
        if self.ranking.empty:
            return []
        best, second = self.ranking.iloc[0], self.ranking.iloc[1]
        if self.ranking["regret"].max() == 0:
            return [f"The scenarios do not differ in {_words(self.criterion)}."]
        sentences = [f"The best scenario is “{self.best}”, with the lowest expected {_words(self.criterion)}."]
        if self.sampler.uncertain:
            sentences.append(f"It is the lowest in {percent(best['chance_best'])} of the draws.")
        if self.sampler.members > 1 and not self._is_clearly_better_than(second["scenario"]):
            sentences.append(f"These runs cannot tell it from “{second['scenario']}”.")
        if not self.cost:
            sentences.append("That leaves out what the measures cost.")
        return sentences

    def _is_clearly_better_than(self, other: str) -> bool:
        """Return whether the best scenario's mean gain over another is well beyond its Monte Carlo error."""
        pair = self.results.sel(scenario=[self.best, other])
        table = contrast(pair, other, metric=self.criterion, allow_incomplete=True)
        averted = table[(table["measure"] == "averted") & (table["statistic"] == "mean")].iloc[0]
        return bool(averted["value"] > _CLEARLY * averted["mc_error"])

    def chances(self, condition: str) -> pd.Series:
        """Return the chance of a condition, which is a metric, in each scenario where it has a value."""
        table = summary(self.results, metric=condition, quantiles=[0.5], allow_incomplete=True)
        return table[table["statistic"] == "mean"].set_index("scenario")["value"].dropna()

    def most_in_doubt(self, condition: str) -> str:
        """Return the scenario in which a condition's chance is nearest to a half."""
        chances = self.chances(condition)
        return str((chances - 0.5).abs().idxmin()) if len(chances) else self.against

    def what_decides(self, condition: str) -> str:
        """Return the metric whose variance shows what a condition depends on. A comparison's gap is smooth."""
        written = study_of(self.results).spec.metrics[condition]
        return (isinstance(written, Condition) and written.gap) or condition

    def _on_a_condition(self, name: str) -> list[str]:
        """Say in which scenarios a condition holds, and which parameters decide it where it is most in doubt."""
        chances, in_doubt = self.chances(name), self.most_in_doubt(name)
        if chances.empty:
            return []
        subject = f"“{_words(name)}” ({study_of(self.results).spec.metrics[name]})"
        sentences = [f"{subject} has a chance of {percent(chances[in_doubt])}."]
        if len(chances) > 1:
            holds = f"{percent(_LIKELY)} or more in {(chances >= _LIKELY).sum()} of the {len(chances)} scenarios"
            fails = f"{percent(1 - _LIKELY)} or less in {(chances <= 1 - _LIKELY).sum()}"
            sentences = [f"{subject} has a chance of {holds}, and of {fails}."]
        if not 0 < chances[in_doubt] < 1:
            return sentences
        if len(chances) > 1:
            sentences.append(f"It is most in doubt under “{in_doubt}”, with a chance of {percent(chances[in_doubt])}.")
        if leading := self._leading_parameters(in_doubt, self.what_decides(name)):
            sentences.append(f"What decides it there, by share of the variance, is {leading}.")
        return sentences

    def _leading_parameters(self, scenario: str, metric: str) -> str:
        """Name the parameters with the largest shares of a metric's variance in a scenario, if any are known."""
        try:
            table = self.indices(scenario, metric=metric)
        except InputError:
            return ""
        shares = table[table["index"].isin(["shapley", "S1"]) & ~table["parameter"].isin([UNEXPLAINED, CHANCE])]
        leading = shares[shares["value"] > _NOTABLE].nlargest(_MOST_NAMED, "value")
        named = [f"{row.parameter} ({percent(round(row.value, 2))})" for row in leading.itertuples()]  # type: ignore[arg-type]
        return _joined(named)

    def _on_what_matters(self) -> list[str]:
        """Name the parameters with the largest shares of the variance of the best scenario's criterion."""
        leading = self._leading_parameters(self.best, self.criterion)
        matters = f"What matters most for its {_words(self.criterion)}, by share of the variance, is {leading}."
        return [matters] if leading else []

    @cached_property
    def information(self) -> pd.DataFrame | None:
        """The value of knowing each parameter, from the highest, if there is a cost and the design can give it."""
        if not self.cost:
            return None
        try:
            table = value_of_information(self.results, self.cost, allow_incomplete=True)
        except InputError:
            return None
        return table.sort_values("value", ascending=False, kind="stable")

    def _on_learning(self) -> list[str]:
        """Say what it would save to know every parameter before choosing, and to know the most valuable one."""
        if self.information is None:
            return []
        values = self.information.set_index("parameter")
        everything, each = values.loc[ALL, "value"], values.drop(ALL)
        if everything == 0:
            return ["Nothing that could be learnt would change the choice."]
        of_all = f"Knowing every parameter before choosing would save {rounded(everything)} on average"  # type: ignore[arg-type]
        if not each["low"].iloc[0] > 0:
            return [f"{of_all}, but no single one would clearly change the choice."]
        return [f"{of_all}, and knowing {each.index[0]} alone would save {rounded(each['value'].iloc[0])}."]

    def choices(self) -> list[list[str]]:
        """Return the best scenarios' rows: name, expected cost, its Monte Carlo error, chance of being best, regret."""
        return [
            [
                row["scenario"],
                rounded(row["expected"]),
                rounded(row["mc_error"]),
                percent(row["chance_best"]),
                rounded(row["regret"]),
            ]
            for _, row in self.ranking.head(_MOST_CHOICES).iterrows()
        ]

    def values(self) -> list[list[str]]:
        """Return a row for each parameter: its name, the value of knowing it, and that value's interval."""
        rows = [] if self.information is None else self.information.to_numpy()
        return [[name, rounded(value), f"{rounded(low)} to {rounded(high)}"] for name, value, low, high in rows]

    def when_it_is_dear(self) -> str:
        """Say under which conditions the best scenario's cost is among its worst tenth."""
        chosen = self.results.sel(scenario=[self.best])
        level = summary(chosen, metric=self.criterion, quantiles=[_DEAR], allow_incomplete=True)["value"].iloc[-1]
        try:
            box = conditions(chosen, self.criterion, above=level, allow_incomplete=True)
        except InputError:
            return ""
        opening = f"Under “{self.best}”, one draw in ten costs more than {rounded(level)}."
        if box["parameter"].iloc[0] == NO_LIMIT or np.isnan(box["density"].iloc[0]):
            return f"{opening} No simple range of the parameters picks those out."
        limits = [
            f"{name} is from {rounded(low)} to {rounded(high)}"
            for name, low, high in box[["parameter", "low", "high"]].to_numpy()
        ]
        scores = f"{percent(box['density'].iloc[0])} do, and those are {percent(box['coverage'].iloc[0])} of them all"
        return f"{opening} Where {_joined(limits)}, {scores}."
