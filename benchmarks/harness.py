"""Timing and reporting for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("TSI_SHARED", ROOT.parent / "shared"))
BIN = Path(sys.executable).parent


class Usage(NamedTuple):
    seconds: float
    gigabytes: float


def shared(name):
    if not (SHARED / name).exists():
        sys.exit(f"This benchmark needs {name} from the project's shared data; set TSI_SHARED to that folder.")
    return SHARED / name


def best(function, repeats=5):
    """The shortest of several calls, after one to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def tsi(*arguments, **environment):
    """The wall time and peak memory of a whole `tsi` process."""
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [BIN / "tsi", *map(str, arguments)], stdout=log, stderr=log, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            log.seek(0)
            sys.exit(log.read())
    return Usage(seconds, usage.ru_maxrss * 1024 / 1e9)


def show(measure, value, target=""):
    print(f"| {measure} | {value} | {target} |", flush=True)


def sobol_study(folder, **design):
    """A copy of uk-sobol with another design."""
    text = shared("studies/uk-sobol.toml").read_text().replace("../data", str(shared("data")))
    table = "\n".join(f"{key} = {value!r}" for key, value in design.items())
    path = Path(folder, f"study-{'-'.join(map(str, design.values()))}.toml")
    path.write_text(text.replace('method = "saltelli"\nbase = 16384', table))
    return path
