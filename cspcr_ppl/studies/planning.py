"""Size and power of the user's own test, on rows like their own."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from cspcr_ppl.citest.shifted import Test
from cspcr_ppl.data.data import Data
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.studies.model_pilot import ModelPilot
from cspcr_ppl.studies.result import StudyResult, check_probability
from cspcr_ppl.studies.running import run_cells
from cspcr_ppl.studies.study import knob_values
from cspcr_ppl.studies.table_pilot import TablePilot, pilot_of_result
from cspcr_ppl.studies.world import check_rows


def check_calibration(
    test: Test | Result,
    data: Data | None = None,
    *,
    replicates: int = 1000,
    rng: Any = None,
    fit_method: str | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> StudyResult:
    """Run `test` on simulated nulls that keep the Z of `data`.

    X and V are drawn from the test's own models, and fitted models are fitted again each time. So
    this checks the p-value's large-sample limit on your design, and not whether the models are
    right. There are two nulls:

    - "own Y": each row keeps its real Y, on which the new X and V can have no effect.
    - "Y through V": Y follows V and Z as in `data`, and X's effect on V is switched off in the
      target alone. Only correct weights pass it. It needs a V, and weights from the models.

    For the result of a one call, the tables stay as they are and X becomes a placebo that follows
    Z as the real X does. In "Y through V" it also follows V, in the source alone.

    Parameters
    ----------
    test : ShiftedCITest or Result
        A test, which needs a model of the source; or the result of `shifted_ci_test`, which
        remembers its tables and options until it is stored.
    data : Data, optional
        With a test, the source's rows and their outcomes.
    replicates : int
        The simulated data sets for each null.
    rng : int, Generator or None
        The study's seed. A replicate depends on it and on its own number alone.
    fit_method : {"laplace", "nuts", "svi"}, optional
        How to fit the models again. By default, as they were fitted.
    n_jobs : int, optional
        Worker processes, as in joblib and `run_study`.
    checkpoint : path, optional
        A folder that keeps finished work, from which the same call resumes, also with more
        `replicates`. It needs an `rng`.
    progress : bool or callable
        True shows a bar on a terminal. A callable gets (finished, total).

    Returns
    -------
    StudyResult
        Its `rates()` should be near or below the level, and its `plot_qq()` within the band.
    """
    frame, seed = run_cells(
        _pilot(test, data, fit_method).null_cells(),
        replicates=replicates,
        rng=rng,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
    return StudyResult(frame, seed)


@dataclass(frozen=True, eq=False, repr=False)
class PowerEstimate(StudyResult):
    """A `StudyResult` over sample sizes, from `estimate_power`.

    Attributes
    ----------
    pvalues : DataFrame
        As in `StudyResult`, labelled by `n`, by `n_fit` if it was given, and by `method`.
    seed : int
        Pass it as `rng` to repeat the estimate.
    """

    def sample_size(
        self, power: float = 0.8, *, of: str = "n", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the sample size that reaches a power, by interpolating among the sizes tried.

        Parameters
        ----------
        power : float
            The chance of a rejection to reach.
        of : {"n", "n_fit"}
            Whether to count labelled rows or unlabelled ones.
        alpha : float
            The test's level.

        Returns
        -------
        DataFrame
            For each size of the other sample, the `rows` needed, with `low` and `high` from the
            rates' intervals. It never extrapolates: the smallest size tried stands for that or
            fewer, and infinity for more than the largest.
        """
        check_probability("power", power)
        sizes = [name for name in self._labels if name != "method"]
        if of not in sizes:
            raise InputError(f"of must be one of {sizes}, the sizes in this study, got {of!r}.")
        rates, others = self.rates(alpha).sort_values(of), [name for name in sizes if name != of]
        columns = {"rows": "rate", "low": "high", "high": "low"}
        return pd.DataFrame(
            dict(zip(others, values, strict=True))
            | {name: _crossing(curve, of, column, power) for name, column in columns.items()}
            for values, curve in (rates.groupby(others) if others else [((), rates)])
        )


