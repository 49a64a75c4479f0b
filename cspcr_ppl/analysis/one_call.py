"""`shifted_ci_test`: from two tables to a result, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.analysis.choice import split_ordinal
from cspcr_ppl.analysis.table_analysis import TableAnalysis
from cspcr_ppl.citest.options import of_rows
from cspcr_ppl.citest.setting import untreated_source
from cspcr_ppl.citest.shifted import warn_if_unreliable
from cspcr_ppl.data.data import Names
from cspcr_ppl.data.frames import as_frame
from cspcr_ppl.data.joining import Reading
from cspcr_ppl.data.missing import NaValues
from cspcr_ppl.data.pair import pair_tables
from cspcr_ppl.data.sampling import read_horizon
from cspcr_ppl.learners.formulas import Terms
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.results.record import TableCall
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.runtime.spelling import find_optional


def shifted_ci_test(
    source: Any,
    target: Any,
    *,
    x: str | Sequence[str],
    y: str,
    z: Names = None,
    v: Names = None,
    rng: Any = None,
    weights: str | None = None,
    reference: str | None = None,
    terms: Terms | None = None,
    cluster: str | None = None,
    row_weights: str | None = None,
    event: str | None = None,
    horizon: float | None = None,
    missing: str = "drop",
    na_values: NaValues = None,
    method: str = "default",
    families: Mapping[str, Any] | None = None,
    categorical: Sequence[str] = (),
    source_model: CovariateModel | None = None,
    target_model: CovariateModel | None = None,
    fit: str = "laplace",
    assume: str = "same_outcome",
    sites: str | None = None,
    average: str = "overlap",
    baseline: Any = None,
    by: str | None = None,
    detect: str = "mean",
    **options: Any,
) -> Result:
    """Test X ⫫ Y | Z in the target, and estimate X's effect there, from two tables.

    Every row that is left out is counted. By default, Y given X, Z and V is assumed to be the same
    in both populations, and any target outcomes only check that.

    Parameters
    ----------
    source, target : DataFrame
        pandas, polars or Arrow tables. Only the source needs Y.
    x : str or list of str
        The column of the treatment. Several give one joint test, and an effect for each.
    y : str
        The column of the outcome.
    z, v : str or list of str, optional
        The columns of the confounders and the surrogates.
    rng : int, Generator or None
        The default test's p-value does not depend on it, unless a `learner` or a `fit` that
        draws is given.
    weights : {"overlap", "full", "surrogate"}, optional
        Where the test looks: where both populations have rows, at the whole target, or where the
        source has rows. The default is "overlap". With `reference="models"` it is "surrogate", or
        given a `z_ratio`, "full".
    reference : {"rows", "models"}, optional
        What stands for the target. The default is its rows, or its model if you give models of
        your own, a `score`, a `control_variate` or a `z_ratio`.
    terms : "auto", "linear" or list of str, optional
        By default the regressions search for curves, steps and products. Formulas such as
        `["age:sex", "log(dose)"]` add terms of your own. With `score="sign"` the default is
        "linear".
    cluster : str, optional
        The column of a label that dependent rows share. Equal labels in both tables are one
        cluster.
    row_weights : str, optional
        The column of survey weights, in either table or both. The null and the effect are then the
        weighted target's.
    event : str, optional
        The column that says whether a row's follow-up time `y` ended in the event (1) or was
        censored (0). The effect is then in restricted mean survival time.
    horizon : float, optional
        The time up to which survival is compared. By default, one that a fifth of the source reach.
    missing : {"drop", "indicate"}
        Whether to leave out rows with gaps in Z or V, or to fill the gaps and mark them.
    na_values : list or dict, optional
        Numbers or words that mean missing, such as `[-999]`, in every column that is used. A dict
        gives them by column.
    method : {"default", "algorithm1", "algorithm2", "is", "pcr"}
        Ours, the paper's two algorithms, or one of its baselines.
    families : dict, optional
        For X or a column of V, a family or its name, such as `{"stay": "count"}`. "ordinal"
        says that a column's categories are listed in a real order, and may be given for Y too.
    categorical : list of str
        Columns of unordered categories, though they hold numbers or are marked as ordered.
    source_model, target_model : CovariateModel, optional
        Your own models, fitted here unless they already are. They see Z in the order given.
    fit : {"laplace", "nuts", "svi"}
        How to fit the models.
    assume : {"same_outcome", "surrogacy", "nothing"}
        With "surrogacy", X acts on Y only through V, and the source needs no X. With "nothing", the
        target's known outcomes decide the result, and the source only sharpens it. They must be
        known at random, given X, Z and V.
    sites : str, optional
        The source's column of sites, such as clinics. Each is predicted from the others, and the
        interval and the p-value are widened by the spread of those errors.
    average : {"overlap", "all", "treated"}
        For an X with arms, whom the effect is averaged over: mostly those who could well be in
        either arm, the whole target, or the rows in the arm that is compared with the baseline.
    baseline : value of X, optional
        The arm that each other is compared with.
    by : str, optional
        A column of Z. The effect in each of its groups is in `Result.subgroups`.
    detect : {"mean", "any"}
        With "any", the test also finds a change in Y's spread, tails or skew, and Y may have
        unordered categories.
    **options
        Passed to `ShiftedCITest`, or to the published method.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame(rng.normal(size=(800, 3)), columns=["dose", "age", "marker"])
    >>> frame["score"] = frame.dose + frame.marker + rng.normal(size=800)
    >>> roles = dict(x="dose", y="score", z=["age"], v=["marker"])
    >>> result = shifted_ci_test(frame[:400], frame[400:], **roles, rng=0)
    >>> result.pvalue < 0.001, result.effect.low < 1 < result.effect.high
    (True, True)
    """
    if y is None or not np.isscalar(y):
        raise InputError(f"y must be the name of one column, got {y!r}.")
    treatments: list[Any] = list(x) if np.ndim(x) else [x]
    if not treatments or not all(map(np.isscalar, treatments)):
        raise InputError(f"x must be the name of a column or a list of them, got {x!r}.")
    first, second = source_model or target_model, target_model or source_model
    models = None if first is None or second is None else (first, second)
    ordinal, families = split_ordinal(families or {}, y)
    if models and families:
        raise InputError("Give either `families` or your own models, not both.")
    horizon = read_horizon(horizon, event is not None)

    sampling = {"cluster": cluster, "row_weights": row_weights, "event": event, "sites": sites}
    categorical = [categorical] if isinstance(categorical, str) else categorical
    reading = Reading(categorical, sampling, missing, na_values, ordinal)
    chosen = {"assume": assume, "average": average, "baseline": baseline, "by": by}
    options |= of_rows(chosen | {"detect": detect})
    if assume == "surrogacy" and not np.size(v if v is not None else []):
        raise InputError("assume='surrogacy' says that X acts only through V, so it needs `v`.")
    source, target = as_frame(source, "the source table"), as_frame(target, "the target table")
    with_x = _with_x(source, target, treatments[0], assume)
    pair = pair_tables(with_x, target, {"x": treatments, "y": y, "z": z, "v": v}, reading)
    if with_x is not source:
        pair = pair.reporting({"source rows without X": len(source)})
    arguments: dict[str, Any] = {
        "method": method,
        "weights": weights,
        "reference": reference,
        "terms": terms,
        "given": options,
        "plain_rows": cluster is None
        and row_weights is None
        and sites is None
        and missing == "drop",
        "families": families,
        "models": models,
        "fit": fit,
        "horizon": horizon,
    }
    result = TableAnalysis.of(pair, **arguments).run(as_seed(rng))
    return warn_if_unreliable(replace(result, analysis=TableCall(pair, arguments)))


def _with_x(source: pd.DataFrame, target: pd.DataFrame, x: str, assume: str) -> pd.DataFrame:
    """The source, with one of the target's values of X if it has none and needs none."""
    own, other = find_optional(source, x), find_optional(target, x)
    if other is None or not len(source) or (own is not None and source[own].notna().any()):
        return source
    if assume == "same_outcome":
        raise untreated_source(str(other), "is missing")
    filled = source.copy(deep=False)
    codes = pd.factorize(target[other])[0]
    commonest = (codes == np.bincount(codes[codes >= 0], minlength=1).argmax()).argmax()
    filled[other if own is None else own] = target[other].iloc[[commonest] * len(source)].array
    return filled
