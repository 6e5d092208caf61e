"""Making and saving a figure, with no display and no global state."""

import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from fodsl.base.errors import ModelError, printable
from fodsl.base.files import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp", ".eps", ".tif", ".tiff")


def check_plot_path(path: str | Path) -> None:
    """Refuses, before a run, what would keep its picture from being saved."""
    path = Path(path)
    if importlib.util.find_spec("matplotlib") is None:
        raise ModelError("a plot needs matplotlib", hint="install it with: pip install 'fodsl[plot]'")
    if path.suffix.lower() not in FORMATS:
        raise ModelError(f"can't tell the picture's format from {path}", hint="end the name in .png, .svg or .pdf")
    check_writable(path)


def new_figure(width: float, height: float) -> "Figure":
    """The size is in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def save(figure: "Figure", path: str | Path) -> None:
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks, and of empty logarithmic axes
        figure.savefig(draft)


def literal(text: str) -> str:
    """A user's text as a label, which matplotlib won't read as a formula."""
    return printable(text).replace("$", r"\$")
