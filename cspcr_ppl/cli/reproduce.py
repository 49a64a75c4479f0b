"""`cspcr reproduce`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from cspcr_ppl.cli.common import check_outputs, check_plot_name, names, say
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.imports import prepare_matplotlib


class Study(StrEnum):
    PAPER = "paper"
    TABLES = "tables"


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for figures and rates.csv.")],
    replicates: Annotated[
        int, typer.Option(min=1, metavar="N", help="Simulated data sets for each rate.")
    ] = 1000,
    jobs: Annotated[int, typer.Option(metavar="N", help="Worker processes; -1 for all cores.")] = 1,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep finished work here, to resume or add replicates."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seeds the simulated data.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the main rates in this one file.")
    ] = None,
    study: Annotated[
        Study, typer.Option(help="The paper's simulations, or the table designs.")
    ] = Study.PAPER,
    designs: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Only these table designs.")
    ] = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="The table designs' methods; else default,surrogate_index,algorithm1,algorithm2.",
        ),
    ] = None,
) -> None:
    """Measure size and power, in the paper's simulations or in the table designs.

    \b
    Examples:
      cspcr reproduce --replicates 100 --out paper --jobs 4
      cspcr reproduce --study tables --designs step,heavy --replicates 100 --out tables
    """
    if study is Study.PAPER and (designs or methods):
        raise InputError("--designs and --methods choose among table designs; add --study tables.")
    check_plot_name(plot)
    check_outputs([plot], [])
    prepare_matplotlib()
    from cspcr_ppl.studies import reproduction, table_study

    run: dict[str, Any] = {
        "replicates": replicates,
        "seed": seed,
        "n_jobs": jobs,
        "checkpoint": checkpoint,
    }
    if study is Study.PAPER:
        result = reproduction.reproduce(out, **run)
        describe, draw = reproduction.describe, reproduction.draw_overview
        pictures = f"{len(reproduction.PICTURES)} figures"
    else:
        result = table_study.reproduce(out, names(designs), names(methods), **run)
        describe, draw = table_study.describe, table_study.draw_overview
        pictures = table_study.PICTURE
    say(describe(result))
    if plot is not None:
        with atomic_path(plot) as scratch:
            draw(result).savefig(scratch, dpi=90)
    say(f"\nWrote rates.csv, pvalues.csv and {pictures} in {out}")
