"""Where a cluster is: the address of a running scheduler, or a small TOML file that describes jobs."""

import math
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ensemble.errors import InputError, KeyProblem, RunError
from ensemble.execution.workers import WAIT, Cluster
from ensemble.section import Count, Positive, Section
from ensemble.study.definition import read_toml
from ensemble.study.values.context import Reading, section

# These go into a job script's header, where no quoting is safe on every batch system.
Word = Annotated[str, Field(pattern=r"^[\w./@:+=,][\w./@:+=,-]*$")]
Line = Annotated[str, Field(pattern=r"^[^\r\n]*$")]
LOOPBACK = "127.0.0.1"
HIDDEN = f"{LOOPBACK}:0"  # dask serves HTTP on every interface unless it is given an address


_SHORTEST_JOB = 60  # seconds
_LONGEST_MARGIN = 300  # seconds; a worker retires this long or more before its job's end, or a quarter of a short job


class Tls(Section):
    ca: Line
    cert: Line
    key: Line


class ClusterFile(Section):
    """The jobs to start on a batch system, as the file of `--cluster` describes them."""

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Count = 1
    cores: Count = 1
    processes: Count | None = None
    memory: Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?[MGT]i?B$")]
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")] = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    log_directory: Word | None = None
    directives: list[Line] = []
    prologue: list[Line] = []
    parallel_environment: Word = "smp"
    memory_resource: Word = "mem_free"
    wait: Positive = WAIT
    tls: Tls | None = None

    @classmethod
    def load(cls, path: Path) -> "ClusterFile":
        try:
            cluster = section(cls, read_toml(path), Reading(path.parent))
            if cluster.processes and cluster.cores % cluster.processes:
                raise KeyProblem("processes", f"must divide cores ({cluster.cores})")
            if cluster.seconds < _SHORTEST_JOB:
                raise KeyProblem("walltime", "must be a minute or more, as hours:minutes:seconds")
        except KeyProblem as problem:
            raise InputError(f"{path}: {problem.citation}: {problem}") from None
        if cluster.tls:
            files = {key: path.parent.absolute() / file for key, file in cluster.tls.model_dump().items()}
            for key, file in files.items():
                if not file.is_file():
                    raise InputError(f"{path}: tls.{key}: there is no file {file}; check the path")
            tls = cluster.tls.model_copy(update={key: str(file) for key, file in files.items()})
            return cluster.model_copy(update={"tls": tls})
        return cluster

    @property
    def seconds(self) -> int:
        """A job's wall time, in seconds."""
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    def job_options(self) -> dict[str, Any]:
        """Return the arguments of dask-jobqueue's job, which writes the script."""
        margin = min(self.seconds / 4, _LONGEST_MARGIN)
        worker = ["--lifetime", f"{self.seconds - 1.5 * margin:g}s", "--lifetime-stagger", f"{margin / 2:g}s"]
        worker += ["--no-dashboard", "--dashboard-address", HIDDEN]
        if not self.interface:
            worker += ["--host", LOOPBACK]
        if self.tls:  # dask-jobqueue would put these into the script unquoted
            files = {"--tls-ca-file": self.tls.ca, "--tls-cert": self.tls.cert, "--tls-key": self.tls.key}
            worker += ["--protocol", "tls://", *(f"{flag} {shlex.quote(file)}" for flag, file in files.items())]
        threads = [f"export {library}_NUM_THREADS=1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
        options = {
            "cores": self.cores,
            "processes": self.processes,
            "memory": self.memory,
            "walltime": self.walltime.rpartition(":")[0] if self.kind == "lsf" else self.walltime,
            "queue": self.queue,
            "account" if self.kind in ("slurm", "pbs") else "project": self.account,
            "job_name": "tsi",
            "interface": self.interface,
            "log_directory": self.log_directory,
            "python": shlex.quote(sys.executable),
            "job_extra_directives": [*self._grid_engine_requests(), *self.directives],
            "job_script_prologue": [*threads, *self.prologue],
            "worker_extra_args": worker,
            "use_stdin": True if self.kind == "lsf" else None,
        }
        return {name: value for name, value in options.items() if value is not None}

    def _grid_engine_requests(self) -> list[str]:
        """Ask SGE for cores and memory. dask-jobqueue does not, since each site names them differently."""
        if self.kind != "sge":
            return []
        from dask.utils import parse_bytes

        given = " ".join(self.directives)
        requests = []
        if self.cores > 1 and "-pe " not in given:
            requests.append(f"-pe {self.parallel_environment} {self.cores}")
        if f"{self.memory_resource}=" not in given:
            per_core = math.ceil(parse_bytes(self.memory) / self.cores / 2**20)
            requests.append(f"-l {self.memory_resource}={per_core}M")
        return requests

    def security(self) -> Any:
        """Return dask's settings for encrypted connections, or None if the file has no `tls`."""
        from distributed import Security

        if not self.tls:
            return None
        parts = {"cert": self.tls.cert, "key": self.tls.key}
        files = {f"tls_{role}_{part}": parts[part] for role in ("scheduler", "worker", "client") for part in parts}
        return Security(require_encryption=True, tls_ca_file=self.tls.ca, **files)


@contextmanager
def connect(scheduler: str) -> Iterator[Cluster]:
    """Yield a client of the scheduler at an address, or in a scheduler file."""
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(f"--scheduler: {scheduler} is neither a file nor an address like tcp://host:8786")
    try:
        client = Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise RunError(f"cannot reach the scheduler {scheduler}: {error}") from None
    try:
        yield Cluster(client)
    finally:
        with suppress(OSError):  # the scheduler is gone
            client.close(timeout=2)
