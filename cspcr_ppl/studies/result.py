"""`StudyResult`: every p-value of a study, and the rates that they give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.imports import prepare_matplotlib
from cspcr_ppl.studies.cells import FIELDS

_RATES = ["rate", "low", "high", "replicates", "failed", "flagged", "unreliable", "silent"]
RESERVED = {"method", "replicate", "seed", *_RATES, *FIELDS}


def check_probability(name: str, value: Any) -> None:
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(f"{name} must be between 0 and 1, got {value!r}.")


def exact_interval(least: int, most: int, total: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's interval, for a count known to lie between `least` and `most`."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(least, total - least + 1, tail) if least else 0.0
    high = special.betaincinv(most + 1, total - most, 1 - tail) if most < total else 1.0
    return float(low), float(high)


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The outcome of a study.

    Attributes
    ----------
    pvalues : DataFrame
        A row for each setting, method and replicate, with its `seed`, `pvalue`, `verdict`,
        `findings` and `ess`. A replicate that failed has its `error`, and NaN for a p-value.
    seed : int
        Pass it as `rng` to repeat the study.
    """

    pvalues: pd.DataFrame
    seed: int

    @property
    def _labels(self) -> list[str]:
        return list(self.pvalues.columns[: self.pvalues.columns.get_loc("replicate")])

    def where(self, **values: Any) -> Self:
        """Return the cells with the given labels, as in `where(beta=0, method=["is", "pcr"])`.

        Parameters
        ----------
        **values
            For a knob, `scenario` or `method`, the value to keep or a list of them.

        Returns
        -------
        StudyResult
            Of the same class as this one.
        """
        kept = self.pvalues
        for name, value in values.items():
            if name not in self._labels:
                raise InputError(f"The cells' labels are {self._labels}, got {name!r}.")
            wanted = value if isinstance(value, list) else [value]
            match = kept[name].isin(wanted) | (kept[name].isna() & (None in wanted))
            if not match.any():
                raise InputError(
                    f"{name} must be in {kept[name].unique().tolist()}, got {value!r}."
                )
            kept = kept[match]
        return replace(self, pvalues=kept.reset_index(drop=True))

    def rates(self, alpha: float = 0.05, *, confidence: float = 0.95) -> pd.DataFrame:
        """Return each cell's rate of rejection, with an exact interval.

        Parameters
        ----------
        alpha : float
            The level: a p-value at or below it is a rejection.
        confidence : float
            The interval's coverage.

        Returns
        -------
        DataFrame
            Each cell's labels, its `rate` with the interval from `low` to `high`, and its number of
            `replicates`. A `failed` one counts as no rejection in `rate` and `low`, and as one in
            `high`. `flagged` is the share with a verdict other than "ok", `unreliable` the share
            with that verdict, and `silent` the share that rejected with the verdict "ok".
        """
        check_probability("alpha", alpha)
        check_probability("confidence", confidence)
        labels, firsts, rows = self._labels, [], []
        for _, cell in self.pvalues.groupby(labels, sort=False, dropna=False):
            firsts.append(cell.index[0])
            rows.append(_rates(cell, alpha, confidence))
        named = self.pvalues.loc[firsts, labels].reset_index(drop=True)
        return named.join(pd.DataFrame(rows, columns=_RATES))

    def summary(self, alpha: float = 0.05) -> str:
        """Return the rates as a table, and any failures with their causes.

        Parameters
        ----------
        alpha : float
            The level.

        Returns
        -------
        str
        """
        rates = self.rates(alpha).dropna(axis=1, how="all")
        shown = {name: "{:.3f}".format for name in _RATES if name not in ("replicates", "failed")}
        lines = [
            f"Rejections at level {alpha:g}, with 95% intervals (seed {self.seed})",
            rates.to_string(index=False, formatters=shown),
        ]
        errors = self.pvalues["error"]
        counts = errors[errors != ""].value_counts()
        lines += [f"Failed {count} times: {error}" for error, count in counts[:5].items()]
        if len(counts) > 5:
            lines.append(f"Failed {counts[5:].sum()} times in other ways; see pvalues['error'].")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def plot_power(self, x: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the rates and their intervals, in a curve for each method and each other setting.

        Parameters
        ----------
        x : str, optional
            The knob on the horizontal axis. By default, the first that varies.
        alpha : float
            The level.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Axes
        """
        prepare_matplotlib()
        from cspcr_ppl.studies.plots import plot_rates

        knobs = [name for name in self._labels if name != "method"]
        if x is None:
            x = next((k for k in knobs if self.pvalues[k].nunique(dropna=False) > 1), "method")
        if x not in self._labels:
            raise InputError(f"x must be one of {self._labels}, got {x!r}.")
        return plot_rates(self.rates(alpha), self._labels, x, alpha, ax)

    def plot_qq(self, *, log: bool = False, ax: Any = None) -> Any:
        """Draw each cell's p-values against the uniform law.

        Below the band, or above it with `log`, there are too many small p-values for a null.

        Parameters
        ----------
        log : bool
            Whether to draw −log₁₀ p, which spreads out the small p-values.
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib Axes
        """
        prepare_matplotlib()
        from cspcr_ppl.studies.plots import plot_qq

        return plot_qq(self.pvalues, self._labels, log, ax)


def _rates(cell: pd.DataFrame, alpha: float, confidence: float) -> list[float]:
    rejected, verdict = cell["pvalue"] <= alpha, cell["verdict"]
    total, count, failed = len(cell), int(rejected.sum()), int(cell["pvalue"].isna().sum())
    marks = [~verdict.isin(["", "ok"]), verdict == "unreliable", rejected & (verdict == "ok")]
    shares = [mark.mean() if (verdict != "").any() else np.nan for mark in marks]
    interval = exact_interval(count, count + failed, total, confidence)
    return [count / total if failed < total else np.nan, *interval, total, failed, *shares]
