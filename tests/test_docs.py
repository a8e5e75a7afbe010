"""The examples in the manual run as they are written."""

import re
import runpy
import shutil
import tomllib

import matplotlib
import numpy as np
import pytest
from support import ROOT, SHARED, command, needs_shared

import ensemble
from ensemble.execution.clusters import ClusterFile


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


BASE, *FEATURES = map(tomllib.loads, blocks("docs/modelling.md", "toml"))
FEATURES += [
    tomllib.loads(text)
    for page in ("immunity", "regions", "noise", "decisions", "demography", "strains", "finding")
    for text in blocks(f"docs/{page}.md", "toml")
]


@pytest.mark.parametrize("sections", FEATURES)
def test_each_modelling_example_runs_as_an_ensemble_and_changes_the_result(sections, tmp_path):
    results = ensemble.run(
        ensemble.Study(
            **BASE
            | sections
            | {"parameters": BASE["parameters"] | sections.get("parameters", {})}
            | {"design": {"members": 6}}
        ),
        tmp_path / "run",
    ).load()
    plain = ensemble.run(ensemble.Study(**BASE | {"design": {"members": 6}}), tmp_path / "plain")
    assert not results["status"].any() and not results["summary"].equals(plain["summary"])
    assert np.allclose(results["density"].sum("tau"), results["infected"], rtol=1e-4, atol=1e-3)


@needs_shared
@pytest.mark.parametrize("text", blocks("docs/data-files.md", "toml"))
def test_each_data_file_example(text, monkeypatch):
    monkeypatch.chdir(SHARED / "data")
    base = {key: BASE[key] for key in ("time", "parameters", "disease", "initial")} | {"population": {"size": 83e6}}
    assert ensemble.solve(ensemble.Study(**base | tomllib.loads(text)))["infections"].sum() > 0


@pytest.mark.filterwarnings("ignore:this answer is of a selection")
@pytest.mark.parametrize("page", ["README.md", "docs/analysis.md", "docs/theory.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(shutil.copytree(ROOT / "ensemble/examples", tmp_path, dirs_exist_ok=True))
    (tmp_path / "flu.toml").write_text(blocks("README.md", "toml")[0])
    ensemble.run(ensemble.Study.load("wave/study.toml").replace(design={"members": 16}), "wave.zarr")
    names = {}
    exec("".join(blocks(page, "python")), names)
    assert {"results", "best"} & set(names)


def test_the_tutorial(fit_path, tmp_path, monkeypatch):
    """Its fit is the one that the other tests share, so `tsi fit` finds it done."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(fit_path, "fit.zarr")
    for line in "".join(blocks("docs/index.md", "sh")).splitlines():
        assert command(*line.split()[1:]).exit_code == 0, line
    exec("".join(blocks("docs/index.md", "python")), names := {})
    table = ensemble.summary(names["fit"]).set_index("parameter")
    quoted = re.findall(r"\| `(\w+)` \| \S+ \| (\S+) \| \S+ to", (ROOT / "docs/index.md").read_text())
    assert len(quoted) == 5 and all(
        abs(float(x) - table["median"][name]) < 0.3 * table["sd"][name] for name, x in quoted
    )


def test_the_cluster_file(tmp_path):
    (tmp_path / "cluster.toml").write_text(blocks("docs/clusters.md", "toml")[0])
    assert ClusterFile.load(tmp_path / "cluster.toml").job_options()["interface"] == "ib0"


def test_the_bundled_contacts_follow_their_formula():
    sections = ensemble.Study.load(ROOT / "ensemble/examples/wave/study.toml").to_dict()
    layers = runpy.run_path(str(ROOT / "scripts/example_contacts.py"))["layers"]
    for name, matrix in layers(np.array(list(sections["population"]["size"].values()))):
        assert np.allclose(sections["contacts"][name]["matrix"], matrix, rtol=0, atol=5e-5)
