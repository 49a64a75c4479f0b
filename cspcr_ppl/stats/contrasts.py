"""The contrasts that the default test looks along, and the one p-value that they give.

A contrast is a function of (x, z) with mean zero given z. Under the null, none of them is
correlated with Y.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import medians, pick_rows, spread_rows, standardise
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.moments import Moments


@dataclass(frozen=True)
class Contrast:
    """`kind` is "trend", "curve" or "interaction". `column` is the Z of an interaction."""

    kind: str
    of: str
    column: str
    share: float


def plan_contrasts(trends: list[str], curves: list[str], modifiers: list[str]) -> list[Contrast]:
    """The contrasts in the order of `stack_contrasts`, each with its share of the level."""
    trend_share = 1 - tuning.SIDE_SHARE * (bool(curves) + bool(modifiers))
    plan = [Contrast("trend", name, "", trend_share / len(trends)) for name in trends]
    plan += [Contrast("curve", name, "", tuning.SIDE_SHARE / len(curves)) for name in curves]
    share = tuning.SIDE_SHARE / max(len(trends) * len(modifiers), 1)
    return plan + [
        Contrast("interaction", k, column, share) for k in trends for column in modifiers
    ]


def stack_contrasts(trend: np.ndarray, curve: np.ndarray, modifiers: np.ndarray) -> np.ndarray:
    """From trend (..., n, trends), curve (..., n, curves) and modifiers (n, columns)."""
    n_trends, width = trend.shape[-1], modifiers.shape[-1]
    start = n_trends + curve.shape[-1]
    stacked = np.moveaxis(np.empty((start + n_trends * width, *trend.shape[:-1])), 0, -1)
    stacked[..., :n_trends], stacked[..., n_trends:start] = trend, curve
    for k in range(n_trends):
        space = stacked[..., start + k * width :][..., :width]
        np.multiply(trend[..., k, None], modifiers, out=space)
    return stacked


def choose_modifiers(z: np.ndarray, y: np.ndarray, n_trends: int) -> np.ndarray:
    """The columns of Z to try as modifiers: all, or if they are many, those most related to Y.

    The choice never looks at X, so it cannot bias the test.
    """
    # An unusual row makes at most two changes, so a column that keeps changing needs no median.
    first = z[: 4 * tuning.ROWS_A_MODIFIER]
    varied = (first[1:] != first[:-1]).sum(axis=0) >= 2 * tuning.ROWS_A_MODIFIER
    if len(doubtful := np.flatnonzero(~varied)):
        usual = medians(pick_rows(z, spread_rows(len(z), 10_000), doubtful))
        varied[doubtful] = (z[:, doubtful] != usual).sum(axis=0) >= tuning.ROWS_A_MODIFIER
    usable = np.flatnonzero(varied)
    if len(usable) * n_trends <= tuning.MOST_INTERACTIONS:
        return usable
    relevance = np.abs(standardise(y[:, None])[0][:, 0] @ standardise(z)[0])[usable]
    return np.sort(usable[np.argsort(-relevance)[: tuning.MOST_INTERACTIONS // max(n_trends, 3)]])


def sidak(levels: np.ndarray, times: float = 1.0) -> np.ndarray:
    """The chance that any test rejects, of independent ones at `levels` (..., tests).

    Each test counts so many `times`.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(times * np.log1p(-levels).sum(axis=-1)))


@dataclass(frozen=True)
class Component:
    """One contrast's part in a p-value.

    Attributes
    ----------
    kind : {"trend", "curve", "interaction", "spread", "tails", "skew"}
    of : str
        What counts as a larger X.
    column : str
        For an interaction, the column of Z.
    share : float
        Its share of the level.
    statistic : float
        Its sum over that sum's standard error.
    pvalue : float
        Adjusted for all the contrasts. The test's p-value is the least of these.
    """

    kind: str
    of: str
    column: str
    share: float
    statistic: float
    pvalue: float


@dataclass(frozen=True)
class ContrastMoments(Moments):
    """Each contrast is tested on its own, by Student's t with `freedom`, at its share of the level.

    Šidák's formula joins them. It is exact for independent contrasts and safe for any others, by
    the Gaussian correlation inequality.
    """

    plan: list[Contrast]
    freedom: np.ndarray

    def studentised(self) -> np.ndarray:
        self.check_finite()
        error = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return np.divide(self.deviation, error, out=np.zeros(len(error)), where=error > 0)

    @cached_property
    def _adjusted(self) -> np.ndarray:
        shares = np.array([contrast.share for contrast in self.plan])
        scaled = 2 * special.stdtr(self.freedom, -np.abs(self.studentised())) / shares
        return sidak(np.minimum(np.outer(scaled, shares), 1))

    def pvalue(self) -> float:
        self.check_variance(np.diag(self.covariance).max())
        return float(self._adjusted.min())

    @property
    def statistic(self) -> float:
        """The χ²₁ value that has the p-value as its tail."""
        pvalue = self.pvalue()
        if pvalue == 0:
            return float(np.max(self.studentised() ** 2))
        return float(special.ndtri_exp(math.log(pvalue) - math.log(2)) ** 2)

    def eigenvalues(self) -> np.ndarray:
        return np.ones(1)

    def signal(self) -> np.ndarray:
        return self.deviation[[contrast.kind == "trend" for contrast in self.plan]]

    def components(self) -> list[Component]:
        parts = zip(self.plan, self.studentised().tolist(), self._adjusted.tolist(), strict=True)
        return [Component(c.kind, c.of, c.column, c.share, t, p) for c, t, p in parts]
