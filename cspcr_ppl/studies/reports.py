"""What the built-in studies' reports share: their folder, and tables in Markdown."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import check_destination


def prepare_folder(out: Path, names: Iterable[str]) -> None:
    """Make the folder, and refuse before any work if one of the files could not be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from error
    if not os.access(out, os.W_OK):
        raise InputError(f"Cannot write in the folder {out}; give another.")
    for name in names:
        check_destination(out / name)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], n_text: int = 1) -> str:
    """A table whose first `n_text` columns are words, and whose others are numbers."""
    rule = "|" + "---|" * n_text + "--:|" * (len(header) - n_text)
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join([first, rule, *rest])


def standard_error(rate: float, replicates: int) -> float:
    return float((rate * (1 - rate) / replicates) ** 0.5)
