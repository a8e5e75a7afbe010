"""Reach a running scheduler, or start a cluster on a batch system from a small TOML file."""

import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ensemble.errors import InputError, KeyProblem, RunError
from ensemble.execution.workers import WAIT
from ensemble.section import Positive, Section
from ensemble.study.schema import Count
from ensemble.study.study import read_toml
from ensemble.study.values import Reading, section

# These go into a job script's header, where no quoting is safe on every batch system.
Word = Annotated[str, Field(pattern=r"^[\w./@:+=,][\w./@:+=,-]*$")]
Line = Annotated[str, Field(pattern=r"^[^\r\n]*$")]
_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
_SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}
_LOOPBACK = "127.0.0.1"


class Tls(Section):
    ca: Word
    cert: Word
    key: Word


class ClusterFile(Section):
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
    wait: Positive = WAIT
    tls: Tls | None = None

    @classmethod
    def load(cls, path: Path) -> "ClusterFile":
        try:
            found = section(cls, read_toml(path), Reading(path.parent))
            if found.processes and found.cores % found.processes:
                raise KeyProblem("processes", f"must divide cores ({found.cores})")
            if found.seconds < 60:
                raise KeyProblem("walltime", "must be a minute or more, as hours:minutes:seconds")
        except KeyProblem as problem:
            raise InputError(f"{path}: {problem.place}: {problem}") from None
        if found.tls:
            files = {key: path.parent.absolute() / file for key, file in found.tls.model_dump().items()}
            for key in (key for key, file in files.items() if not file.is_file()):
                raise InputError(f"{path}: tls.{key}: there is no file {files[key]}; check the path")
            return found.model_copy(update={"tls": found.tls.model_copy(update={k: str(v) for k, v in files.items()})})
        return found

    @property
    def seconds(self) -> int:
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    def options(self) -> dict[str, Any]:
        """The arguments of the dask-jobqueue cluster."""
        margin = min(self.seconds / 4, 300)
        hidden = f"{_LOOPBACK}:0"  # dask serves HTTP on every interface unless it is given an address
        worker = ["--lifetime", f"{self.seconds - 1.5 * margin:g}s", "--lifetime-stagger", f"{margin / 2:g}s"]
        worker += ["--no-dashboard", "--dashboard-address", hidden, *([] if self.interface else ["--host", _LOOPBACK])]
        threads = [f"export {library}_NUM_THREADS=1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
        options: dict[str, Any] = {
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
            "job_extra_directives": self.directives,
            "job_script_prologue": [*threads, *self.prologue],
            "worker_extra_args": worker,
            "scheduler_options": {"dashboard": False, "dashboard_address": hidden}
            | ({} if self.interface else {"host": _LOOPBACK}),
        }
        if self.tls:
            from distributed import Security

            ca, cert, key = self.tls.ca, self.tls.cert, self.tls.key
            files = {
                f"tls_{role}_{part}": file
                for role in ("scheduler", "worker", "client")
                for part, file in (("cert", cert), ("key", key))
            }
            options |= {"security": Security(require_encryption=True, tls_ca_file=ca, **files), "protocol": "tls://"}
        return {name: value for name, value in options.items() if value is not None}

    @contextmanager
    def client(self) -> Iterator[Any]:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError("--cluster needs the cluster extra; install tsi-ensemble[cluster]") from None
        from distributed import Client

        if not shutil.which(_SUBMIT[self.kind]):
            raise InputError(f"--cluster: there is no {_SUBMIT[self.kind]} command here; run this on a login node")
        with ExitStack() as stack:
            try:
                cluster = getattr(dask_jobqueue, _CLASSES[self.kind])(**self.options())
                stack.callback(_close, cluster)
                cluster.scale(jobs=self.jobs)
                cluster.sync(cluster._correct_state)
                for job in (job for job in list(cluster.workers.values()) if job.job_id is None):
                    cluster.sync(job.start)  # dask swallows a refused submission; a second one gives the reason
            except (OSError, ValueError, RuntimeError) as error:
                raise RunError(
                    f"the cluster did not start: {' '.join(str(error).split('stderr:')[-1].split())[:400]}"
                ) from None
            cluster.adapt(minimum_jobs=self.jobs, maximum_jobs=self.jobs)  # replaces the workers that retire
            yield stack.enter_context(Client(cluster, set_as_default=False))


def _close(cluster: Any) -> None:
    with suppress(AssertionError, OSError):  # dask asserts that every job had started, after it has cancelled them
        cluster.close()


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A client of the scheduler at an address, or in a scheduler file."""
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(f"--scheduler: {scheduler} is neither a file nor an address like tcp://host:8786")
    try:
        client = Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise RunError(f"cannot reach the scheduler {scheduler}: {error}") from None
    try:
        yield client
    finally:
        with suppress(OSError):  # the scheduler is gone
            client.close(timeout=2)
