"""`shifted_ci_test`: from two tables to a result, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cspcr_ppl.analysis.accounting import account_for_rows, split_rows
from cspcr_ppl.analysis.choice import ready_made
from cspcr_ppl.analysis.plan import make_plan
from cspcr_ppl.citest.door import procedure_of, warn_if_unreliable
from cspcr_ppl.data.data import Data, Names
from cspcr_ppl.learners.formulas import Terms
from cspcr_ppl.models.estimators import estimate_ratio
from cspcr_ppl.models.model import CovariateModel, check_model, parts_of
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.tables.pair import POPULATIONS, pair_tables


def shifted_ci_test(
    source: pd.DataFrame,
    target: pd.DataFrame,
    *,
    x: str,
    y: str,
    z: Names = None,
    v: Names = None,
    rng: Any = None,
    weights: str | None = None,
    reference: str | None = None,
    terms: Terms | None = None,
    method: str = "default",
    families: Mapping[str, Any] | None = None,
    categorical: Sequence[str] = (),
    source_model: CovariateModel | None = None,
    target_model: CovariateModel | None = None,
    fit: str = "laplace",
    **options: Any,
) -> Result:
    """Test X ⫫ Y | Z in the target, and estimate X's effect there, from two tables.

    Rows with a missing X, Z or V are left out and counted. Target outcomes, if there are any, only
    check the assumption that Y given X, Z and V is the same in both populations.

    Parameters
    ----------
    source, target : DataFrame
        Only the source needs Y.
    x, y : str
        The columns of the treatment and the outcome.
    z, v : str or list of str, optional
        The columns of the confounders and the surrogates.
    rng : int, Generator or None
        The default test's p-value does not depend on it, unless a `learner` is given.
    weights : {"overlap", "full", "surrogate"}, optional
        Where the test looks: where both populations have rows, at the whole target, or where the
        source has rows. The default is "overlap", or with `reference="models"`, "surrogate".
    reference : {"rows", "models"}, optional
        What stands for the target. The default is its rows, or its model if you give models of
        your own, a `score`, a `control_variate` or a `z_ratio`.
    terms : "auto", "linear" or list of str, optional
        By default the regressions search for curves, steps and products. Formulas such as
        `["age:sex", "log(dose)"]` add terms of your own. With `score="sign"` the default is
        "linear".
    method : {"default", "algorithm1", "algorithm2", "is", "pcr"}
        Ours, the paper's two algorithms, or one of its baselines.
    families : dict, optional
        For X or a column of V, a family or its name, such as `{"stay": "count"}`.
    categorical : list of str
        Numeric columns that hold category codes.
    source_model, target_model : CovariateModel, optional
        Your own models, fitted here unless they already are. They see Z in the order given.
    fit : {"laplace", "nuts", "svi"}
        How to fit the models.
    **options
        Passed to `ShiftedCITest`, or to the published method.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame(rng.normal(size=(800, 3)), columns=["dose", "age", "marker"])
    >>> frame["score"] = frame.dose + frame.marker + rng.normal(size=800)
    >>> roles = dict(x="dose", y="score", z=["age"], v=["marker"])
    >>> result = shifted_ci_test(frame[:400], frame[400:], **roles, rng=0)
    >>> result.pvalue < 0.001, result.effect.low < 1 < result.effect.high
    (True, True)
    """
    own_models = source_model is not None or target_model is not None
    if own_models and families:
        raise InputError("Give either `families` or your own models, not both.")
    plan = make_plan(method, weights, reference, terms, own_models, options)
    categorical = [categorical] if isinstance(categorical, str) else categorical
    pair = pair_tables(source, target, {"x": x, "y": y, "z": z, "v": v}, categorical)
    seed, notes = as_seed(rng), []

    table, roles = pair.table, pair.roles
    models: list[Any] = [source_model or target_model, target_model or source_model]
    if not own_models:
        table, roles, model = ready_made(pair, families or {}, plan)
        models = [model, model]
        notes.append(f"Families chosen: {'; '.join(parts_of(model).describe().values())}.")

    rows = split_rows(table, roles, pair.in_target)
    fitted = [_fit(models[k], rows.fitting[k], fit, seed, k) for k in range(2)]
    z_ratio = options.get("z_ratio")
    declared = all("z" in parts_of(model).declared for model in fitted)
    if plan.needs_z_ratio and roles["z"] and not declared and z_ratio is None:
        z_ratio = estimate_ratio(*rows.fitting, roles="z", rng=seed)
        notes.append("Z's ratio comes from a classifier.")

    test = procedure_of(plan.test(fitted[0], fitted[1], z_ratio))
    result = test.run(rows.tested, seed, rows.fitting[1], rows.target_outcomes)
    # Unordered categories were coded by their frequency, which is no order to report them in.
    effects = sorted(result.effects, key=lambda effect: effect.contrast)
    return warn_if_unreliable(account_for_rows(replace(result, effects=effects), pair, rows, notes))


def _fit(model: Any, rows: Data, method: str, seed: int, index: int) -> CovariateModel:
    check_model(model)
    fitted: CovariateModel = model
    if not parts_of(model).rows:
        try:
            fitted = model.fit(rows, method=method, rng=stream(seed, Stream.ONE_CALL_FIT, index))
        except InputError as error:
            raise type(error)(f"In the {POPULATIONS[index]}: {error}") from error
    return fitted
