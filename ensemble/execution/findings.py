"""What is known only of a complete run: its audit, who wrote which members, why any failed, and what to warn of."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ensemble.errors import listed
from ensemble.execution.task import solved_again
from ensemble.model.accuracy.audit import Audit, audit
from ensemble.model.accuracy.pilot_warnings import REGROWN
from ensemble.status import REASONS, Status
from ensemble.store.layout import Layout, RunTask
from ensemble.store.progress import Progress
from ensemble.store.store import Store

_SEARCHED = 2**15  # members among whom the audit looks for the extreme results
_MUCH_WORSE = 2  # times the pilot's error, beyond which the audit's deserves a second warning


def of(store: Store, progress: Progress) -> dict[str, Any]:
    """Return the attributes `audit` and `writers`. An extended store keeps its earlier audit, if that was worse."""
    layout, study = store.layout, store.layout.study

    def summary_of(scenario: int) -> np.ndarray:
        return store.read("summary", scenario, slice(_SEARCHED))

    latest = audit(study.spec, study.sampler, layout.plan, summary_of)
    audits = [record for record in (latest and asdict(latest), layout.findings.get("audit")) if record]
    return {
        "audit": max(audits, key=lambda record: record["error"], default=None),
        "writers": _writers(layout, progress),
    }


def _writers(layout: Layout, progress: Progress) -> list[dict[str, Any]]:
    """Return, for each set of versions, the half-open ranges of the members that it wrote in each scenario."""
    by_versions: dict[str, dict[str, list[list[int]]]] = {}
    for task, receipt in sorted(progress.receipts.items()):
        scenarios = by_versions.setdefault(json.dumps(receipt.versions), {})
        ranges = scenarios.setdefault(layout.study.scenarios[task.scenario], [])
        if ranges and ranges[-1][1] == task.start:
            ranges[-1][1] = task.stop
        else:
            ranges.append([task.start, task.stop])
    return [{"versions": json.loads(versions), "members": members} for versions, members in by_versions.items()]


def audit_warnings(layout: Layout) -> list[str]:
    """Return the audit's warning, unless it only repeats what the pilot has said of missing the tolerance."""
    audited = layout.findings.get("audit")
    if not audited:
        return []
    spec = layout.study.spec
    is_news = layout.plan.error <= spec.solver.tolerance or audited["error"] > _MUCH_WORSE * layout.plan.error
    warning = Audit(**audited).warning(spec) if is_news else None
    return [warning] if warning else []


def warnings(layout: Layout, progress: Progress) -> list[str]:
    """Return what to warn of after a run: its accuracy, and epidemics that come back from below one person."""
    messages = audit_warnings(layout)
    regrown = {task: receipt for task, receipt in progress.receipts.items() if receipt.regrown}
    if regrown:
        task = min(regrown)
        count = sum(receipt.regrown for receipt in regrown.values())
        example = f"member {regrown[task].first_regrown} in {layout.study.scenarios[task.scenario]}"
        messages.append(f"in {count:,} of {progress.status.size:,} runs, such as {example}, {REGROWN}")
    return messages


def explain(layout: Layout, status: np.ndarray) -> list[str]:
    """Return a line for each scenario and cause of failure in `status` (scenario, member), with an example.

    The example's detail comes from solving the first such member again.
    """
    lines = []
    for number, (scenario, row) in enumerate(zip(layout.study.scenarios, status, strict=True)):
        for code in np.unique(row[row > Status.SOLVED]):
            members = np.flatnonzero(row == code)
            first = int(members[0])
            detail = solved_again(layout, RunTask(number, first, first + 1)).messages
            line = f"{scenario}: {len(members):,} failed because {REASONS[Status(code)]} (members {listed(members, 5)})"
            lines.append(line + "".join(f". In member {first}, {message}" for message in detail))
    return lines
