"""The `cspcr` entry point."""

import os
import sys
import warnings
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from cspcr_ppl.cli.common import say
from cspcr_ppl.cli.demo import demo
from cspcr_ppl.cli.reproduce import reproduce
from cspcr_ppl.cli.scan import scan
from cspcr_ppl.cli.screen import screen
from cspcr_ppl.cli.test import test
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.version import VERSION

_LISTS = "--genotypes", "--target-genotypes", "--covariates"


def _repeated(args: list[str]) -> list[str]:
    """With a list's option before each of its files, so that `chr*.pgen` can follow it."""
    spelt: list[str] = []
    option = ""
    for word in args:
        if word.startswith("-"):
            option = word.partition("=")[0]
        elif option in _LISTS and spelt[-1] != option:
            spelt.append(option)
        spelt.append(word)
    return spelt


class _Command(TyperCommand):
    """A command that refuses a repeated option, where the parser would keep its last value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        args = _repeated(args) if self.name == "scan" else args
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            takes_one_value = not (option.multiple or getattr(option, "is_flag", False))
            if count > 1 and takes_one_value:
                times = "twice" if count == 2 else f"{count} times"
                ctx.fail(f"{option.opts[0]} takes one value, but was given {times}. Give it once.")
        return super().parse_args(ctx, args)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (test, screen, scan, demo, reproduce):
    app.command(cls=_Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"cspcr {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Is X independent of Y given Z in a target population, when only a source has Y?

    \b
    Example:
      cspcr test source.csv target.csv --x treat --y event --z age,sex --v marker
    """


def main() -> None:
    # The command owns its process, so it may choose the precision and how warnings look.
    os.environ["JAX_ENABLE_X64"] = "1"
    warnings.simplefilter("ignore", ReliabilityWarning)  # Every command prints its verdict.
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", error=True)
    try:
        app()
    except (InputError, OSError) as error:
        say(f"Error: {error}", error=True)
        sys.exit(2)
    except MemoryError:
        say("Error: out of memory. Use fewer rows or columns.", error=True)
        sys.exit(2)
