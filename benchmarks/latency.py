"""What a person waits for: help, one member, the first compile, and `solve` in a loop."""

import itertools
import tempfile

import numpy as np
from harness import best, shared, show, tsi

case = shared("cases/uk-lockdown/study.toml")
show("tsi --help", f"{min(tsi('--help') for _ in range(5)).seconds:.2f} s", "0.3 s")
with tempfile.TemporaryDirectory() as folder:
    runs = [tsi("run", case, "-o", f"{folder}/{i}.zarr", NUMBA_CACHE_DIR=f"{folder}/cache").seconds for i in range(4)]
show("one-member tsi run, warm cache", f"{min(runs):.1f} s", "2.5 s")
show("the first compile", f"{runs[0] - min(runs):.0f} s", "30 s")

import ensemble  # noqa: E402  (after the subprocesses, which would otherwise inherit this one's memory)

values = itertools.cycle(np.linspace(2, 2.8, 50))
summaries = ensemble.Study.load(shared("studies/uk-sobol.toml"))
for label, study in (("metrics only", summaries), ("every series and the cube", summaries.replace(output={}))):
    seconds = best(lambda study=study: ensemble.solve(study, {"r0": next(values)}), 200)
    show(f"ensemble.solve, 16 groups and 365 days, {label}", f"{1e3 * seconds:.1f} ms", "5 ms")
