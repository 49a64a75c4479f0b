"""Telling the user how much of a long run is done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = bool | Callable[[int, int], None]


@contextmanager
def reporter(
    progress: Progress, description: str, finished: int, total: int
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (finished, total): the user's own, a bar on a terminal, or silence."""
    if callable(progress):
        yield progress
    elif progress and sys.stderr is not None and sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            line = bar.add_task(description, total=total, completed=finished)
            yield lambda finished, _: bar.update(line, completed=finished)
    else:
        yield lambda *_: None
