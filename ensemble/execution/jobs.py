"""Keep as many jobs on a batch system as the remaining tasks can use.

dask-jobqueue writes the scripts. Its clusters are not used, since they never replace a job with several processes, nor
one that ends before it connects.
"""

import getpass
import math
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from itertools import count
from typing import Any, NamedTuple

from ensemble.errors import InputError, RunError
from ensemble.execution.clusters import HIDDEN, LOOPBACK, ClusterFile
from ensemble.execution.interrupts import Interrupts, handler_kept
from ensemble.execution.workers import Cluster, worker_names

_GONE = 5  # seconds without workers, or missing from the queue, after which a job has ended
_FASTEST_POLL, _SLOWEST_POLL = 2, 60  # seconds between looks at the queue, which grow as jobs wait
_RESUBMIT_AFTER = 30  # seconds from a submission that was refused
_ATTEMPTS = 5  # for each job that is wanted, how many in a row may fail before the run gives up


class _Commands(NamedTuple):
    job: str
    submit: str
    cancel: str
    list_for_user: tuple[str, ...]


_SYSTEMS = {
    "slurm": _Commands("SLURMJob", "sbatch", "scancel", ("squeue", "-h", "-o", "%i", "-u")),
    "pbs": _Commands("PBSJob", "qsub", "qdel", ("qstat", "-u")),
    "sge": _Commands("SGEJob", "qsub", "qdel", ("qstat", "-u")),
    "lsf": _Commands("LSFJob", "bsub", "bkill", ("bjobs", "-u")),
}


@dataclass
class _Job:
    number: str  # the batch system's
    submitted: float
    last_seen: float  # in the queue or, once it has connected, at the scheduler
    connected: bool = False


def job_for(file: ClusterFile, scheduler: str, name: str) -> Any:
    """Return dask-jobqueue's job, which writes the script that starts workers for a scheduler."""
    with handler_kept():
        module = import_module(f"dask_jobqueue.{file.kind}")
    job_class = getattr(module, _SYSTEMS[file.kind].job)
    return job_class(scheduler, name=name, **file.job_options())


def _call(*command: str, stdin: Any = subprocess.DEVNULL) -> subprocess.CompletedProcess[str]:
    """Run a command in a session of its own, so that the Ctrl-C or hang-up that stops the run does not stop it."""
    return subprocess.run(
        command, stdin=stdin, capture_output=True, text=True, errors="replace", start_new_session=True
    )


def _not_started(complaint: str) -> RunError:
    return RunError(f"the cluster did not start: {' '.join(complaint.split())[:400]}")


