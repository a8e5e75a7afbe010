"""Ensembles of age-structured time-since-infection epidemic models.

>>> import ensemble
>>> study = ensemble.Study(
...     time={"days": 150},
...     population={"size": 1e6},
...     parameters={"r0": {"dist": "uniform", "low": 1.4, "high": 2}},
...     disease={"r0": "r0", "generation_interval": {"dist": "gamma", "mean": 3, "sd": 1.5}},
...     initial={"infected": 100},
... )
>>> results = ensemble.run(study)  # 1,024 members, as an xarray.Dataset
>>> table = ensemble.summary(results, metric="infections_total", quantiles=[0.5])
>>> round(table["value"].iloc[-1], -3).item()
691000.0

`Study` describes a model. `fit` fits it to data, and `compare` ranks such fits. `backtest` shows how it would
have forecast. `solve` and `run` solve it, and `open` and `replay` read results back.
`summary`, `exceedance`, `contrast`, `sensitivity`, `cube`, `age_profile` and `scores` answer questions of them,
or of the members that `select` chooses.
`decide`, `value_of_information` and `conditions` help to choose among scenarios.
`report`, `plots`, `export` and `hubverse` show them to others. `validate` checks a hub's file. `theory` and `optimize`
work on the study itself.

In the other examples, `study` is the one that `tsi example wave` copies out, and `results` is a run of it. `fit`
is a fit of `tsi example counts`.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the public names, one to a line
    from ensemble import theory as theory
    from ensemble.analysis import plots as plots
    from ensemble.analysis.choosing import select as select
    from ensemble.analysis.decisions.choice import decide as decide
    from ensemble.analysis.decisions.conditions import conditions as conditions
    from ensemble.analysis.decisions.information import value_of_information as value_of_information
    from ensemble.analysis.export import export as export
    from ensemble.analysis.hubs.output import hubverse as hubverse
    from ensemble.analysis.reports.report import report as report
    from ensemble.analysis.statistics.cubes import age_profile as age_profile
    from ensemble.analysis.statistics.cubes import cube as cube
    from ensemble.analysis.statistics.scores import scores as scores
    from ensemble.analysis.statistics.sensitivity import sensitivity as sensitivity
    from ensemble.analysis.statistics.uncertainty import contrast as contrast
    from ensemble.analysis.statistics.uncertainty import exceedance as exceedance
    from ensemble.analysis.statistics.uncertainty import summary as summary
    from ensemble.analysis.validation.checks import validate as validate
    from ensemble.api.backtests import backtest as backtest
    from ensemble.api.fits import compare as compare
    from ensemble.api.fits import fit as fit
    from ensemble.api.runs import open as open
    from ensemble.api.runs import run as run
    from ensemble.api.solving import replay as replay
    from ensemble.api.solving import solve as solve
    from ensemble.control import optimize as optimize
    from ensemble.errors import InputError as InputError
    from ensemble.errors import RunError as RunError
    from ensemble.errors import StudyWarning as StudyWarning
    from ensemble.study.study import Study as Study


def _homes() -> dict[str, str]:
    """Return the module that each public name comes from, as this file's imports for type checkers say."""
    statements = ast.parse(Path(__file__).read_bytes()).body
    imports = next(statement.body for statement in statements if isinstance(statement, ast.If))
    return {line.names[0].name: str(line.module) for line in imports if isinstance(line, ast.ImportFrom)}


_HOMES = _homes()
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that `tsi --help` and workers load only what they need."""
    if name not in _HOMES:
        raise AttributeError(f"module 'ensemble' has no attribute {name!r}")
    home = import_module(_HOMES[name])
    is_submodule = hasattr(home, "__path__")  # only modules are taken from a package
    return import_module(f"{home.__name__}.{name}") if is_submodule else getattr(home, name)


def __dir__() -> list[str]:
    return __all__
