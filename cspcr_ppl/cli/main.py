"""The `cspcr` entry point."""

import os
import sys
import warnings
from typing import Annotated

import typer

from cspcr_ppl.cli.common import say
from cspcr_ppl.cli.demo import demo
from cspcr_ppl.cli.reproduce import reproduce
from cspcr_ppl.cli.scan import scan
from cspcr_ppl.cli.test import test
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (test, scan, demo, reproduce):
    app.command()(command)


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
