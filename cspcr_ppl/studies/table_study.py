"""Size and power in the table designs, as Markdown tables and a picture."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import atomic_path
from cspcr_ppl.runtime.writing import write_csv
from cspcr_ppl.studies.cells import Cell, series_of
from cspcr_ppl.studies.designs import DesignWorld, table_designs
from cspcr_ppl.studies.methods import TITLES, BuiltInOnTables
from cspcr_ppl.studies.plots import plot_designs
from cspcr_ppl.studies.reports import markdown, prepare_folder, standard_error
from cspcr_ppl.studies.result import StudyResult
from cspcr_ppl.studies.running import run_cells

PICTURE = "tables.png"
_COMPARED = ("default", "surrogate_index", "algorithm1", "algorithm2")
_LEVEL = 0.05


def _cells(designs: Sequence[str], methods: Sequence[str]) -> Iterator[Cell]:
    if unknown := [name for name in methods if name not in TITLES]:
        raise InputError(f"A method must be one of {', '.join(TITLES)}; got {unknown[0]!r}.")
    nulls, standard = table_designs(designs or None), table_designs(alternative=True)
    alternatives = {name: standard[name] for name in nulls if name in standard}
    for measure, chosen in (("size", nulls), ("power", alternatives)):
        for name, design in chosen.items():
            labels = {"measure": measure, "design": name, "effect": design.effect}
            world = DesignWorld.of(design)
            series = series_of({"name": name, "effect": design.effect})
            for method in dict.fromkeys(methods or _COMPARED):
                yield Cell(labels | {"method": method}, world, BuiltInOnTables(method), series)


def reproduce(
    out: Path,
    designs: Sequence[str],
    methods: Sequence[str],
    *,
    replicates: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Path | None,
) -> StudyResult:
    """Write the rates, p-values and picture into `out`. Empty lists give the usual choices."""
    cells = list(_cells(designs, methods))
    prepare_folder(out, ["rates.csv", "pvalues.csv", PICTURE])
    result = StudyResult(
        *run_cells(cells, replicates=replicates, rng=seed, n_jobs=n_jobs, checkpoint=checkpoint)
    )
    write_csv(result.rates(), out / "rates.csv", float_format="%.5g")
    write_csv(result.pvalues, out / "pvalues.csv")
    with atomic_path(out / PICTURE) as scratch:
        draw_overview(result).savefig(scratch, dpi=150)
    return result


def _rates(result: StudyResult) -> pd.DataFrame:
    """The rates. `oversized` marks a method whose size in that design is surely above the level."""
    rates = result.rates(_LEVEL)
    too_large = (rates["measure"] == "size") & (rates["low"] > _LEVEL)
    pairs = [rates["design"], rates["method"]]
    return rates.assign(oversized=too_large.groupby(pairs).transform("any"))


def draw_overview(result: StudyResult) -> Figure:
    return plot_designs(_rates(result), _LEVEL)


def describe(result: StudyResult) -> str:
    """A table of size and one of power, with a key and the causes of any failures."""
    rates = _rates(result)
    blocks = [
        f"{str(measure).capitalize()}\n\n{_table(own)}"
        for measure, own in rates.groupby("measure", sort=False)
    ]
    blocks.append(
        f"Each entry is the share of {rates['replicates'].iloc[0]} replicates with p ≤ {_LEVEL}, "
        '± its standard error. "And ok" is the share in which the method to its left rejected with '
        f'the verdict "ok". A size is **bold** if its 95% interval lies above {_LEVEL}, and that '
        "method's power in that design is then marked †. A failed test counts as no rejection."
    )
    failed = result.pvalues[result.pvalues["error"] != ""]
    causes = [
        f"- {TITLES[own['method'].iloc[0]]} failed in {len(own)} tests of `{own['design'].iloc[0]}`"
        f", most often with {own['error'].mode().iloc[0]}"
        for _, own in failed.groupby(["design", "method"], sort=False)
    ]
    return "\n\n".join([*blocks, "\n".join(causes) or "No test failed."])


def _table(rates: pd.DataFrame) -> str:
    judged = set(rates.loc[rates["silent"].notna(), "method"])
    header = ["Design"]
    for method in rates["method"].unique():
        header += [TITLES[method], "and ok"] if method in judged else [TITLES[method]]
    rows = []
    for design, own in rates.groupby("design", sort=False):
        row = [f"`{design}`"]
        for cell in own.itertuples():
            row.append(_entry(cell))
            if cell.method in judged:
                row.append("" if pd.isna(cell.silent) else f"{cell.silent:.3f}")
        rows.append(row)
    return markdown(header, rows)


def _entry(cell: Any) -> str:
    if cell.failed == cell.replicates:
        return "all failed"
    text = f"{cell.rate:.3f} ± {standard_error(cell.rate, cell.replicates):.3f}"
    if cell.oversized:
        text = f"**{text}**" if cell.measure == "size" else f"{text} †"
    return f"{text} ({cell.failed} failed)" if cell.failed else text
