"""Ensembles of age-structured time-since-infection epidemic models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ensemble import theory as theory
    from ensemble.analysis import plots as plots
    from ensemble.analysis.cubes import age_profile as age_profile
    from ensemble.analysis.cubes import cube as cube
    from ensemble.analysis.export import export as export
    from ensemble.analysis.export import hubverse as hubverse
    from ensemble.analysis.report import report as report
    from ensemble.analysis.sensitivity import sensitivity as sensitivity
    from ensemble.analysis.uncertainty import contrast as contrast
    from ensemble.analysis.uncertainty import exceedance as exceedance
    from ensemble.analysis.uncertainty import summary as summary
    from ensemble.control import optimize as optimize
    from ensemble.errors import InputError as InputError
    from ensemble.errors import RunError as RunError
    from ensemble.errors import StudyWarning as StudyWarning
    from ensemble.execution.memory import replay as replay
    from ensemble.execution.memory import solve as solve
    from ensemble.execution.stored import open as open
    from ensemble.execution.stored import run as run
    from ensemble.study.study import Study as Study

# Each name is imported when it is first used, so that `tsi --help` and workers load only what they need.
_HOMES = {
    "study.study": ["Study"],
    "errors": ["InputError", "RunError", "StudyWarning"],
    "execution.memory": ["solve", "replay"],
    "execution.stored": ["run", "open"],
    "analysis.uncertainty": ["summary", "exceedance", "contrast"],
    "analysis.sensitivity": ["sensitivity"],
    "analysis.cubes": ["cube", "age_profile"],
    "analysis.report": ["report"],
    "analysis.export": ["export", "hubverse"],
    "control": ["optimize"],
}
_MODULES = {"plots": "analysis.plots", "theory": "theory"}
__all__ = [name for names in _HOMES.values() for name in names] + list(_MODULES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"ensemble.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"ensemble.{home}"), name)
    raise AttributeError(f"module 'ensemble' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
