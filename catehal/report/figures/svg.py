"""A plot as SVG, made without touching the settings that matplotlib shares across a process.

Matplotlib's own SVG writer takes its options from those settings. It also takes about twice as long
over a report's figures, and more than doubles the page's size. This one leaves the lettering to the
viewer, which has fonts for more scripts, and fits the picture to what was drawn, so that no label
is squeezed or cut and no pass is spent on layout.
"""

from collections.abc import Callable
from html import escape
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text

from catehal.report.figures.lettering import text_width
from catehal.report.figures.look import BLUE, ON_DARK

FONT_SIZE = 9.5
_MARGIN = 6
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_HATCH = (
    '<pattern id="hatch" width="4" height="4" patternUnits="userSpaceOnUse" '
    'patternTransform="rotate(45)"><path d="M2 0V4" stroke="#bbb" stroke-width=".8"/></pattern>'
)


def as_svg(draw: Callable[[Axes], Any], height: float, width: float) -> str:
    figure = Figure((width / 72, height / 72), 72, frameon=False)
    figure.set_layout_engine("none")
    writer = _Canvas(figure).writer
    ax = figure.add_axes((0, 0, 1, 1))
    ax.xaxis.label.set_fontsize(FONT_SIZE)  # the other lettering takes its size from this
    draw(ax)
    _make_plain(figure)
    figure.draw(writer)
    return writer.document()


def _make_plain(figure: Figure) -> None:
    """Undo what the user's style would do to the fonts and colours of a white page."""
    for ax in (each for outer in figure.axes for each in (outer, *outer.child_axes)):
        ax.patch.set_visible(False)
        ax.spines[:].set(edgecolor="black", linewidth=0.8)
        ax.tick_params(color="black", labelsize=FONT_SIZE, gridOn=False)
        ax.xaxis.label.set_fontsize(FONT_SIZE)
        ax.yaxis.label.set_fontsize(FONT_SIZE)
        if legend := ax.get_legend():
            legend.get_frame().set_facecolor("white")
    for text in figure.findobj(Text):
        text.set_usetex(False)
        text.set_fontfamily("DejaVu Sans")
        if text.get_color() not in (BLUE, ON_DARK):
            text.set_color("black")


def _paint(name: str, colour: Any) -> str:
    opacity = f' {name}-opacity="{colour[3]:.2g}"' if len(colour) > 3 and colour[3] < 1 else ""
    return f' {name}="{to_hex(colour)}"{opacity}'


class _Writer(RendererBase):
    """Matplotlib's y runs upwards and SVG's downwards, so each y is written as -y."""

    def __init__(self) -> None:
        super().__init__()
        self.elements: list[tuple[str, str]] = []  # each after the attributes of its group
        self.clips: dict[tuple[float, ...], int] = {}
        self.corners: list[Any] = []

    def flipy(self) -> bool:
        return False

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        size = prop.get_size_in_points()
        return size * text_width(s), 0.97 * size, 0.21 * size

    def draw_path(self, gc: Any, path: Path, transform: Any, rgbFace: Any = None) -> None:
        steps: list[str] = []
        points: list[list[float]] = []
        for vertices, code in path.iter_segments(transform, simplify=False):
            step = vertices.reshape(-1, 2).tolist() if code in _COMMANDS else []
            steps.append(_COMMANDS.get(code, "z") + " ".join(f"{x:.1f} {-y:.1f}" for x, y in step))
            points += step
        if not points:
            return
        style = ' fill="none"' if rgbFace is None else _paint("fill", rgbFace)
        if gc.get_hatch():
            style = ' fill="url(#hatch)"'
        if gc.get_linewidth() > 0 and gc.get_rgb()[3] > 0:
            style += f'{_paint("stroke", gc.get_rgb())} stroke-width="{gc.get_linewidth():g}"'
            if (dashes := gc.get_dashes()[1]) is not None:
                style += f' stroke-dasharray="{" ".join(f"{dash:.1f}" for dash in dashes)}"'
        if (box := gc.get_clip_rectangle()) is None:
            self.corners += points
        else:
            style += f' clip-path="url(#c{self.clips.setdefault(box.bounds, len(self.clips))})"'
        self.elements.append((style, f'<path d="{"".join(steps)}"/>'))

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        """The viewer's font may be narrower than ours, so a text is pinned where it is aligned."""
        size, width = prop.get_size_in_points(), prop.get_size_in_points() * text_width(s)
        along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        start, up = np.array([x, y]), size * np.array([-along[1], along[0]])
        self.corners += [start + a * along + b * up for a in (0, width) for b in (-0.25, 0.8)]
        side = mtext.get_horizontalalignment() if mtext is not None and angle == 0 else "center"
        anchor, share = {"left": ("start", 0), "center": ("middle", 0.5), "right": ("end", 1)}[side]
        x, y = start + share * width * along
        turn = f' transform="rotate({-angle:.1f} {x:.1f} {-y:.1f})"' if angle else ""
        bold = ' font-weight="bold"' if prop.get_weight() == "bold" else ""
        style = (
            f'{_paint("fill", gc.get_rgb())} font-size="{size:.3g}" text-anchor="{anchor}"{bold}'
        )
        self.elements.append((style, f'<text x="{x:.1f}" y="{-y:.1f}"{turn}>{escape(s)}</text>'))

    def document(self) -> str:
        clips, corners = [], list(self.corners)
        for (x, y, width, height), number in self.clips.items():
            corners += [(x, y), (x + width, y + height)]
            clips.append(
                f'<clipPath id="c{number}"><rect x="{x:.1f}" y="{-y - height:.1f}" '
                f'width="{width:.1f}" height="{height:.1f}"/></clipPath>'
            )
        low, high = np.min(corners, axis=0) - _MARGIN, np.max(corners, axis=0) + _MARGIN
        x, y, width, height = (round(value) for value in (low[0], -high[1], *(high - low)))
        groups = (
            f"<g{style}>{''.join(element for _, element in alike)}</g>"
            for style, alike in groupby(self.elements, key=lambda element: element[0])
        )
        lines = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" '
            f'viewBox="{x} {y} {width} {height}" stroke-linejoin="round" '
            'font-family="Helvetica, Arial, Liberation Sans, sans-serif">',
            f"<defs>{_HATCH}{''.join(clips)}</defs>",
            f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="white"/>',
            *groups,
            "</svg>\n",
        ]
        return "\n".join(lines)


class _Canvas(FigureCanvasBase):
    """Gives the writer to artists that measure text before they are drawn."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self.writer = _Writer()

    def get_renderer(self) -> _Writer:
        return self.writer
