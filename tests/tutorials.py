"""Run the manual's pages. In a tutorial, a `text` block shows what the code above it prints.

`python -m tests.tutorials` writes the current output and plots into the tutorials. Reread the
prose afterwards, and take the report's screenshot again if its numbers moved.
"""

import contextlib
import io
import math
import re
import shutil
import tempfile
from pathlib import Path

from tests.support import ROOT

TUTORIALS = sorted(ROOT.glob("docs/tutorial-*.md"))
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.])([-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")


def run(page):
    """What each Python block prints. The blocks share their variables."""
    namespace, printed = {"__name__": "manual"}, []
    for code, _ in STEP.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), namespace)
        printed.append(output.getvalue())
    return printed


def agree(shown, printed):
    """Whether two outputs have the same words, and the same numbers but for their last digits."""
    first, second = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    numbers = zip(first[1::2], second[1::2], strict=True)
    return first[::2] == second[::2] and all(_close(*pair) for pair in numbers)


def _close(shown, printed):
    first, second = (float(text.replace(",", "")) for text in (shown, printed))
    if "e" in shown + printed:  # A tiny p-value moves far more than its statistic does.
        return min(first, second) > 0 and math.isclose(
            math.log(first), math.log(second), rel_tol=0.03
        )
    last_place = 10.0 ** -max(len(text.partition(".")[2]) for text in (shown, printed))
    return math.isclose(first, second, rel_tol=0.02, abs_tol=1.5 * last_place)


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(run(page))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent / "images")

    def rewrite(step):
        output = re.sub(r" +\n", "\n", next(printed))
        return f"```python\n{step[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(STEP.sub(rewrite, page.read_text()))


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        refresh(tutorial)
