"""A plot as an image for the page, the same whatever the user's own matplotlib settings."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH, HEIGHT = 4.5, 3.2  # inches: legible across a phone, and two abreast on paper
_SETTINGS = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for more scripts
    "svg.hashsalt": "catehal",
}


def height_for(n_rows: int) -> float:
    """Of a plot with one line for each row."""
    return max(1.15 + 0.19 * n_rows, 1.8)


def as_image(draw: Callable[[Axes], Any], height: float = HEIGHT) -> str:
    """A data URL. As an image, the SVG can share no id or style with the page, and runs nothing."""
    buffer = io.BytesIO()
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
