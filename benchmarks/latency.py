"""What a person waits for: help, one member, and the calls of a notebook."""

import itertools
import tempfile

import inputs
import numpy as np
from harness import best, show, tsi

show("tsi --help", f"{min(tsi('--help') for _ in range(5)).seconds:.2f} s")
one = inputs.sobol() | {"parameters": {"r0": 2.5, "interval": 5, "compliance": 0.6, "response_day": 30}, "design": {}}
with tempfile.TemporaryDirectory() as folder:
    runs = [tsi("run", inputs.saved(folder, "one", one, output={}), "-o", f"{folder}/{i}.zarr") for i in range(4)]
show("tsi run, one member", f"{min(runs).seconds:.1f} s")

import ensemble  # noqa: E402  (after the subprocesses, which would otherwise inherit this one's memory)

values, study = itertools.cycle(np.linspace(2, 2.8, 50)), ensemble.Study(**inputs.sobol())
whole, certain = study.replace(output={}), ensemble.Study(**one | {"output": {}})
table = {"r0": np.linspace(2, 2.8, 1000), "interval": np.linspace(4, 6, 1000)}
calls = {
    "solve, one member, metrics only": lambda: ensemble.solve(study, {"r0": next(values)}),
    "solve, one member, every series and the cube": lambda: ensemble.solve(whole, {"r0": next(values)}),
    "update one number, and solve for every series and the cube": lambda: ensemble.solve(
        certain.update({"disease.r0": next(values)})
    ),
    "solve, a table of 1,000, metrics only": lambda: ensemble.solve(study, table),
}
for label, call in calls.items():
    show(label, f"{1e3 * best(call, 50):.1f} ms")
