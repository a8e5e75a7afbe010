"""One HTML page that needs no network."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ensemble.analysis import plots
from ensemble.analysis.selection import check_scenario, solved, stored_series, study_of, whole
from ensemble.analysis.sensitivity import sensitivity
from ensemble.analysis.uncertainty import contrast, summary
from ensemble.arguments import checked
from ensemble.errors import InputError, StudyWarning
from ensemble.files import replacing
from ensemble.status import REASONS, Status
from ensemble.study import names
from ensemble.study.description import facts
from ensemble.text import rounded

_MARK = b'<meta name="generator" content="tsi-ensemble">'
_LEXIS_MEMBERS = 256  # enough for a picture of the mean, and it spares reading every cube


@checked
def report(
    results: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    against: str | None = None,
    overwrite: bool = False,
    allow_incomplete: bool = False,
) -> None:
    """Write one HTML page that needs no network.

    Parameters
    ----------
    results
        From `run`, `open` or `solve`, or a selection of that.
    path
        The file. An earlier report there is replaced.
    against
        The scenario that the others are compared with. By default it is the first.
    overwrite
        Whether to replace any other file.
    allow_incomplete
        Whether to use the members that are done so far.

    Examples
    --------
    >>> ensemble.report(results, "wave.html")
    """
    results = whole(results)
    against = results["scenario"].values[0] if against is None else check_scenario(results, against)
    solved(results, allow_incomplete)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page; end the name with .html")
    if Path(path).is_file():
        with open(path, "rb") as file:
            overwrite = overwrite or _MARK in file.read(500)
    with replacing(path, overwrite) as partial_path, warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # the page says what was left out
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        page = _Page(results, against)
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
        partial_path.write_text(template.render(page=page), "utf-8")


def _picture(caption: str, draw: Callable[..., Any]) -> dict[str, str]:
    canvas, file = Figure((5.2, 3.4), layout="constrained"), io.BytesIO()
    draw(ax=canvas.subplots())
    canvas.savefig(file, format="png", dpi=170)
    return {"caption": caption, "png": base64.b64encode(file.getvalue()).decode()}


def _interval(rows: pd.DataFrame, show: Callable[[float], str] = rounded) -> tuple[str, str]:
    """The median, and the 90% interval."""
    at = dict(zip(rows["statistic"], rows["value"], strict=True))
    return show(at["median"]), f"{show(at['5%'])} to {show(at['95%'])}" if rows["members"].iloc[0] > 1 else ""


def _percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0:g}%" if share == share else "-"


class _Page:
    """What the template shows. Members that are not solved have been reported by now, so every analysis allows them."""

    def __init__(self, results: xr.Dataset, against: str) -> None:
        self.results, self.against, self.study = results, against, study_of(results)
        self.spec, self.attrs, self.series = self.study.spec, results.attrs, stored_series(results)
        self.scenarios = [
            name for name in results["scenario"].values if (results["status"].sel(scenario=name) == 0).any()
        ]
        self.caveat = self.study.sampler.caveat
        self.headline, self.metrics = names.headline(self.spec), names.headline_counts(self.spec)
        self.final = {name for name in self.headline if names.is_final(name, self.spec)}

    def facts(self) -> list[tuple[str, str]]:
        spec, error = self.spec, self.attrs["error_estimate"]
        accuracy = "not estimated" if error is None else f"about {error:.0e} of each series' largest value"
        return [
            *facts(self.study, self.results.sizes["member"]),
            ("Solver", f"{spec.solver.method}, {self.attrs['step']:g}-day step; error estimate {accuracy}"),
            ("Failed members", "\n".join(self.unsolved()) or "none"),
        ]

    def unsolved(self) -> list[str]:
        status = self.results["status"].values
        return [
            f"{scenario}: {count:,} of {len(row):,} left out ({REASONS[code]})"
            for scenario, row in zip(self.results["scenario"].values, status, strict=True)
            for code in Status
            if code and (count := int((row == code).sum()))
        ]

    def outcomes(self) -> list[tuple[str, list[tuple[str, str]]]]:
        metrics = names.headline_metrics(self.spec)
        table = summary(self.results, metric=metrics, allow_incomplete=True).groupby(["output", "scenario"])
        return [
            (metric, [_interval(table.get_group((metric, scenario))) for scenario in self.scenarios])
            for metric in metrics
        ]

    def contrasts(self) -> list[tuple[str, str, list[tuple[str, str]]]]:
        if self.against not in self.scenarios or len(self.scenarios) < 2:
            return []
        table, rows = contrast(self.results, self.against, metric=self.metrics, allow_incomplete=True), []
        for (scenario, metric), own in table.groupby(["scenario", "output"], sort=False):
            at = dict(list(own.groupby("measure")))
            chance = _percent(at["chance_lower"]["value"].iloc[0]), ""
            rows.append(
                (
                    str(scenario),
                    str(metric),
                    [_interval(at["averted"]), _interval(at["averted_share"], _percent), chance],
                )
            )
        return rows

    def fans(self) -> list[dict[str, str]]:
        wanted = ["infections", *(f"{name}_new" if name in self.final else name for name in self.headline), "infected"]
        chosen = [name for name in wanted if name in self.series][:5] or [
            name for name in self.series if name != "r_effective"
        ][:3]
        chosen += ["r_effective"] * ("r_effective" in self.series)
        return [_picture(name, partial(plots.fan, self.results, name, allow_incomplete=True)) for name in chosen]

    def ages(self) -> list[dict[str, str]]:
        flows = [name for name in ["infections", *(f"{name}_new" for name in self.headline)] if name in self.series][:4]
        return [_picture(name, partial(plots.by_age, self.results, name, allow_incomplete=True)) for name in flows]

    def sensitivities(self) -> tuple[str, list[dict[str, str]]]:
        """A note, and the pictures. They are of the last scenario, in which most parameters usually act."""
        scenario, pictures = self.scenarios[-1], []
        indices = partial(sensitivity, self.results.sel(scenario=[scenario]), drop_failed=True, allow_incomplete=True)
        try:
            table = indices(metric=list(dict.fromkeys([self.metrics[0], *self.metrics[-2:]])))
        except InputError as error:
            return f"No indices: {error}.", []
        for metric, rows in table.groupby("output", sort=False):
            if rows["value"].notna().any():
                pictures.append(_picture(f"{metric} in {scenario}", partial(plots.indices, rows)))
        for name in [name for name in ("infections", "infected", *self.series) if name in self.series][:1]:
            pictures.append(
                _picture(f"{name} in {scenario}, through time", partial(plots.indices_over_time, indices(series=name)))
            )
        dropped = " Members that were not solved are dropped, with their whole blocks, which may bias the indices."
        return "Black lines and bands are 95% intervals." + dropped * bool(self.unsolved()), pictures

    def cubes(self) -> list[dict[str, str]]:
        if "density" not in self.results:
            return []
        kept = self.spec.output.cube
        first = self.results.isel(member=slice(min(_LEXIS_MEMBERS, _LEXIS_MEMBERS if kept is True else kept or 1)))
        counts = {
            name: int((first["status"].sel(scenario=name) == 0).sum())
            for name in (self.scenarios[0], self.scenarios[-1])
        }
        return [
            _picture(f"{name}: mean of {count:,} members", partial(plots.lexis, first, name, allow_incomplete=True))
            for name, count in counts.items()
            if count
        ]
