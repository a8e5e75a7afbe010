"""The report's plots. Each draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from ensemble.analysis.plots.cubes import lexis
from ensemble.analysis.plots.groups import by_age
from ensemble.analysis.plots.sensitivity import indices, indices_over_time
from ensemble.analysis.plots.series import curves, fan, trajectories
from ensemble.analysis.plots.strains import strains
from ensemble.analysis.plots.sweep import sweep

__all__ = ["by_age", "curves", "fan", "indices", "indices_over_time", "lexis", "strains", "sweep", "trajectories"]
