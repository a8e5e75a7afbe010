"""The Python interface, as it is used in a notebook."""

import ast
import datetime
import doctest
import inspect
import json
import pickle
import shutil
import tomllib

import jsonschema
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, SHARED, error, simple, tsi, uniform, write_study

import ensemble
from ensemble import InputError, Study, StudyWarning

PUBLIC = [getattr(ensemble, name) for name in ensemble.__all__]
FUNCTIONS = list(filter(inspect.isfunction, PUBLIC))
FUNCTIONS += [getattr(module, name) for module in PUBLIC if inspect.ismodule(module) for name in module.__all__]
METHODS = [Study.load, Study.to_dict, Study.replace, Study.update, Study.save]
EXAMPLES = [
    path for path in sorted(ROOT.glob("ensemble/examples/*/study.toml")) if not (path.parent / "sources.toml").exists()
]


@pytest.fixture
def study(tmp_path):
    return Study.load(write_study(tmp_path))


@pytest.fixture(scope="module")
def notebook(tmp_path_factory, fit_path):
    matplotlib.use("agg")
    folder = shutil.copytree(ROOT / "ensemble/examples", tmp_path_factory.mktemp("notebook"), dirs_exist_ok=True)
    study = Study.load(folder / "wave/study.toml").update({"design.members": 16})
    fit = ensemble.open(shutil.copytree(fit_path, folder / "fit.zarr"))
    return folder, {
        "ensemble": ensemble,
        "study": study,
        "results": ensemble.run(study, folder / "wave.zarr"),
        "fit": fit,
    }


@pytest.mark.filterwarnings(
    "ignore:the fit is approximate",
    "ignore:.*has no releases",
    "ignore:.*has days after",
    "ignore:theory.final_size leaves out",
)
@pytest.mark.parametrize(
    "documented", [ensemble, Study, *METHODS, *FUNCTIONS], ids=lambda documented: documented.__name__
)
def test_each_docstrings_example(documented, notebook, monkeypatch):
    folder, variables = notebook
    monkeypatch.chdir(folder)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(documented), dict(variables), documented.__name__, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
    for name in inspect.signature(documented).parameters if documented in FUNCTIONS else ():
        assert f"\n{name}\n" in inspect.getdoc(documented)


def test_a_table_gives_what_a_store_has(study, results):
    table = results["parameters"][0].to_pandas()
    for given in (table, table.to_dict("list"), table.to_dict("records")):
        xr.testing.assert_equal(ensemble.solve(study, given), results)
    in_memory = ensemble.run(study)
    xr.testing.assert_equal(in_memory, results)
    xr.testing.assert_equal(ensemble.replay(in_memory, 5), results.isel(member=[5]))


def test_a_table_chooses_what_is_computed_and_marks_failures(study):
    table = {"risk": [0.02, 0.5, np.nan], "day": datetime.date(2021, 3, 23), "r0": 9}
    with pytest.warns(StudyWarning, match="4 of 6 runs failed.*member 1 in open, outcomes.hospital.probability"):
        runs = ensemble.solve(study.replace(solver=None), table, series="hospital", cube=False)
    assert set(runs) == {"hospital", "summary", "parameters", "status"}
    assert runs["status"][0].values.tolist() == [0, 1, 1]
    exact = ensemble.solve(study.replace(solver={"step": 1 / 16}), {"risk": 0.02, "day": 20, "r0": 9})
    assert error(runs["hospital"][:, :1], exact["hospital"]) < 1e-3 and runs["hospital"][:, 1:].isnull().all()


def test_what_would_not_fit_in_memory_is_refused(study):
    with pytest.raises(InputError, match=r"would take .* run the study into a store"):
        ensemble.run(study.update({"design.members": 20_000_000, "output.tau_step": 1, "output.tau_max": 5000}))


