"""What the commands share. It imports nothing heavy, so that `--help` stays instant."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import check_destination

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, *, error: bool = False) -> None:
    """Print plain text: no markup is read, and users' text cannot steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    text = _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def names(values: list[str] | None) -> list[str]:
    """Column names from repeated or comma-separated options."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


@contextmanager
def working(message: str) -> Iterator[None]:
    """Show a spinner on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(message)):
        yield


def check_outputs(outputs: list[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or is already in use."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if check_destination(path).resolve() in taken:
            raise InputError(f"{path} is an input or another output; give a new name to write.")
        taken.add(path.resolve())


def check_plot_name(plot: Path | None) -> None:
    if plot is not None and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot must end in {', '.join(_PLOT_FORMATS)}, got {plot.name}.")


def check_table_count(tables: list[Path], population: str | None, target: str | None) -> None:
    if (population is None) != (target is None) or len(tables) != 1 + (population is None):
        raise InputError(
            "Give two tables, SOURCE and TARGET, or one table with both --population and --target."
        )
