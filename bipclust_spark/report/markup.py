"""A report as HTML, with its plots as inline SVG.

The same report gives the same bytes, whatever the matplotlib settings of the host.
"""

from __future__ import annotations

import io
import re
import threading
import warnings
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from bipclust_spark.report.elements import Content, Plot
from bipclust_spark.report.plots import INK, MUTED, RULE, SERIES

_FULL_WIDTH, _HALF_WIDTH = 9.0, 4.4  # inches
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # Text is set in the page's font, which covers any script.
    "svg.hashsalt": "bipclust",  # Without a salt the ids are random.
    "text.parse_math": False,  # A metric may be called "$ per $".
    "font.size": 10,
    "text.color": INK,
    "axes.prop_cycle": f"cycler(color={list(SERIES)})",
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "xtick.color": RULE,
    "ytick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 9,
}
# matplotlib's settings are global to the process, so only one plot is drawn at a time.
_SETTINGS_LOCK = threading.Lock()


def render(template: str, report: Content) -> str:
    """Fill `page.html`, a whole document, or `body.html`, the part that a notebook embeds."""
    environment = Environment(
        loader=PackageLoader("bipclust_spark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["svg"] = _svg
    environment.tests["plot"] = lambda exhibit: isinstance(exhibit, Plot)
    return environment.get_template(template).render(report=report)


def _svg(plot: Plot) -> Markup:
    """Draw `plot`. matplotlib escapes all the text in it, so the result is safe as markup."""
    # matplotlib is slow to import, and most uses of a result draw nothing.
    import matplotlib
    from matplotlib.figure import Figure

    drawing = io.StringIO()
    with _SETTINGS_LOCK, matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        width = _HALF_WIDTH if plot.half else _FULL_WIDTH
        figure = Figure(figsize=(width, plot.height), layout="constrained")
        plot.draw(figure.add_subplot())
        figure.savefig(drawing, format="svg", transparent=True)
    return Markup(_inline(drawing.getvalue()))


def _inline(document: str) -> str:
    """Turn an SVG file into an element that a page can embed.

    This drops the XML prolog, the date, a style rule for `*` that would apply to the whole page,
    and the ids of groups, which would repeat from plot to plot.
    """
    view_box = re.findall(r'viewBox="[^"]*"', document)[0]
    drawing = document.partition("</defs>")[2]
    return f"<svg {view_box}>" + re.sub(r'<g id="[^"]*"', "<g", drawing)
