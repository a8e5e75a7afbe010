"""What is known only of a complete run: its audit, who wrote which members, and what to warn of."""

import json
from dataclasses import asdict
from typing import Any

from ensemble.model.accuracy.audit import Audit, audit
from ensemble.model.accuracy.doubts import REGROWN
from ensemble.store.checksums import intact
from ensemble.store.layout import Layout
from ensemble.store.progress import Progress
from ensemble.store.store import Store

_SEARCHED = 2**15  # members among whom the audit looks for the extreme results


def of(store: Store, progress: Progress) -> dict[str, Any]:
    """The attributes `audit` and `writers`. An extended store keeps its earlier audit, if that found a worse error."""
    layout, study = store.layout, store.layout.study
    with intact():
        found = audit(study.spec, study.sampler, layout.plan, lambda s: store.read("summary", s, slice(_SEARCHED)))
    audits = [each for each in (found and asdict(found), layout.findings.get("audit")) if each]
    return {"audit": max(audits, key=lambda each: each["error"], default=None), "writers": _writers(layout, progress)}


def _writers(layout: Layout, progress: Progress) -> list[dict[str, Any]]:
    """For each set of versions, the ranges [first, after the last) of the members that it wrote in each scenario."""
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
    """Where the pilot has missed the tolerance already, it has said why."""
    audited, pilot_error = layout.findings.get("audit"), layout.plan.error
    if audited and (pilot_error <= layout.study.spec.solver.tolerance or audited["error"] > 2 * pilot_error):
        return list(filter(None, [Audit(**audited).warning(layout.study.spec)]))
    return []


def warnings(layout: Layout, progress: Progress) -> list[str]:
    found = audit_warnings(layout)
    regrown = {task: receipt for task, receipt in progress.receipts.items() if receipt.regrown}
    if regrown:
        task, count = min(regrown), sum(receipt.regrown for receipt in regrown.values())
        example = f"member {regrown[task].first_regrown} in {layout.study.scenarios[task.scenario]}"
        found.append(f"in {count:,} of {progress.status.size:,} runs, such as {example}, {REGROWN}")
    return found
