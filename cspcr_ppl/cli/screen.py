"""`cspcr screen`: which of many candidates matter in the target."""

from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Option

from cspcr_ppl.cli import options as shared
from cspcr_ppl.cli.common import check_outputs, check_plot_name, check_table_count, say, working
from cspcr_ppl.cli.options import MissingChoice, option
from cspcr_ppl.runtime.files import atomic_path


def screen(
    tables: shared.Tables,
    x: Annotated[list[str], option("A,B", "The candidates, or patterns such as 'gene*'.", "--x")],
    y: shared.Y,
    z: shared.Z = None,
    v: shared.V = None,
    population: shared.Population = None,
    target: shared.Target = None,
    out: Annotated[Path | None, option("FILE.tsv", "The whole table, as TSV or CSV.")] = None,
    plot: Annotated[Path | None, option("FILE.png", "A forest plot: PNG, PDF or SVG.")] = None,
    json: Annotated[bool, Option("--json", help="Print the table as JSON.")] = False,
    fdr: Annotated[float, Option(help="The false discovery rate of the summary.")] = 0.1,
    jobs: Annotated[int, Option(help="Worker processes; -1 for all cores.")] = 1,
    checkpoint: Annotated[Path | None, option("DIR", "Keep finished work, and resume.")] = None,
    seed: shared.Seed = 0,
    weights: shared.Weights = None,
    terms: shared.Terms = None,
    cluster: shared.Cluster = None,
    row_weights: shared.RowWeights = None,
    event: shared.Event = None,
    horizon: shared.Horizon = None,
    missing: shared.Missing = MissingChoice.drop,
    na: shared.Na = None,
    categorical: shared.Categorical = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    sheet: shared.Sheet = None,
) -> None:
    """Find which of many candidates are related to Y in the target, each given the others.

    \b
    Example:
      cspcr screen early.csv late.csv --x 'gene*' --y died --z age,sex --v stay \\
          --out found.tsv --plot forest.png
    """
    check_table_count(tables, population, target)
    check_outputs([out, plot], tables)
    check_plot_name(plot)
    with working("Reading the tables"):
        from cspcr_ppl.analysis.screen import screen as run_screen
        from cspcr_ppl.cli import inputs
        from cspcr_ppl.runtime.writing import write_csv

        form = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
        named = {"x": x, "y": y, "z": z, "v": v, "categorical": categorical}
        sampling = {"cluster": cluster, "row_weights": row_weights, "event": event}
        frames, arguments = inputs.read_populations(
            tables, form, named | sampling, population, target, na
        )
    result = run_screen(
        *frames,
        **arguments,
        rng=seed,
        weights=weights.value if weights else "overlap",
        terms=terms or "auto",
        horizon=horizon,
        missing=missing.value,
        fdr=fdr,
        n_jobs=jobs,
        checkpoint=checkpoint,
    )
    if out is not None:
        separator = "," if out.suffix.lower() == ".csv" else "\t"
        write_csv(result.table, out, sep=separator, na_rep="NA")
    if json:
        rows = result.table.astype(object).where(result.table.notna(), None).to_dict("records")
        say(dumps(rows, indent=1))
    say(result.summary(), error=json)
    if plot is not None:
        with atomic_path(plot) as scratch:
            result.plot().savefig(scratch, dpi=200)
