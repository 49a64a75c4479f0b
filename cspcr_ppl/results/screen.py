"""`ScreenResult`: a row for each candidate, with its summary and its forest plot."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.results.notes import Note
from cspcr_ppl.results.wording import printable
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.imports import prepare_matplotlib

_WIDTH = 80
_MOST_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False)
class ScreenResult:
    """The outcome of `screen`.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, in the order given: its `name`, `pvalue`, and Benjamini–Hochberg
        `qvalue`; the effect's `estimate`, with a 95% interval from `low` to `high`; the `verdict`;
        the effect's `se`, `contrast` and `covered` share; the kind of `evidence` that is strongest;
        the `sd` in the target of a candidate with more than two values; and the `advice` of its own
        findings. One that cannot be tested has the verdict "refused" and no p-value. One with
        unordered categories has no single effect.
    findings : list of Check
        The checks that are not ok and concern all the candidates.
    rows, notes : dict and list of str
        How many rows were used or left out, and what was chosen or changed on the way.
    typed_notes : list of Note
        The same notes, each with its `kind` and `facts`, for programs to read.
    columns, options, fdr, versions
        How the result was made.
    """

    table: pd.DataFrame
    findings: list[Check]
    rows: dict[str, int]
    notes: list[str]
    columns: dict[str, list[str]]
    options: dict[str, Any]
    fdr: float
    versions: dict[str, str]
    typed_notes: list[Note] = field(default_factory=list)

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """The candidates that were found, and what casts doubt on them.

        Returns
        -------
        str
        """
        table, (y,) = self.table.sort_values("pvalue", kind="stable"), self.columns["y"]
        related = table[(table.qvalue <= self.fdr) & (table.verdict != "unreliable")]
        given = "the others and Z" if self.columns["z"] else "the others"
        lines = _wrap(
            f"At a false discovery rate of {self.fdr:g}, {len(related)} of {len(table)} candidates "
            f"are related to {y!r} in the target, each given {given}."
        )
        if len(related):
            shown = ["name", "qvalue", "estimate", "low", "high", "evidence", "verdict"]
            first = related[shown][:_MOST_SHOWN]
            text = first.assign(name=first.name.map(printable)).to_string(
                index=False, float_format="{:.3g}".format, na_rep=""
            )
            lines += ["", text, *_more(len(related) - _MOST_SHOWN)]
        doubts = [f"{check.level}, for all: {check.advice}" for check in self.findings]
        own = table[table.advice != ""]
        doubts += [f"{row.verdict}, for {row.name!r}: {row.advice}" for row in own[:5].itertuples()]
        for text in [*doubts, *_more(len(own) - 5), " ".join(self.notes)]:
            lines += ["", *_wrap(text)] if text else []
        return "\n".join(lines)

    def plot(self, most: int = 30, *, standardised: bool = True, ax: Any = None) -> Any:
        """Draw a forest plot of the effects, the smallest p-value first.

        Parameters
        ----------
        most : int
            How many candidates to show.
        standardised : bool
            Whether a numeric candidate's effect is for one sd of it, so that units do not matter.
        ax : Matplotlib axis, optional
            Where to draw.

        Returns
        -------
        The figure.
        """
        limits.check_count("most", most, 1)
        prepare_matplotlib()
        from cspcr_ppl.results.screen_plot import forest

        return forest(self.table, self.columns["y"][0], self.fdr, most, standardised, ax)


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH)


def _more(count: int) -> list[str]:
    return [f"The table has {count} more."] if count > 0 else []
