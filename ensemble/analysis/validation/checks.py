"""The rules of the hubverse, each as a check that names the first row to break it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ensemble.analysis.validation.rules import EMPTY, HubRules, OutputRule, RoundRule, TaskRule, read_rules
from ensemble.analysis.validation.submission import Submission, read_submission
from ensemble.arguments import checked
from ensemble.errors import listed

_TYPE = "output_type"
_ID = "output_type_id"
_VALUE = "value"
_RUN_COLUMNS = ["run_grouping", "stochastic_run"]  # with which the US scenario hubs tell samples apart
_END_DATES = ("target_end_date", "target_date")
_PMF_TOLERANCE = 1.5e-8  # of a sum of probabilities, as R's all.equal allows


def _fault_at(rows: pd.DataFrame, fault: str) -> Iterator[str]:
    """Yield a fault at the first of some rows, if there are any. It may quote that row's columns, as in {value}."""
    if len(rows):
        more = f", and {len(rows) - 1:,} more rows" if len(rows) > 1 else ""
        yield f"row {rows.index[0]}{more}: {fault.format_map(rows.iloc[0])}"


def _described(row: pd.Series) -> str:
    """Describe a row by its labels, as in `horizon 1, location US`."""
    return ", ".join(f"{column} {label}" for column, label in row.items() if label != EMPTY)


