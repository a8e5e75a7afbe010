"""HTML pages that need no network, and the images in them."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import PIL.Image
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ensemble.analysis.plots.drawing import COLOURS
from ensemble.analysis.slabs import Array
from ensemble.errors import InputError, StudyWarning
from ensemble.files import replacing

_GENERATOR_TAG = b'<meta name="generator" content="tsi-ensemble">'
_PALETTE = 96  # colours
MOST_REGIONS = 120  # that a page offers, unless all are asked for
_HEAD_BYTES = 500  # the tag lies within these


class Image(NamedTuple):
    caption: str
    png: str  # in base 64


class RegionPanel(NamedTuple):
    """What a page shows of the region that its reader has chosen."""

    name: str
    images: list[Image]


def _is_report(path: Path) -> bool:
    """Return whether a path holds a page that this package wrote."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _GENERATOR_TAG in file.read(_HEAD_BYTES)


def write_page(template: str, make_page: Callable[[], Any], path: str | os.PathLike[str], overwrite: bool) -> None:
    """Render a template with `make_page()` as its `page`. An earlier report at the path is always replaced."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page; end the name with .html")
    overwrite = overwrite or _is_report(Path(path))
    with replacing(path, overwrite) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # the page says what was left out
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        partial.write_text(environment.get_template(template).render(page=make_page()), "utf-8")


def image_of(caption: str, figure: Figure, dpi: int, has_palette: bool = False) -> Image:
    """Return a figure as a PNG to embed in a page, in fewer colours if it `has_palette`."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi)
    if has_palette:  # which makes it a third of the size
        picture = PIL.Image.open(png).convert("RGB").quantize(_PALETTE, PIL.Image.Quantize.MAXCOVERAGE)
        picture.save(png := io.BytesIO(), "png")
    return Image(caption, base64.b64encode(png.getvalue()).decode())


def plot_image(caption: str, draw: Callable[..., Any], is_regional: bool = False) -> Image:
    """Return the image of what `draw(ax=...)` draws on new axes. A plot that each region has takes fewer bytes."""
    figure = Figure((5.2, 3.4), layout="constrained")
    draw(ax=figure.subplots())
    return image_of(caption, figure, dpi=110 if is_regional else 150, has_palette=is_regional)


def draw_bands(ax: Axes, positions: Array, quantiles: Array, **line_style: Any) -> Line2D:
    """Draw five rising quantiles (level, position) as two bands and the median's line, and return that line."""
    low, lower, median, upper, high = quantiles
    ax.fill_between(positions, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    ax.fill_between(positions, lower, upper, color=COLOURS[0], alpha=0.25, linewidth=0)
    return ax.plot(positions, median, color=COLOURS[0], linewidth=1, **line_style)[0]


def percent(share: float) -> str:
    if math.isnan(share):
        return "-"
    return f"{round(100 * share, 1) + 0:g}%"  # adding 0 turns -0 into 0
