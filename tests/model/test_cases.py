"""The reference cases, whose answers come from other solvers: see tests/cases/README.md."""

import pandas as pd
import pytest
import xarray as xr
from support import ROOT, SHARED, error, needs_shared

import ensemble

CASES = [path.parent for path in sorted(ROOT.glob("tests/cases/*/study.toml"))]
ON_PUBLISHED_DATA = pytest.param(SHARED / "cases/uk-lockdown", marks=needs_shared)


@pytest.mark.filterwarnings("ignore:in baseline, the infected fall below one person")
@pytest.mark.parametrize("case", [*CASES, ON_PUBLISHED_DATA], ids=lambda path: path.name)
def test_case(case):
    run = ensemble.solve(ensemble.Study.load(case / "study.toml")).isel(member=0)
    tables = [pd.read_csv(file, dtype={"group": str, "region": str}) for file in case.glob("expected*.csv")]
    assert tables
    for table in tables:
        keys = [key for key in ("scenario", "time", "region", "group", "tau") if key in table]
        for name in table.columns.drop(keys):
            solved = run[name].sel({key: xr.DataArray(table[key].tolist()) for key in keys if key in run[name].dims})
            assert error(solved, table[name]) < 3e-5, name
