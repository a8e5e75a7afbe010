"""The two large ensembles and a report, as whole processes. Each time is the best of three."""

import shutil
import tempfile
from pathlib import Path

import inputs
from harness import show, tsi


def fresh_run(study, store):
    shutil.rmtree(store, ignore_errors=True)
    return tsi("run", study, "-o", store)


with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "run.zarr")
    for name, sections in {"sobol": inputs.sobol(), "scenarios": inputs.scenarios()}.items():
        used = min(fresh_run(inputs.saved(folder, name, sections), store) for _ in range(3))
        show(name, f"{used.seconds:.1f} s, {used.gigabytes:.2f} GB")
    used = min(tsi("report", store, "-o", Path(folder, "report.html"), "--overwrite") for _ in range(3))
    show("its report", f"{used.seconds:.1f} s, {used.gigabytes:.2f} GB")
