"""Runs, answers and fits through a real Slurm, of one node, on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
import xarray as xr
from support import ROOT, assert_same_results, command, tsi, until, write_study

import ensemble

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge/socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/node.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=16000
PartitionName=standard Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
BUSY = 'directives = ["--mincpus=9"]'  # so that one job runs, and the rest wait


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Slurm:
    def __init__(self, folder):
        self.environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}

    def ask(self, *words):
        return subprocess.run(words, env=self.environment, capture_output=True, text=True).stdout.split()

    def queued(self):
        return self.ask("squeue", "-h", "-t", "pending,running", "-o", "%i")

    def submitted(self):
        return self.ask("squeue", "-h", "-t", "all", "-o", "%i")


@pytest.fixture(scope="module")
def slurm():
    host = socket.gethostname().partition(".")[0]
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))) or os.geteuid():
        pytest.skip("needs slurm-wlm and munge, and root to start them")
    if socket.gethostbyname(host) != "127.0.0.1":
        pytest.skip("Slurm binds to the address of this host's name, which is not loopback")
    with tempfile.TemporaryDirectory() as name:  # a short path, for the sake of a socket
        folder = Path(name)
        folder.chmod(0o755)
        munge = folder / "munge"
        munge.mkdir(0o755)
        ports = [free_port(), free_port()]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
        subprocess.run(["mungekey", "-c", "-k", munge / "key"], check=True)
        files = [f"--{kind}-file={munge / kind}" for kind in ("key", "pid", "log", "seed")]
        system = Slurm(folder)
        quiet = {"env": system.environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        daemons = [subprocess.Popen(["munged", "--foreground", f"--socket={munge / 'socket'}", *files], **quiet)]
        try:
            until((munge / "socket").exists, 20)
            daemons += [subprocess.Popen([daemon, "-D"], **quiet) for daemon in ("slurmctld", "slurmd")]
            until(lambda: system.ask("sinfo", "-h", "-o", "%t") == ["idle"], 60)
            yield system
            system.ask("scancel", "--user=root")
            until(lambda: not system.ask("squeue", "-h"), 60)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


@pytest.fixture
def through_slurm(slurm, start, tmp_path):
    def launch(verb, study, settings):
        (tmp_path / "cluster.toml").write_text(f'kind = "slurm"\nmemory = "2GB"\n{settings}')
        return start(
            *("tsi", verb, study, "-o", tmp_path / "out", "--cluster", tmp_path / "cluster.toml"),
            env=slurm.environment,
            cwd=tmp_path,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    return launch


def test_a_run_gives_the_same_store_and_leaves_no_job(slurm, through_slurm, store, tmp_path):
    driver = through_slurm("run", write_study(tmp_path), "jobs = 2")
    assert driver.wait(180) == 0, driver.log.read_text()
    assert_same_results(store, tmp_path / "out")
    assert not slurm.queued()


@pytest.mark.parametrize("presses", [1, 20])
def test_ctrl_c_says_so_fails_and_empties_the_queue(slurm, through_slurm, tmp_path, presses):
    driver = through_slurm("run", write_study(tmp_path), f'jobs = 6\nprologue = ["sleep 100"]\n{BUSY}')
    until(lambda: len(slurm.queued()) >= 4)
    for _ in range(presses):
        driver.send_signal(signal.SIGINT)
        slurm.queued()  # which takes a few milliseconds
    assert driver.wait(60) != 0 and not slurm.queued()
    assert "Traceback" not in driver.log.read_text() and (presses > 1 or "again" in driver.log.read_text())


def test_a_fit_keeps_its_waiting_jobs_in_a_busy_queue(slurm, through_slurm, fit, tmp_path):
    before = len(slurm.submitted())
    driver = through_slurm("fit", ROOT / "ensemble/examples/counts/study.toml", f"jobs = 3\n{BUSY}")
    assert driver.wait(240) == 0, driver.log.read_text()
    assert 2 <= len(slurm.submitted()) - before <= 3 and not slurm.queued()
    xr.testing.assert_equal(ensemble.open(tmp_path / "out")["posterior"], fit["posterior"])


def test_an_answer_is_the_same_and_leaves_no_job(slurm, store, tmp_path):
    (tmp_path / "cluster.toml").write_text('kind = "slurm"\nmemory = "2GB"')
    question = ["summary", store, "--cube", "--by-group", "--quantiles", 0.5, "--format", "csv"]
    before = len(slurm.submitted())
    answered = tsi(*question, "--cluster", tmp_path / "cluster.toml", env=slurm.environment, cwd=tmp_path)
    assert answered.stdout == command(*question).stdout, answered.stderr
    assert len(slurm.submitted()) == before + 1 and not slurm.queued()
