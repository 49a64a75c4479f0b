"""The one-page HTML report. It loads nothing from anywhere."""

import base64
import io
import shlex
import sys

from cspcr_ppl.citest.result import Result
from cspcr_ppl.citest.summary import render_template
from cspcr_ppl.diagnostics.plots import PLOTS, available


def render_report(result: Result) -> str:
    figures = []
    for name in available(result.diagnostics):
        picture = io.BytesIO()
        result.plot(name).figure.savefig(
            picture, format="png", dpi=150, metadata={"Software": None}
        )
        figures.append((PLOTS[name].__doc__, base64.b64encode(picture.getvalue()).decode()))
    command = shlex.join(["cspcr", *sys.argv[1:]])
    return render_template("report.html", result, figures=figures, command=command)
