"""`cspcr demo`."""

from typing import Annotated

import typer

from cspcr_ppl.cli.common import say


def demo(
    replicates: Annotated[
        int, typer.Option(min=1, metavar="N", help="Data sets to simulate for each case.")
    ] = 60,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seeds the simulated data.")] = 0,
) -> None:
    """See a source-only test fooled by a shift, and the shifted test not, on simulated data.

    \b
    Example:
      cspcr demo --replicates 200 --seed 1
    """
    from cspcr_ppl.studies.demonstration import demonstrate

    say(demonstrate(replicates, seed))