def test_update_merges_where_replace_swaps(study):
    changed = study.update(
        {"outcomes.hospital.enter.mean": 9},
        parameters={"r0": {"high": 4}, "day": {"dist": "choice", "values": [1]}},
        outcomes={"hospital": {"probability": {"old": 0.5}, "stay": None}},
    ).to_dict()
    assert changed["parameters"] == {
        "r0": uniform(1.8, 4),
        "risk": uniform(0.01, 0.05),
        "day": {"dist": "choice", "values": [1]},
    }
    hospital = changed["outcomes"]["hospital"]
    assert hospital["probability"] == ["risk", 0.5] and hospital["enter"] == {"dist": "gamma", "mean": 9, "shape": 3}
    assert "stay" not in hospital and study.parameters == ["r0", "risk", "day"]
    with_masks = simple().update(interventions={"masks": {"factor": 0.5}}).to_dict()
    assert with_masks["scenarios"]["baseline"]["interventions"] == ["masks"]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.parent.name)
def test_a_saved_study_is_the_same_study(path, tmp_path):
    study = Study.load(path).replace(title='"A" \\ <b>\n')
    study.save(tmp_path / "saved.toml")
    assert Study.load(tmp_path / "saved.toml").to_dict() == study.to_dict()
    assert pickle.loads(pickle.dumps(study)).to_dict() == study.to_dict()
    assert "&lt;b&gt;" in study._repr_html_() and study.scenarios[:10][-1].partition(",")[0] in study._repr_html_()
    with pytest.raises(InputError, match="exists"):
        study.save(tmp_path / "saved.toml")


JUNK = [object(), 3.5j, [[object()]], {3: object()}, pd.DataFrame({"?": ["?"]}), b"?"]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_wrong_argument_of_any_kind_is_an_input_error(function, study, results, fit, tmp_path):
    good = {"study": study, "results": results, "path": tmp_path / "x.csv", "store": tmp_path / "run", "member": 0}
    good |= {
        "name": "hospital",
        "threshold": 1,
        "against": "open",
        "time": 0,
        "location": "GB",
        "series": "infected",
        "fit": fit,
    }
    parameters = inspect.signature(function).parameters
    needed = {name: good.get(name) for name, parameter in parameters.items() if parameter.default is parameter.empty}
    for name in [*parameters, "unheard_of"]:
        for junk in JUNK:
            with pytest.raises(InputError):
                function(**needed | {name: junk})


def test_the_json_schema_takes_good_studies_and_names_bad_keys():
    schema = json.loads(tsi("schema").stdout)
    validator = jsonschema.Draft7Validator(schema)
    validator.check_schema(schema)
    for path in [
        *ROOT.glob("ensemble/examples/*/study.toml"),
        *SHARED.glob("studies/*.toml"),
        *SHARED.glob("faults/*/*/*.toml"),
    ]:
        sections = json.loads(json.dumps(tomllib.loads(path.read_text()), default=str))
        validator.validate(sections)
    for bad in ({"tiem": {}}, {"solver": {"method": "euler"}}, {"disease": {"generation_interval": {"dist": "gama"}}}):
        assert not validator.is_valid(sections | bad)


def test_no_module_imports_anothers_private_names():
    """Ruff checks for the use of private attributes, but not for the import of private names."""
    for path in [*ROOT.glob("ensemble/**/*.py"), *ROOT.glob("kernels/**/*.py")]:
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        assert not [name.name for node in imports for name in node.names if name.name.startswith("_")], path


def test_only_the_first_members_have_a_cube_in_memory(study):
    density = ensemble.solve(study.update({"output.cube": 2}), {"r0": [2, 2.2, 2.4]})["density"]
    assert density[:, :2].notnull().all()
    assert density[:, 2].isnull().all()


def test_a_warning_points_at_the_callers_line(results):
    failed = results.assign(status=results["status"].where(results["member"] > 0, 1))
    with pytest.warns(ensemble.StudyWarning, match="left out of") as caught:
        ensemble.summary(failed)
    assert caught[0].filename == __file__
