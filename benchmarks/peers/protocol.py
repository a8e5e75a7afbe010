"""How a peer, in its own environment, is given the problem and reports back: an .npz in, and JSON lines out."""

import json
import sys
import time

import numpy as np


def measure(settings, problem):
    """`settings` yields (step or tolerance, note, members in a call, a function that gives daily infections)."""
    for setting, note, members, solve in settings(problem):
        error = abs(solve() - problem["exact"]).max() / problem["exact"].max()
        times = []
        while len(times) < 2 or (sum(times) < 0.3 and len(times) < 20):
            start = time.perf_counter()
            solve()
            times.append(time.perf_counter() - start)
        yield {"setting": setting, "note": note, "error": float(error), "seconds": min(times) / members}


def serve(settings):
    for row in measure(settings, dict(np.load(sys.argv[1]))):
        print(json.dumps(row), flush=True)
