"""What the commands share. It imports nothing heavy, so that `--help` stays instant."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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
