import gc
import subprocess

import hypothesis
import pytest
from support import BIN, ROOT, write_study

import ensemble

gc.set_threshold(20_000, 10, 10)  # as the command does, since the imports leave millions of objects to search
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    def seeds(text):
        return range(*map(int, text.split(":")))

    parser.addoption("--seeds", type=seeds, metavar="FIRST:STOP", help="The seeds of the tests in tests/generated.")


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """An undisturbed run of `support.STUDY`. Tests must not change it."""
    folder = tmp_path_factory.mktemp("reference")
    ensemble.run(ensemble.Study.load(write_study(folder)), folder / "run.zarr", workers=1)
    return folder / "run.zarr"


@pytest.fixture
def results(store):
    return ensemble.open(store)


@pytest.fixture
def file(tmp_path):
    def write(content, **options):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return {"file": str(tmp_path / "data.csv")} | options

    return write


@pytest.fixture(scope="session")
def fit_path(tmp_path_factory):
    """A fit of the bundled `counts`. Tests must not change it."""
    ensemble.fit(ROOT / "ensemble/examples/counts/study.toml", path := tmp_path_factory.mktemp("fit") / "fit.zarr")
    return path


@pytest.fixture
def fit(fit_path):
    return ensemble.open(fit_path)


@pytest.fixture
def start(tmp_path):
    processes = []

    def launch(program, *arguments, **options):
        log = tmp_path / f"{len(processes)}.log"
        with log.open("w") as file:
            processes.append(
                subprocess.Popen([BIN / program, *map(str, arguments)], stdout=file, stderr=file, **options)
            )
        processes[-1].log = log
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()
