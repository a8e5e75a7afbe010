"""Real processes, on loopback, that are killed, starved or misled. Each run must end as an undisturbed one does."""

import json
import os
import random
import resource
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count

import psutil
import pytest
from support import assert_same_results, command, tsi, until, write_study

import ensemble
from ensemble.execution.clusters import ClusterFile
from ensemble.execution.jobs import job_for
from ensemble.store.storage import Bucket, Folder

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SLOW = [
    ("step = 1", "step = 0.125"),
    ("members = 200", "members = 800"),
    ("[design]", "[output]\nevery = 10\n[design]"),
]


def batches_done(store):
    return len(list(store.glob("status/c.*[0-9]")))


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A study that takes a few seconds, and its undisturbed store."""
    folder = tmp_path_factory.mktemp("slow")
    ensemble.run(ensemble.Study.load(write_study(folder, *SLOW)), folder / "run.zarr")
    return folder / "study.toml", folder / "run.zarr"


@pytest.fixture
def cluster(start, tmp_path):
    """A scheduler, its file, and a function that starts a worker."""
    file = tmp_path / "scheduler.json"
    scheduler = start("dask", "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK)
    until(lambda: file.exists() and file.read_text().endswith("}"))
    return (
        scheduler,
        file,
        lambda **options: start(
            "dask", "worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny", *LOOPBACK, **options
        ),
    )


def test_the_driver_killed_at_random_moments(slow, start, tmp_path):
    store, moments = tmp_path / "run.zarr", random.Random(5)
    marks = [
        store.exists,
        (store / "zarr.json").exists,
        lambda: batches_done(store) > 1,
        lambda: batches_done(store) > 9,
    ]
    finished = {}
    for reached, longest in zip(marks, (0.03, 0.003, 0.2, 0.2), strict=True):
        driver = start("tsi", "run", slow[0], "-o", store, "--workers", 1)
        until(reached)
        time.sleep(moments.uniform(0, longest))
        driver.kill()
        assert driver.wait() == -signal.SIGKILL
        finished = {path: path.stat().st_ino for path in store.glob("status/c.*[0-9]")} | finished
        with pytest.raises(ensemble.InputError):
            ensemble.open(store)
    assert "Resuming" in tsi("run", slow[0], "-o", store).stderr
    assert_same_results(slow[1], store)
    assert len(finished) > 9 and all(path.stat().st_ino == inode for path, inode in finished.items())


def test_ctrl_c_stops_and_says_how_to_go_on(slow, start, tmp_path):
    store = tmp_path / "run.zarr"
    driver = start(
        "tsi",
        "run",
        slow[0],
        "-o",
        store,
        "--workers",
        1,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    until(lambda: batches_done(store))
    driver.send_signal(signal.SIGINT)
    assert (
        driver.wait() == 1
        and "run the same command again" in driver.log.read_text()
        and "Traceback" not in driver.log.read_text()
    )
    status = tsi("status", store, "--format", "json")
    assert status.returncode == 1 and 0 < sum(row["solved"] for row in json.loads(status.stdout)) < 1600


def test_a_late_worker_a_killed_worker_and_a_killed_driver(slow, start, cluster, tmp_path):
    store, (_, file, worker) = tmp_path / "run.zarr", cluster
    driver = start("tsi", "run", slow[0], "-o", store, "--scheduler", file)
    until(lambda: "Waiting for workers" in driver.log.read_text())
    first = worker()
    until(lambda: batches_done(store) > 2)
    first.kill()
    worker(), worker()
    until(lambda: batches_done(store) > 10)
    driver.kill()
    driver.wait()
    assert tsi("run", slow[0], "-o", store, "--scheduler", json.loads(file.read_text())["address"]).returncode == 0
    assert_same_results(slow[1], store)


def test_a_lost_scheduler(slow, start, cluster, tmp_path):
    store, (scheduler, file, worker) = tmp_path / "run.zarr", cluster
    only, driver = worker(), start("tsi", "run", slow[0], "-o", store, "--scheduler", file)
    until(lambda: batches_done(store) > 1)
    scheduler.kill(), only.kill()
    assert driver.wait(60) == 1 and "scheduler" in driver.log.read_text() and "Traceback" not in driver.log.read_text()
    assert "Resuming" in tsi("run", slow[0], "-o", store).stderr
    assert_same_results(slow[1], store)


def test_a_worker_that_dies_during_an_answer_changes_nothing(results, cluster, tmp_path):
    from distributed import Client

    (_, file, worker), died = cluster, tmp_path / "died"

    def die_while_reading():
        read, reads = Folder.read_part, count()

        def read_or_die(*arguments):
            if next(reads) == 5:
                died.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return read(*arguments)

        Folder.read_part = read_or_die

    workers = [worker(), worker()]
    with Client(scheduler_file=file) as client:
        client.wait_for_workers(2)
        client.run(die_while_reading, workers=list(client.nthreads())[:1])
        answered = ensemble.cube(results, [0.3, 0.5], by_group=True, client=client)
    assert died.exists() and sorted(each.poll() is None for each in workers) == [False, True]
    assert answered.identical(ensemble.cube(results, [0.3, 0.5], by_group=True, workers=1))


def test_no_workers_and_then_workers_that_cannot_serve(cluster, tmp_path):
    from distributed import Client

    from ensemble.execution.task import run_remotely

    study, (_, file, worker) = write_study(tmp_path), cluster
    assert (
        "no worker came within 1 seconds"
        in tsi("run", study, "-o", tmp_path / "run", "--scheduler", file, "--wait", 1).stderr
    )
    (tmp_path / "site/tsi_ensemble-0.0.1.dist-info").mkdir(parents=True)
    (tmp_path / "site/tsi_ensemble-0.0.1.dist-info/METADATA").write_text("Name: tsi-ensemble\nVersion: 0.0.1\n")
    worker(env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    with Client(scheduler_file=file) as client:
        with pytest.raises(ensemble.RunError, match=r"a worker has version 0\.0\.1 of tsi-ensemble"):
            ensemble.run(ensemble.Study.load(study), tmp_path / "run", client=client)
        with pytest.raises(ensemble.RunError, match="a worker cannot see the store"):
            client.submit(run_remotely, (0, 0, 1), str(tmp_path / "elsewhere"), "", {}).result()


@pytest.mark.parametrize("key", ["density/c.1.2.0.0.0", "summary/c.0.0.0"])
@pytest.mark.parametrize("flip", [True, False], ids=["flipped bit", "deleted chunk"])
def test_verify_finds_damage_and_run_mends_it(store, tmp_path, key, flip):
    copy = shutil.copytree(store, tmp_path / "run")
    data = bytearray((copy / key).read_bytes())
    data[100] ^= 4
    (copy / key).write_bytes(data) if flip else (copy / key).unlink()
    with pytest.raises(ensemble.RunError if flip else ensemble.InputError):
        (ensemble.cube if "density" in key else ensemble.summary)(ensemble.open(copy))
    verified = tsi("status", copy, "--verify")
    assert verified.returncode == 1 and key in verified.stderr
    ensemble.run(ensemble.Study.load(write_study(tmp_path)), copy)
    assert_same_results(store, copy)


def test_a_write_error(store, tmp_path):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    tsi("check", study := write_study(tmp_path))  # so that the compile cache is not what fails
    ensemble.solve(ensemble.Study.load(study))
    failed = tsi("run", study, "-o", tmp_path / "run", preexec_fn=small_files)
    assert failed.returncode == 1 and "run the same command again" in failed.stderr and "Traceback" not in failed.stderr
    assert tsi("run", study, "-o", tmp_path / "run").returncode == 0
    assert_same_results(store, tmp_path / "run")


def stand_ins(folder, settings, first_job="true"):
    """A cluster file, and Slurm's commands. A job is a process group, and the first one runs `first_job` before all."""
    for name, body in {
        "sbatch": f'cp "$1" "$1.job"; mkdir "$TMPDIR/first" 2>/dev/null && sed -i \'2i {first_job}\' "$1.job"\n'
        'setsid bash "$1.job" >/dev/null 2>&1 &\necho $! >>"$TMPDIR/jobs"; echo "Submitted batch job $!"',
        "scancel": 'kill -- "-$1"',
        "squeue": 'for job in $(cat "$TMPDIR/jobs"); do ps -o stat= -p $job | grep -qv Z && echo $job; done; true',
    }.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (folder / name).chmod(0o755)
    (folder / "cluster.toml").write_text(f'kind = "slurm"\nmemory = "4GB"\n{settings}')
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "TMPDIR": str(folder)}


