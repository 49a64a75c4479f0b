"""`cspcr reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from cspcr_ppl.cli.common import check_outputs, check_plot_name, say
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.imports import prepare_matplotlib


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for figures and rates.csv.")],
    replicates: Annotated[
        int, typer.Option(min=1, metavar="N", help="For each point; one takes a second or two.")
    ] = 1000,
    jobs: Annotated[int, typer.Option(metavar="N", help="Worker processes; -1 for all cores.")] = 1,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep finished work here, and resume from it."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seeds the simulated data.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the main rates in this one file.")
    ] = None,
) -> None:
    """Redo every simulation in the paper, with the default test beside its methods.

    \b
    Example:
      cspcr reproduce --replicates 100 --out paper --jobs 4
    """
    check_plot_name(plot)
    check_outputs([plot], [])
    prepare_matplotlib()
    from cspcr_ppl.studies import reproduction

    result = reproduction.reproduce(
        out, replicates=replicates, seed=seed, n_jobs=jobs, checkpoint=checkpoint
    )
    say(reproduction.describe(result))
    if plot is not None:
        with atomic_path(plot) as scratch:
            reproduction.draw_overview(result).savefig(scratch, dpi=90)
    say(f"Wrote rates.csv, pvalues.csv and {len(reproduction.PICTURES)} figures in {out}")
