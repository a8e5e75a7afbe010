"""The two United Kingdom ensembles and the report, as whole processes. Each time is the best of three."""

import shutil
import tempfile
import time
from pathlib import Path

from harness import shared, show, tsi


def cubes_alone(store, target):
    """Seconds for one core to write arrays like the store's cubes through zarr, with the same chunks and checksum."""
    import zarr

    source = zarr.open_array(store / "density")
    chunk = source[:1, : source.chunks[1]]
    copy = zarr.create_array(
        target, shape=source.shape, chunks=source.chunks, dtype=source.dtype, compressors=source.compressors
    )
    start = time.perf_counter()
    for scenario in range(source.shape[0]):
        for member in range(0, source.shape[1], source.chunks[1]):
            copy[scenario : scenario + 1, member : member + source.chunks[1]] = chunk
    seconds = time.perf_counter() - start
    shutil.rmtree(target)
    return seconds


def fresh_run(study, store):
    shutil.rmtree(store, ignore_errors=True)
    return tsi("run", shared(f"studies/{study}.toml"), "-o", store)


with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "run.zarr")
    sobol = min(fresh_run("uk-sobol", store) for _ in range(3))
    show("uk-sobol", f"{sobol.seconds:.1f} s, {sobol.gigabytes:.2f} GB", "25 s, 1.5 GB")
    show("uk-sobol, members per second", f"{98_304 / sobol.seconds:,.0f}", "10,000")
    cubes = min(fresh_run("uk-scenarios", store) for _ in range(3))
    show("uk-scenarios", f"{cubes.seconds:.1f} s, {cubes.gigabytes:.2f} GB", "20 s, 2 GB")
    report = min(tsi("report", store, "-o", Path(folder, "report.html")) for _ in range(3))
    show("its report", f"{report.seconds:.1f} s, {report.gigabytes:.2f} GB", "20 s, 2 GB")
    alone = min(cubes_alone(store, Path(folder, "alone.zarr")) for _ in range(3))
    show("uk-scenarios over writing its cubes alone", f"{cubes.seconds / alone:.1f} (alone {alone:.1f} s)", "3")
