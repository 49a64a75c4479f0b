"""The one-page HTML report. It loads nothing from anywhere."""

import base64
import io

from cspcr_ppl.results.plots import PLOTS, available
from cspcr_ppl.results.result import Result
from cspcr_ppl.results.summary import render_template


def render_report(result: Result, command: str) -> str:
    """`command` is shown as the way to reproduce the result."""
    figures = []
    for name in available(result.diagnostics):
        picture = io.BytesIO()
        result.plot(name).figure.savefig(
            picture, format="png", dpi=150, metadata={"Software": None}
        )
        figures.append((PLOTS[name].__doc__, base64.b64encode(picture.getvalue()).decode()))
    return render_template("report.html", result, figures=figures, command=command)
