"""A result as HTML: the report, which loads nothing from anywhere, and a notebook's view."""

import base64
import io
import re
from dataclasses import dataclass
from typing import Any

from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import (
    answer,
    arms,
    assumptions,
    effects,
    methods,
    pathways,
    populations,
    sites,
    technical,
)
from cspcr_ppl.runtime.imports import prepare_matplotlib

_NUMBER = re.compile(r"\bp (=|&lt;|&gt;) [\d.e-]*\d|[-+]?\d[\d.]*e[-+]\d+")


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str  # in base 64


def render_report(result: ResultRecord, command: str | None = None) -> str:
    """`command` is shown as the way to reproduce the result."""
    return _render("report.html", result, pictures=_pictures(result), command=command)


def render_for_notebook(result: ResultRecord) -> str:
    """The answer and the assumptions, with the technical checks folded away."""
    return _render("notebook.html", result)


def _pictures(result: ResultRecord) -> dict[str, Picture]:
    prepare_matplotlib()
    from cspcr_ppl.results import plots

    pictures = {}
    for name in plots.shown_by_default(result):
        png = io.BytesIO()
        figure: Any = plots.plot_one(result, name, None).figure
        figure.savefig(png, format="png", dpi=200, metadata={"Software": None})
        pictures[name] = Picture(
            plots.PLOTS[name].caption, base64.b64encode(png.getvalue()).decode()
        )
    return pictures


def _prose(text: str) -> str:
    """Escaped text in which no line breaks inside a p-value, or leaves an exponent behind."""
    from markupsafe import Markup, escape

    return Markup(
        _NUMBER.sub(r'<span class="number">\g<0></span>', str(escape(wording.printable(text))))
    )


def _shown(value: Any) -> Any:
    """Markup is made of parts that have passed through here already."""
    is_text = isinstance(value, str) and not hasattr(value, "__html__")
    return wording.printable(value) if is_text else value


def _render(template: str, result: ResultRecord, **more: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cspcr_ppl.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=_shown,
    )
    environment.filters["prose"] = _prose
    modules = (
        answer,
        arms,
        assumptions,
        effects,
        methods,
        pathways,
        populations,
        sites,
        technical,
        wording,
    )
    environment.globals |= {module.__name__.rpartition(".")[2]: module for module in modules}
    return environment.get_template(template).render(result=result, **more)