def submitted(folder):
    return [int(job) for job in (folder / "jobs").read_text().split()] if (folder / "jobs").exists() else []


def test_jobs_are_replaced_that_die_unconnected_or_end_with_several_processes(slow, start, tmp_path):
    store, environment = tmp_path / "run", stand_ins(tmp_path, "cores = 2", first_job="exit 1")
    driver = start("tsi", "run", slow[0], "-o", store, "--cluster", tmp_path / "cluster.toml", env=environment)
    until(lambda: batches_done(store) > 4)
    os.killpg(submitted(tmp_path)[1], signal.SIGKILL)
    assert driver.wait(120) == 0 and len(submitted(tmp_path)) == 3, driver.log.read_text()
    assert_same_results(slow[1], store)


def test_no_more_jobs_than_tasks_and_a_hang_up_cancels_them(start, tmp_path):
    environment = stand_ins(tmp_path, 'jobs = 20\nprologue = ["sleep 100"]')
    arguments = [
        write_study(tmp_path, ("= 200", "= 2")),
        "-o",
        tmp_path / "run",
        "--cluster",
        tmp_path / "cluster.toml",
    ]
    driver = start(
        "tsi", "run", *arguments, env=environment, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    )
    until(lambda: "Waiting for workers" in driver.log.read_text())
    driver.send_signal(signal.SIGHUP)
    assert driver.wait(60) == 1 and len(submitted(tmp_path)) == 2
    until(lambda: not subprocess.run([tmp_path / "squeue"], env=environment, capture_output=True).stdout, 10)


