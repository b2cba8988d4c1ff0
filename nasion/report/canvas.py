"""Drawing one panel with matplotlib, in the report's style."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable

import matplotlib.style
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure as Canvas

from nasion.report.page import Panel

INK, FAINT = "#1d2430", "#9aa3af"
ARM_COLOURS = {
    "federated": "#1f5fa8",
    "alone": "#e08a1e",
    "pooled": "#3d9970",
    "logistic": "#8a6fb0",
}
ARM_NAMES = {arm: arm for arm in ARM_COLOURS} | {"logistic": "simple baseline"}
SMALL = (330, 240)
"""Three to a row on a desktop and on paper, and one on a phone."""

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_DISTINCT = ("#0072b2", "#d55e00", "#444444", "#56b4e9", "#e69f00", "#cc79a7", "#009e73")
_CSS_PIXELS_PER_INCH = 96
_STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for every script
    "svg.hashsalt": "nasion",
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "lines.linewidth": 1.5,
    "text.color": INK,
}


def panel(
    title: str,
    note: str,
    draw: Callable[[Canvas], None],
    size: tuple[int, int] = SMALL,
    *,
    sharpness: int = 1,
) -> Panel:
    """`size` is in CSS pixels, each with `sharpness` pixels a side in parts that are bitmaps."""
    width, height = size
    picture = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does")
        canvas = Canvas((width / _CSS_PIXELS_PER_INCH, height / _CSS_PIXELS_PER_INCH))
        # Fixed margins, because fitting them means drawing everything twice.
        canvas.subplots_adjust(62 / width, 42 / height, 1 - 14 / width, 1 - 10 / height)
        draw(canvas)
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        canvas.savefig(
            picture, format="svg", dpi=sharpness * _CSS_PIXELS_PER_INCH, metadata=metadata
        )
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return Panel(title, source, width, height, note)


def colours_for(names: Iterable[str], *, from_end: bool = False) -> dict[str, str]:
    """`from_end` keeps a few sites from sharing their colours with a few classes."""
    names = list(names)
    if len(names) <= len(_DISTINCT):
        return dict(zip(names, _DISTINCT[::-1] if from_end else _DISTINCT, strict=False))
    spectrum = colormaps["turbo"].resampled(len(names))
    return {name: to_hex(spectrum(index)) for index, name in enumerate(names)}


def shortened(text: str, most: int = 12) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