def _crossing(curve: pd.DataFrame, of: str, column: str, power: float) -> float:
    sizes, edge = curve[of].to_numpy(), 0.5 / curve["replicates"].iloc[0]
    rates = optimize.isotonic_regression(curve[column].fillna(0).to_numpy()).x
    if rates[-1] < power or rates[0] >= power:
        return math.inf if rates[-1] < power else float(sizes[0])
    # The probit of a test's power is close to a line in the root of its sample size.
    upper = int(np.argmax(rates >= power))
    pair = slice(upper - 1, upper + 1)
    probits = special.ndtri(np.clip(rates[pair], edge, 1 - edge))
    root = np.interp(special.ndtri(power), probits, np.sqrt(sizes[pair]))
    return float(min(math.ceil(root**2), sizes[upper]))


def estimate_power(
    test: Test | Result,
    data: Data | None = None,
    *,
    n: int | Sequence[int] | None = None,
    n_fit: int | Sequence[int] | None = None,
    outcome: Callable[..., Any] | None = None,
    replicates: int = 300,
    rng: Any = None,
    fit_method: str | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> PowerEstimate:
    """Estimate the power of `test` at other sample sizes, with `data` as a pilot.

    Z is resampled from the real rows, X and V are drawn from the test's own models, and fitted
    models are fitted again each time. The intervals cover the simulation's error, not the pilot's.

    For the result of a one call, both tables' rows or clusters are resampled, and `n_fit` counts
    the target's rows. A curve or an interaction counts as a rejection only if the result found it.

    Parameters
    ----------
    test : ShiftedCITest or Result
        A test, which needs a model of the source; or the result of `shifted_ci_test`, which
        remembers its tables and options until it is stored.
    data : Data, optional
        With a test, the pilot's source rows.
    n : int or sequence of int, optional
        Labelled source rows. By default half, once, twice and four times those of `data`.
    n_fit : int or sequence of int, optional
        Unlabelled rows for each population's fit. By default, as many as were used. A source that
        was fitted to `data` itself is always fitted to the `n` labelled rows.
    outcome : callable, optional
        A NumPyro model of Y, as in `Scenario`, with the effect that you want to find. By default
        Y | X, Z, V is learned from `data`, which then needs outcomes.
    replicates : int
        The simulated data sets for each pair of sizes.
    rng : int, Generator or None
        The study's seed. A replicate depends on it and on its own number alone.
    fit_method : {"laplace", "nuts", "svi"}, optional
        How to fit the models again. By default, as they were fitted.
    n_jobs : int, optional
        Worker processes, as in joblib and `run_study`.
    checkpoint : path, optional
        A folder that keeps finished work, from which the same call resumes, also with more
        `replicates`. It needs an `rng`.
    progress : bool or callable
        True shows a bar on a terminal. A callable gets (finished, total).

    Returns
    -------
    PowerEstimate
        Its `rates()` are the powers, and its `sample_size()` the rows that reach a given power.
    """
    pilot = _pilot(test, data, fit_method)
    frame, seed = run_cells(
        pilot.power_cells(_sample_sizes(pilot.n, n, n_fit), outcome),
        replicates=replicates,
        rng=rng,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
    return PowerEstimate(frame, seed)


def _pilot(test: Any, data: Data | None, fit_method: str | None) -> ModelPilot | TablePilot:
    if fit_method not in (None, "laplace", "nuts", "svi"):
        raise InputError(f"fit_method must be 'laplace', 'nuts' or 'svi', got {fit_method!r}.")
    if isinstance(test, Test) and data is not None:
        return ModelPilot(test, data, fit_method)
    if isinstance(test, Result) and data is None:
        return pilot_of_result(test, fit_method)
    raise InputError(
        "test must be a ShiftedCITest with its `data`, or a result of shifted_ci_test alone, "
        f"got {type(test).__name__} and {type(data).__name__}."
    )


def _sample_sizes(pilot_rows: int, n: Any, n_fit: Any) -> list[dict[str, int]]:
    """Every pair of `n` and `n_fit`, as a cell's labels."""
    if n is None:
        n = sorted({max(limits.MIN_ROWS, pilot_rows * times // 2) for times in (1, 2, 4, 8)})
    labelled = _row_counts("n", n, limits.MIN_ROWS)
    if n_fit is None:
        return [{"n": rows} for rows in labelled]
    unlabelled = _row_counts("n_fit", n_fit, limits.MIN_FIT_ROWS)
    return [{"n": rows, "n_fit": others} for rows in labelled for others in unlabelled]


def _row_counts(name: str, values: Any, least: int) -> list[int]:
    counts = knob_values(name, values)
    for count in counts:
        check_rows(name, count, least)
    return counts
