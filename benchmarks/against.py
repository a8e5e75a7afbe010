"""This checkout beside an earlier commit, in turns: python benchmarks/against.py COMMIT"""

import shutil
import sys
import tempfile
from pathlib import Path

import inputs
from harness import ROOT, checkout_of, python, show

# It uses only public names, so that any commit can run it. The first run of each process warms it up.
PER_MEMBER = """
import sys, tempfile, time, ensemble
from ensemble.cli import process
process.configure()
study, times = ensemble.Study.load(sys.argv[1]), []
for _ in range(3):
    with tempfile.TemporaryDirectory(dir=sys.argv[2]) as folder:
        start = time.perf_counter()
        ensemble.run(study, folder + "/run", workers=1)
        times.append(time.perf_counter() - start)
print(min(times) / study.members)
"""


def whole_run(checkout, study, **environment):
    store = study.with_suffix(".zarr")
    used = python(checkout, "from ensemble.cli import main; main()", "run", study, "-o", store, **environment)
    shutil.rmtree(store)
    return used.seconds


def whole_fit(checkout, study):
    store = study.with_suffix(".zarr")
    used = python(checkout, "from ensemble.cli import main; main()", "fit", study, "-o", store)
    shutil.rmtree(store)
    return used.seconds


def first_run(checkout, study):
    with tempfile.TemporaryDirectory() as cache:
        return whole_run(checkout, study, NUMBA_CACHE_DIR=cache) - whole_run(checkout, study, NUMBA_CACHE_DIR=cache)


def per_member(checkout, study):
    in_memory = "/dev/shm" if Path("/dev/shm").is_dir() else study.parent  # so that the disk is not what is timed
    return 1e3 * float(python(checkout, PER_MEMBER, study, in_memory).output)


with tempfile.TemporaryDirectory() as folder:
    earlier = checkout_of(sys.argv[1], Path(folder, "earlier"))
    many = {"design": {"members": 4096}}
    measures = [
        ("sobol, whole process", "s", whole_run, inputs.sobol(), 4),
        ("scenarios, whole process", "s", whole_run, inputs.scenarios(), 3),
        ("no classes, metrics only", "ms a member", per_member, inputs.two_years() | many, 4),
        ("three classes, metrics only", "ms a member", per_member, inputs.with_classes(inputs.two_years()) | many, 4),
        ("SECIR, metrics only", "ms a member", per_member, inputs.secir() | many, 1),
        ("SECIR, all series", "ms a member", per_member, inputs.secir() | {"output": {"cube": False}}, 1),
        ("SECIR in one group, all series", "ms a member", per_member, inputs.secir_in_one_group(), 3),
        ("two winters, whole process", "s", whole_run, inputs.two_winters(), 3),
        ("fitting a weekly walk", "s", whole_fit, inputs.walk_fit(), 3),
        ("compiling, for two winters", "s", first_run, inputs.two_winters(64), 1),
        ("compiling, for sobol", "s", first_run, inputs.sobol() | many, 1),
        ("compiling, for scenarios", "s", first_run, inputs.scenarios() | {"design": {"members": 64}}, 1),
    ]
    show("Measure", sys.argv[1], "Now", "Ratio")
    for label, unit, measure, sections, repeats in measures:
        if len(sys.argv) < 3 or any(word in label for word in sys.argv[2:]):
            study = inputs.saved(folder, "study", sections)
            turns = [(measure(earlier, study), measure(ROOT, study)) for _ in range(repeats)]
            then, now = map(min, zip(*turns, strict=True))
            show(label, f"{then:.3g} {unit}", f"{now:.3g} {unit}", f"{then / now:.2f}")
