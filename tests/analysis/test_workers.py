"""Answers on any workers, which must be the same to the bit."""

import pytest
from support import cluster_in_process, command, simple

import ensemble
from ensemble.analysis import slabs
from ensemble.execution.answering import answering
from ensemble.execution.workers import Watcher
from ensemble.store import arrays

QUESTIONS = {
    "summary": lambda results, **where: ensemble.summary(results, series="infected", by_group=True, **where),
    "weekly": lambda results, **where: ensemble.summary(results, series="infections", weekly=True, **where),
    "contrast": lambda results, **where: ensemble.contrast(results, "open", series="hospital", **where),
    "exceedance": lambda results, **where: ensemble.exceedance(results, "hospital", 900, **where),
    "over time": lambda results, **where: ensemble.exceedance(results, "hospital", 900, over_time=True, **where),
    "sensitivity": lambda results, **where: ensemble.sensitivity(results, series="infected", **where),
    "mean cube": lambda results, **where: ensemble.cube(results, **where),
    "cube": lambda results, **where: ensemble.cube(results, [0.1, 0.5], by_group=True, **where),
    "profile": lambda results, **where: ensemble.age_profile(results, 40, [0.5], **where),
}


@pytest.fixture(scope="module")
def client():
    with cluster_in_process(workers=2, threads=1) as client:
        yield client


@pytest.fixture
def in_many_jobs(store, monkeypatch):
    """The results, which every question must cut up as if they were large."""
    monkeypatch.setattr(arrays, "_READ_TOGETHER", 1)
    monkeypatch.setattr(slabs, "STRIP_BUDGET", 400_000)
    return ensemble.open(store)


def tasks_done(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


@pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
@pytest.mark.parametrize("question", QUESTIONS)
def test_an_answer_is_the_same_on_a_thread_on_threads_and_on_a_cluster(in_many_jobs, client, question):
    ask, before = QUESTIONS[question], tasks_done(client)
    alone = ask(in_many_jobs, workers=1)
    assert alone.equals(ask(in_many_jobs, workers=3)) and alone.equals(ask(in_many_jobs, client=client))
    assert tasks_done(client) > before + 2


@pytest.mark.parametrize(
    "write",
    [
        lambda results, path, **where: ensemble.export(results, path, series="infected", **where),
        lambda results, path, **where: ensemble.hubverse(results, path, location="GB", **where),
    ],
    ids=["export", "hubverse"],
)
def test_a_file_is_the_same_from_a_cluster(in_many_jobs, client, tmp_path, write):
    before = tasks_done(client)
    write(in_many_jobs, tmp_path / "here.csv")
    write(in_many_jobs, tmp_path / "there.csv", client=client)
    assert (tmp_path / "here.csv").read_bytes() == (tmp_path / "there.csv").read_bytes()
    assert tasks_done(client) > before + 2


def test_results_in_memory_are_answered_whatever_the_workers(client):
    results = ensemble.run(simple(time={"days": 10}))
    assert ensemble.cube(results, client=client).equals(ensemble.cube(results))


def test_an_answer_tells_its_progress(in_many_jobs):
    watcher, told = Watcher(), []
    watcher.read = lambda done, of: told.append((done, of))
    with answering(watcher=watcher):
        ensemble.cube(in_many_jobs.isel(scenario=[0]), [0.5], by_group=True)
    assert len(told) > 2 and told == [(done + 1, len(told)) for done in range(len(told))]


def test_workers_and_a_client_do_not_go_together(store, results, client):
    with pytest.raises(ensemble.InputError, match="cannot go with a client"):
        ensemble.summary(results, workers=2, client=client)
    with pytest.raises(ensemble.InputError, match="--workers"):
        command("summary", store, "--workers", 2, "--scheduler", "scheduler.json")