class _Jobs:
    """The jobs of one run that are queued or running."""

    def __init__(self, file: ClusterFile, client: Any, wait: float, interrupts: Interrupts) -> None:
        self._interrupts = interrupts
        self._file = file
        self._client = client
        self._wait = wait
        self._commands = _SYSTEMS[file.kind]
        self._jobs: dict[str, _Job] = {}
        self._names = (f"tsi-job{i}" for i in count())
        self._failures = 0  # jobs in a row that ended before they connected
        self._ever_submitted = False
        self._next_look = self._next_poll = self._next_submission = 0.0

    def keep_up(self, tasks: int) -> None:
        """Keep as many jobs as so many tasks can use: replace those that have ended, and cancel spare queued ones."""
        if (now := time.monotonic()) < self._next_look:
            return
        self._next_look = now + 1
        working = {"-".join(str(name).split("-")[:2]) for name in worker_names(self._client)}
        for name in working & self._jobs.keys():
            job = self._jobs[name]
            if not job.connected:
                self._failures = 0
            job.connected = True
            job.last_seen = now
        ended = [name for name, job in self._jobs.items() if job.connected and now - job.last_seen > _GONE]
        never_connected = self._never_connected(now)
        self._failures += len(never_connected)
        self.cancel(ended + never_connected)
        wanted = min(self._file.jobs, math.ceil(tasks / self._file.cores))
        if self._failures >= _ATTEMPTS * wanted and not working:
            raise RunError(f"{self._failures} jobs in a row ended before they connected; read their logs")
        queued = [name for name, job in self._jobs.items() if not job.connected]
        surplus = max(len(self._jobs) - wanted, 0)
        self.cancel(queued[::-1][:surplus])  # the newest first
        while len(self._jobs) < wanted and now >= self._next_submission:
            with self._interrupts.held():  # or a job could be submitted, and never known of
                self._submit(now)

    def _never_connected(self, now: float) -> list[str]:
        """Return the jobs that have left the queue before any of their workers connected."""
        waiting = {name: job for name, job in self._jobs.items() if not job.connected}
        if not waiting or now < self._next_poll:
            return []
        newest = max(job.submitted for job in waiting.values())
        self._next_poll = now + min(max((now - newest) / 4, _FASTEST_POLL), _SLOWEST_POLL)
        if not shutil.which(self._commands.list_for_user[0]):  # with no way to ask, only time tells
            return [name for name, job in waiting.items() if now - job.submitted > self._wait / 3]
        listing = _call(*self._commands.list_for_user, getpass.getuser())
        if listing.returncode and "No unfinished job" not in listing.stderr:
            return []  # a busy controller says nothing of the jobs
        present = set(re.findall(r"(?m)^\s*(\d+)(?!.* C +[-\d:]+ *$)", listing.stdout))  # Torque lists completed jobs
        for job in waiting.values():
            if job.number in present:
                job.last_seen = now
        return [name for name, job in waiting.items() if job.number not in present and now - job.last_seen > _GONE]

    def _submit(self, now: float) -> None:
        """Submit one job. A refusal stops the run if no job was ever accepted, and otherwise puts off the next try."""
        name = next(self._names)
        job = job_for(self._file, self._client.scheduler.address, name)
        with job.job_file() as path, open(path) as script:
            submit = self._commands.submit
            answer = _call(submit, stdin=script) if self._file.kind == "lsf" else _call(submit, path)
        number = re.search(r"\d+", answer.stdout)
        if number and not answer.returncode:
            self._jobs[name] = _Job(number[0], submitted=now, last_seen=now)
            self._ever_submitted = True
        elif not self._ever_submitted:
            raise _not_started(answer.stderr or answer.stdout)
        else:  # perhaps a limit on queued jobs, which those that are there will ease
            self._next_submission = now + _RESUBMIT_AFTER

    def cancel(self, names: list[str] | None = None) -> None:
        """Cancel some jobs, or all."""
        with self._interrupts.held():
            for name in list(self._jobs) if names is None else names:
                with suppress(OSError):
                    _call(self._commands.cancel, self._jobs.pop(name).number)


@contextmanager
def jobs_for(file: ClusterFile, wait: float) -> Iterator[Cluster]:
    """Start a scheduler in this process. Its jobs are cancelled when the block ends, however it ends."""
    if find_spec("dask_jobqueue") is None:
        raise InputError("--cluster needs the cluster extra; install tsi-ensemble[cluster]")
    submit = _SYSTEMS[file.kind].submit
    if not shutil.which(submit):
        raise InputError(f"--cluster: there is no {submit} command here; run this on a login node")
    from distributed import Client, Scheduler, SpecCluster

    security = file.security()
    options = {"dashboard": False, "dashboard_address": HIDDEN, "port": 0, "security": security}
    options |= {"protocol": "tls://" if security else "tcp://"}
    options |= {"interface": file.interface} if file.interface else {"host": LOOPBACK}
    interrupts = Interrupts()
    with interrupts.handling(), ExitStack() as stack:
        try:
            scheduler = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
            client = stack.enter_context(Client(stack.enter_context(scheduler), set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise _not_started(str(error)) from None
        jobs = _Jobs(file, client, wait, interrupts)
        stack.callback(jobs.cancel)
        yield Cluster(client, jobs.keep_up)
