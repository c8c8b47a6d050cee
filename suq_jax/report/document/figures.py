"""Plots as images inside a page."""

import base64
import io
import warnings
from collections.abc import Callable
from xml.etree.ElementTree import Element

import matplotlib.style
from matplotlib.figure import Figure

from suq_jax.report.document.markup import element

_NARROW = 4.3
_WIDE = 10.5
_LEGEND_HEIGHT = 0.7
"""All in inches. At a phone's width, a wide figure's legend takes more rows."""
_STYLE = {
    "font.size": 10.5,
    "svg.fonttype": "none",  # The browser sets the text, so names in any script are legible.
    "svg.hashsalt": "suq_jax",  # The same result gives the same file.
}


def figure(draw: Callable[..., object], caption: str, *, wide: bool = False, height: float = 3.6) -> Element:
    """`draw(ax=...)` above its caption. A wide figure is drawn again for phones, where its text would be tiny."""
    image = element("img", src=_image(draw, _NARROW, height + _LEGEND_HEIGHT if wide else height), alt=caption)
    if wide:
        source = element("source", media="(min-width: 640px)", srcset=_image(draw, _WIDE, height))
        image = element("picture", source, image)
    return element("figure", image, element("figcaption", caption), class_="wide" if wide else "narrow")


def _image(draw: Callable[..., object], width: float, height: float) -> str:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        canvas = Figure(figsize=(width, height), layout="constrained")
        svg = io.BytesIO()
        draw(ax=canvas.add_subplot())
        canvas.savefig(svg, format="svg", dpi=150, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