def _group_numbers(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Return a number for each row, which those that agree in the given columns share."""
    return rows.groupby(columns, observed=True, sort=False).ngroup() if columns else pd.Series(0, rows.index)


def _layout_faults(submission: Submission, rules: RoundRule) -> Iterator[str]:
    """Name missing and extra columns, a file without rows, and one that holds several rounds."""
    rows = submission.rows
    wanted = [*rules.columns, _TYPE, _ID, _VALUE]
    if missing := [column for column in wanted if column not in rows]:
        yield f"it lacks the columns {listed(missing)}"
    if extra := [column for column in rows if column not in wanted + _RUN_COLUMNS]:
        yield f"it has the columns {listed(extra)}, which the hub does not take"
    if rows.empty:
        yield "it has no rows"
    elif rules.id_column in rows and rows[rules.id_column].nunique() > 1:
        yield f"it holds several rounds: {listed(rows[rules.id_column].unique(), 4)}"


def _type_faults(submission: Submission, hub: HubRules) -> Iterator[str]:
    """Name each column whose type in a Parquet file is not the hub's."""
    for column, given in submission.types.items():
        wanted = hub.type_of(column)
        # The hubs' R package reads true and false as logical, and their Python package as text.
        if wanted not in (None, given) and (wanted, given) != ("logical", "character"):
            yield f"the column {column} is {given}, and the hub's is {wanted}"


def _matching(rows: pd.DataFrame, task: TaskRule, columns: list[str]) -> pd.Series:
    """Return which rows have one of a task's output types, and labels that it allows in all of `columns`."""
    matches = rows[_TYPE].isin(list(task.outputs))
    for column in columns:
        matches &= rows[column].isin(task.column(column).allowed)
    return matches


def _unknown_rows(rows: pd.DataFrame, rules: RoundRule) -> Iterator[str]:
    """Say why some rows belong to no task: the first label that no task allows, or else their combination."""
    if rows.empty:
        return
    for column in [*rules.columns, _TYPE]:
        lists = (list(task.outputs) if column == _TYPE else task.column(column).allowed for task in rules.tasks)
        allowed = list(dict.fromkeys(label for labels in lists for label in labels))
        unknown = rows[~rows[column].isin(allowed)]
        if len(unknown):
            fault = f"{column} {unknown[column].iloc[0]} is not among the hub's: {listed(allowed, 6)}"
            yield from _fault_at(unknown, _escaped(fault))
            return
    yield from _fault_at(rows, _escaped(f"no task of the hub has {_described(rows.iloc[0].drop(_VALUE))}"))


def _escaped(fault: str) -> str:
    """Escape the braces in a fault, so that `_fault_at` does not read the user's labels as fields."""
    return fault.replace("{", "{{").replace("}", "}}")


def _value_faults(rows: pd.DataFrame, rule: OutputRule) -> Iterator[str]:
    """Name values that are missing, outside an output type's bounds, or not whole where they must be."""
    values = rows[_VALUE].astype(float)
    yield from _fault_at(rows[~np.isfinite(values)], "its value is missing, or is no number")
    yield from _fault_at(
        rows[values < rule.minimum], f"the value {{value}} is below the hub's minimum of {rule.minimum:g}"
    )
    yield from _fault_at(
        rows[values > rule.maximum], f"the value {{value}} is above the hub's maximum of {rule.maximum:g}"
    )
    if rule.value_type == "integer":
        yield from _fault_at(rows[np.isfinite(values) & (values % 1 != 0)], "the value {value} is not a whole number")


def _distribution_faults(rows: pd.DataFrame, name: str, rule: OutputRule, task_columns: list[str]) -> Iterator[str]:
    """Name a pmf that does not sum to 1, and quantiles or a cdf that fall, in rows of the output type `name`."""
    quantities = _group_numbers(rows, task_columns)
    if name == "pmf":
        sums = rows[_VALUE].groupby(quantities).transform("sum")
        yield from _fault_at(
            rows.assign(total=sums)[abs(sums - 1) > _PMF_TOLERANCE], "its pmf sums to {total}, and not to 1"
        )
    if name in ("quantile", "cdf") and rule.ids:
        labels = rule.ids.allowed
        numbers = pd.to_numeric(labels, "coerce")
        ranks = numbers if np.isfinite(numbers).all() else range(len(labels))  # other ids rise in the hub's order
        rank_of = dict(zip(labels, ranks, strict=True))
        order = np.lexsort([rows[_ID].astype(object).map(rank_of), quantities])
        falls = rows[_VALUE].iloc[order].groupby(quantities.iloc[order]).diff() < 0
        yield from _fault_at(rows.iloc[order][falls], f"the {name} falls at {{output_type_id}}")


def _sample_faults(rows: pd.DataFrame, rule: OutputRule, task_columns: list[str]) -> Iterator[str]:
    """Name a wrong number of samples, ids of the wrong form, and samples that are not drawn jointly."""
    sampling = rule.sampling
    quantities = _group_numbers(rows, task_columns)
    counts = quantities.map(quantities.value_counts())
    fewest, most = sampling["min_samples_per_task"], sampling["max_samples_per_task"]
    fault = f"its task has {{samples}} samples, and the hub takes {fewest:g} to {most:g}"
    yield from _fault_at(rows.assign(samples=counts)[(counts < fewest) | (counts > most)], fault)

    is_by_run = set(_RUN_COLUMNS) <= set(rows) and (rows[_ID] == EMPTY).all()
    ids = [] if is_by_run else list(rows[_ID].unique())
    if sampling.get("type") == "integer":
        not_whole = [label for label in ids if not re.fullmatch(r"\d+(\.0*)?", label)]
        yield from _fault_at(rows[rows[_ID].isin(not_whole)], "a sample's id is not a whole number")
    too_long = [label for label in ids if len(label) > sampling["max_length"]]
    yield from _fault_at(
        rows[rows[_ID].isin(too_long)], f"its id is longer than max_length, {sampling['max_length']:g}"
    )

    # A file may be coarser than the hub asks, but a sample must reach over every column that is not compound.
    compound_columns = [column for column in sampling.get("compound_taskid_set") or () if column in task_columns]
    if compound_columns:
        compounds = _group_numbers(rows, compound_columns)
        samples = _group_numbers(rows, _RUN_COLUMNS + compound_columns if is_by_run else [_ID])
        in_compound = quantities.groupby(compounds).transform("nunique")
        in_sample = compounds.groupby([compounds, samples]).transform("size")
        fault = f"its sample lacks some rows with the same {listed(compound_columns)}, which must be drawn jointly"
        yield from _fault_at(rows[in_sample != in_compound], _escaped(fault))


def _lacking(rows: pd.DataFrame, column: str, required: list[str], others: list[str]) -> Iterator[str]:
    """Name the `required` labels of a column that the rows lack for some combination of the `others` columns."""
    present = rows[[*others, column]].drop_duplicates()
    groups = _group_numbers(present, others)
    counts = present[column].isin(required).groupby(groups).transform("sum")
    if (counts < len(required)).any():
        group = present[groups == groups[counts < len(required)].iloc[0]]
        lacking = [label for label in required if label not in set(group[column])]
        yield f"it lacks the required {column} {listed(lacking, 6)} for {_described(group[others].iloc[0])}"


def _missing_rows(rows: pd.DataFrame, task: TaskRule, columns: list[str]) -> Iterator[str]:
    """Name what a task's rows lack. Whatever is given of a task must come with all that the task requires."""
    required_types = [name for name, rule in task.outputs.items() if rule.is_required]
    if rows.empty:
        targets = {column: task.column(column).required for column in sorted(task.target_columns)}
        if required_types and all(targets.values()):
            named = listed(label for labels in targets.values() for label in labels)
            yield f"it lacks the required target {named} as {listed(required_types)}"
        return
    derived = _END_DATES if task.column("horizon").allowed != [EMPTY] else ()
    free = [column for column in columns if column not in derived]  # an end date follows from its horizon
    for column in free:
        if required := task.column(column).required:
            others = [other for other in free if other != column]
            yield from _lacking(rows, column, required, [*others, _TYPE])
    yield from _lacking(rows, _TYPE, required_types, free)
    for name, rule in task.outputs.items():
        if rule.ids and rule.ids.required:
            yield from _lacking(rows[rows[_TYPE] == name], _ID, rule.ids.required, [*free, _TYPE])


def _calendar_faults(rows: pd.DataFrame) -> Iterator[str]:
    """Name the rows whose horizon and end date disagree with most others about the date of horizon 0."""
    for column in _END_DATES:
        if column not in rows or "horizon" not in rows:
            continue
        horizons = pd.to_numeric(rows["horizon"].astype(object), "coerce")
        dates = pd.to_datetime(rows[column].astype(object), "coerce", format="%Y-%m-%d")
        days = (dates - pd.Timestamp(0)).dt.days
        zeros = (days - 7 * horizons).dropna()
        if len(zeros):
            fault = f"its horizon {{horizon}} and {column} {{{column}}} are out of step with the other rows'"
            yield from _fault_at(rows.loc[zeros.index[zeros != zeros.mode()[0]]], fault)


def _row_faults(rows: pd.DataFrame, rules: RoundRule) -> Iterator[str]:
    """Check each task's rows against it, and name those that repeat or that belong to no task."""
    columns = rules.columns
    keys = [*columns, _TYPE, _ID, *(column for column in _RUN_COLUMNS if column in rows)]
    yield from _fault_at(rows[rows.duplicated(keys)], "repeats an earlier row")
    is_known = pd.Series(False, rows.index)
    for task in rules.tasks:
        of_task = rows[_matching(rows, task, columns)]
        distinct_by_type = []
        for name, rule in task.outputs.items():
            of_type = of_task[of_task[_TYPE] == name]
            if rule.ids:
                of_type = of_type[of_type[_ID].isin(rule.ids.allowed)]
            is_known[of_type.index] = True
            distinct_by_type.append(of_type.drop_duplicates([*columns, _ID] if rule.ids else columns))
            if of_type.empty:
                continue
            yield from _value_faults(of_type, rule)
            yield from _distribution_faults(of_type, name, rule, columns)
            if rule.ids is None:
                yield from _sample_faults(of_type, rule, columns)
        distinct = pd.concat(distinct_by_type)
        yield from _missing_rows(distinct, task, columns)
        if task.is_weekly:
            yield from _calendar_faults(distinct)
    yield from _unknown_rows(rows[~is_known], rules)


def _narrowed(rules: RoundRule, rows: pd.DataFrame) -> RoundRule:
    """Return a round's rules with only the tasks that take the file's round id, if those have all its columns."""
    column = rules.id_column
    if column is None or column not in rows:
        return rules
    round_id = rows[column].iloc[0]
    tasks = [task for task in rules.tasks if round_id in task.column(column).allowed]
    narrowed = RoundRule(rules.name, column, tasks)
    return narrowed if tasks and narrowed.columns == rules.columns else rules


def _round_faults(submission: Submission, hub: HubRules, rules: RoundRule) -> list[str]:
    """Return the rules of one round that a file breaks. Its rows are checked only if its layout is right."""
    if faults := list(_layout_faults(submission, rules)):
        return faults
    rows = submission.rows
    faults = [*_type_faults(submission, hub), *_row_faults(rows, _narrowed(rules, rows))]
    return list(dict.fromkeys(faults))


def faults_of(path: Path, name: str, hub_file: str | os.PathLike[str]) -> list[str]:
    """Return the rules that a file breaks, in the round that it names or else in the one that it fits best.

    The file is read from `path`, which may be temporary, and `name` is what the user calls it.
    """
    hub = read_rules(hub_file)
    submission = read_submission(path, name, hub)

    def is_named(rules: RoundRule) -> bool:
        if rules.id_column is None:
            return Path(name).name.startswith(rules.name)
        labels = set(submission.rows[rules.id_column].unique()) if rules.id_column in submission.rows else set()
        return any(labels & set(task.column(rules.id_column).allowed) for task in rules.tasks)

    named = [rules for rules in hub.rounds if is_named(rules)]
    without_id_column = [rules for rules in hub.rounds if not rules.id_column]
    rounds = named or without_id_column or hub.rounds[-1:]
    return min((_round_faults(submission, hub, rules) for rules in rounds), key=len)


@checked
def validate(path: str | os.PathLike[str], *, hub: str | os.PathLike[str]) -> list[str]:
    """Check a file of model output, from any source, against a hub's rules.

    Parameters
    ----------
    path
        A CSV or Parquet file.
    hub
        The hub's `tasks.json`.

    Returns
    -------
    list of str
        Each rule that the file breaks, with the first row that does. It is empty if the file meets them all.

    Examples
    --------
    >>> ensemble.export(results, "tidy.csv")
    >>> ensemble.validate("tidy.csv", hub="flu-season/tasks.json")[0][:32]
    'it lacks the columns origin_date'
    """
    return faults_of(Path(path), str(path), hub)
