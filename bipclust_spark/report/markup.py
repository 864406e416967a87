"""A report as HTML."""

from __future__ import annotations

from jinja2 import Environment, PackageLoader, StrictUndefined

from bipclust_spark.report.elements import Content, Plot
from bipclust_spark.report.svg import svg


def render(template: str, report: Content) -> str:
    """Fill `page.html`, a whole document, or `body.html`, the part that a notebook embeds."""
    environment = Environment(
        loader=PackageLoader("bipclust_spark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["svg"] = svg
    environment.tests["plot"] = lambda exhibit: isinstance(exhibit, Plot)
    return environment.get_template(template).render(report=report)