def test_sge_is_asked_for_cores_and_memory_and_tls_paths_are_quoted(tmp_path):
    (folder := tmp_path / "a b;c").mkdir(), (folder / "x.pem").touch()
    tls = 'tls = { ca = "x.pem", cert = "x.pem", key = "x.pem" }'
    (folder / "cluster.toml").write_text(f'kind = "sge"\nmemory = "8GiB"\ncores = 4\n{tls}')
    script = job_for(ClusterFile.load(folder / "cluster.toml"), "tls://127.0.0.1:1", "tsi-job0").job_script()
    assert "#$ -pe smp 4\n#$ -l mem_free=2048M" in script
    assert shlex.split(script.strip().splitlines()[-1]).count(str(folder / "x.pem")) == 3


def test_a_scheduler_needs_no_copy_of_the_package(store, start, tmp_path):
    (tmp_path / "site/ensemble").mkdir(parents=True)
    (tmp_path / "site/ensemble/__init__.py").write_text("raise ImportError")
    file, without = tmp_path / "scheduler.json", os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    start("dask", "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK, env=without, cwd=tmp_path)
    until(lambda: file.exists() and file.read_text().endswith("}"))
    start("dask", "worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny", *LOOPBACK)
    assert tsi("run", write_study(tmp_path), "-o", tmp_path / "run", "--scheduler", file).returncode == 0
    assert_same_results(store, tmp_path / "run")


def test_a_refused_removal_on_s3_is_an_error():
    class Refusing:  # as S3 answers a request to delete keys without the right to
        def find(self, path, detail):
            return {"runs/a/status/zarr.json": {"size": 1}}

        def call_s3(self, *_, **__):
            return {"Errors": [{"Code": "AccessDenied"}]}

    storage = Bucket("s3://runs/a")
    storage._s3 = Refusing()
    with pytest.raises(PermissionError, match="could not delete status/zarr"):
        storage.remove("status")


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_through_slurmcluster_with_stand_in_commands(store, start, tmp_path, tls):
    if tls:
        if not shutil.which("openssl"):
            pytest.skip("openssl is needed to make a certificate")
        command = "openssl req -x509 -newkey rsa:3072 -nodes -days 30 -subj /CN=tsi -keyout key.pem -out cert.pem"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    security = 'tls = { ca = "cert.pem", cert = "cert.pem", key = "key.pem" }' * tls
    environment = stand_ins(tmp_path, "jobs = 2\n" + security)
    driver = start(
        "tsi",
        "run",
        write_study(tmp_path),
        "-o",
        tmp_path / "run",
        "--cluster",
        tmp_path / "cluster.toml",
        env=environment,
    )
    addresses = set()
    while driver.poll() is None:
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("TMPDIR") == str(tmp_path):
                    addresses |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
        time.sleep(0.2)
    assert all(("tls://127.0.0.1" in job.read_text()) == tls for job in tmp_path.glob("*.job"))
    assert driver.returncode == 0 and addresses == {"127.0.0.1"}, driver.log.read_text()
    assert_same_results(store, tmp_path / "run")


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_job_scripts_retire_workers_before_their_wall_time(kind, tmp_path):
    (tmp_path / "cluster.toml").write_text(
        f'kind = "{kind}"\nmemory = "8GB"\ncores = 4\naccount = "epi"\nwalltime = "02:00:00"'
    )
    script = job_for(ClusterFile.load(tmp_path / "cluster.toml"), "tcp://127.0.0.1:1", "tsi-job0").job_script()
    assert (
        "--lifetime 6750s --lifetime-stagger 150s" in script
        and "epi" in script
        and "02:00" in script
        and "OMP_NUM_THREADS=1" in script
    )


@pytest.mark.parametrize(
    "line, key",
    [
        ('queue = "a\\nrm x"', "queue"),
        ('account = "$(id)"', "account"),
        ('queue = "a\\n"', "queue"),
        ("core = 2", "core"),
    ],
)
def test_a_cluster_file_cannot_smuggle_commands(line, key, tmp_path):
    (tmp_path / "cluster.toml").write_text(f'kind = "slurm"\nmemory = "2GB"\n{line}')
    with pytest.raises(ensemble.InputError, match=rf"cluster\.toml: {key}: "):
        ClusterFile.load(tmp_path / "cluster.toml")


def test_a_refused_job_stops_the_run_with_the_reason(tmp_path):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'invalid partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    (tmp_path / "cluster.toml").write_text('kind = "slurm"\nmemory = "2GB"\n')
    arguments = [write_study(tmp_path), "-o", tmp_path / "run", "--cluster", tmp_path / "cluster.toml"]
    failed = tsi("run", *arguments, env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert failed.returncode == 1 and "invalid partition" in failed.stderr and "Traceback" not in failed.stderr


def test_a_store_on_s3(start, tmp_path):
    few_files = "[design]", '[output]\nseries = ["infected"]\ncube = 64\n[design]'  # as the server is slow
    ensemble.run(write_study(tmp_path, few_files, ("= 200", "= 100")), store := tmp_path / "local.zarr")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = start("moto_server", "-H", "127.0.0.1", "-p", port)
    until(lambda: "Running on" in server.log.read_text())
    environment = {key: value for key, value in os.environ.items() if not key.upper().endswith("_PROXY")}
    environment |= {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_EC2_METADATA_DISABLED": "true"}
    environment |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_DEFAULT_REGION": "us-east-1"}

    def s3(call):
        subprocess.run([sys.executable, "-c", f"import s3fs; s3fs.S3FileSystem().{call}"], env=environment, check=True)

    s3("mkdir('runs')")
    arguments = ["run", tmp_path / "study.toml", "-o", "s3://runs/wave.zarr"]
    assert tsi(*arguments, env=environment).returncode == 0
    s3("rm('runs/wave.zarr/infected/c.1.1.0.0')")
    assert tsi("status", arguments[-1], "--verify", env=environment).returncode == 1
    assert "Resuming: 164 done" in tsi(*arguments, env=environment).stderr
    before = command("summary", store).stdout
    other = ["run", write_study(tmp_path, few_files, ("= 200", "= 2")), "-o", "s3://runs/wav[e].zarr", "--overwrite"]
    assert not any(tsi(*other, env=environment).returncode for _ in range(2))
    assert tsi("summary", arguments[-1], env=environment).stdout == before
    profile = ["--profile", 50, "--quantiles", 0.5, "--format", "csv"]
    assert tsi("summary", arguments[-1], *profile, env=environment).stdout == command("summary", store, *profile).stdout
    s3(f"get('runs/wave.zarr', {str(tmp_path / 'copy')!r}, recursive=True)")
    assert_same_results(store, tmp_path / "copy")
