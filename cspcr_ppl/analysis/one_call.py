"""`shifted_ci_test`: from two tables to a result, in one call."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.analysis import choice
from cspcr_ppl.citest.door import Test, procedure_of, warn_if_unreliable
from cspcr_ppl.citest.shifted import ShiftedCITest
from cspcr_ppl.data.data import Data, Names
from cspcr_ppl.data.spelling import find_column
from cspcr_ppl.diagnostics import verdict
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.missingness import outcomes_are_selective
from cspcr_ppl.models.estimators import estimate_ratio
from cspcr_ppl.models.model import CovariateModel, check_model, parts_of
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.tables.pair import POPULATIONS, Pair, pair_tables

METHODS = ("default", "algorithm1", "algorithm2", "is", "pcr")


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
    method: str = "default",
    families: Mapping[str, Any] | None = None,
    categorical: Sequence[str] = (),
    source_model: CovariateModel | None = None,
    target_model: CovariateModel | None = None,
    fit: str = "laplace",
    **options: Any,
) -> Result:
    """Test X ⫫ Y | Z in the target: pick a family for each column, fit both populations, and test.

    Rows with a missing X, Z or V are left out and counted. Source rows without Y still fit the
    models. Target outcomes, if there are any, only check the covariate-shift assumption.

    Parameters
    ----------
    source, target : DataFrame
    x, y, z, v : column names
    weights : {"surrogate", "full"}, optional
        Surrogate by default. Full weights, which the published methods use, estimate Z's ratio
        with a classifier.
    method : {"default", "algorithm1", "algorithm2", "is", "pcr"}
    families : dict, optional
        For X or a column of V, a family or its name, such as `{"stay": "count"}`.
    categorical : column names
        Numeric columns that hold category codes.
    source_model, target_model : CovariateModel, optional
        Your own models, fitted here unless they already are. They see Z in the order given.
    fit : {"laplace", "nuts", "svi"}
    **options
        Passed to `ShiftedCITest`, or to the published method.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame(rng.normal(size=(800, 3)), columns=["dose", "age", "marker"])
    >>> frame["score"] = frame.dose + frame.marker + rng.normal(size=800)
    >>> roles = dict(x="dose", y="score", z=["age"], v=["marker"])
    >>> shifted_ci_test(frame[:400], frame[400:], **roles, rng=0).pvalue < 0.001
    True
    """
    weights = _check_options(method, weights, options)
    categorical = [categorical] if isinstance(categorical, str) else categorical
    pair = pair_tables(source, target, {"x": x, "y": y, "z": z, "v": v}, categorical)
    seed, notes = as_seed(rng), []
    if source_model is None and target_model is None:
        table, roles, model = _ready_made(pair, families or {})
        models: list[Any] = [model, model]
        chosen = parts_of(model).declared
        notes.append(
            "Families chosen: " + "; ".join(part.describe() for part in chosen.values()) + "."
        )
    elif families:
        raise InputError("Give either `families` or your own models, not both.")
    else:
        table, roles = pair.table, pair.roles
        models = [source_model or target_model, target_model or source_model]

    has_y = table[roles["y"][0]].notna().to_numpy()
    fitting, (tested, checked) = _split(table, roles, pair.in_target, has_y, notes)
    fitted = [_fit(models[k], fitting[k], fit, seed, k) for k in range(2)]
    z_ratio, declared = (
        options.pop("z_ratio", None),
        all("z" in parts_of(m).declared for m in fitted),
    )
    if weights == "full" and roles["z"] and not declared and z_ratio is None:
        z_ratio = estimate_ratio(*fitting, roles="z", rng=seed)
        notes.append("Z's ratio comes from a classifier.")
    test = _make_test(method, fitted, weights, z_ratio, options)
    result = procedure_of(test).run(tested, seed, fitting[1], checked if len(checked) else None)
    return warn_if_unreliable(_annotated(result, pair, has_y, notes))


def _check_options(method: str, weights: str | None, options: dict[str, Any]) -> str:
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, got {method!r}.")
    allowed = {"default": ("surrogate", "full"), "pcr": ("none",)}.get(method, ("full",))
    if weights not in (None, *allowed):
        raise InputError(
            f"With method {method!r}, weights must be one of {allowed}, got {weights!r}."
        )
    door: Any = {
        "default": ShiftedCITest,
        "is": ShiftedCITest.resampled,
        "pcr": ShiftedCITest.source_only,
    }.get(method, ShiftedCITest.published)
    known = set(inspect.signature(door).parameters) - {"source", "target", "weights", "enhanced"}
    for name in sorted(set(options) - known)[:1]:
        raise InputError(
            f"Method {method!r} has no option {name!r}; it takes {sorted(known)}, and `rng`."
        )
    return weights or allowed[0]


def _ready_made(
    pair: Pair, families: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, list[str]], CovariateModel]:
    """Columns in canonical codes and order, and a family for each of X and V."""
    roles, modelled = dict(pair.roles), pair.roles["x"] + pair.roles["v"]
    columns = {name: pair.table[name] for name in pair.table}
    chosen = {}
    for name, family in families.items():
        label = str(find_column(pair.table[modelled], name, table="the columns of X and V"))
        chosen[label] = choice.read_family(family, label)
    (x,) = roles["x"]
    _check_values_of_x(columns[x], pair.in_target)
    # Two values of X keep their order, which gives the direction.
    for name in roles["z"] + roles["v"] + [x] * (columns[x].nunique() > 2):
        family = chosen.get(name)
        if getattr(family, "levels", None) is None and not isinstance(family, choice.Count):
            columns[name] = choice.recode(columns[name])
    for name in modelled:
        if name not in chosen:
            chosen[name], columns[name] = choice.choose_family(columns[name])
    table = pd.DataFrame({name: values.array for name, values in columns.items()})
    roles |= {role: choice.content_order(table, roles[role]) for role in "zv"}
    specs = {role: {name: chosen[name] for name in roles[role]} or None for role in "xv"}
    return table, roles, CovariateModel(x=specs["x"], v=specs["v"])


def _check_values_of_x(values: pd.Series, in_target: np.ndarray) -> None:
    """A few numbers are as good as categories, and the source must have the target's."""
    ours, theirs = values[~in_target].unique(), values[in_target]
    absent = theirs[~theirs.isin(ours)]
    if len(ours) <= choice.MOST_ORDINAL and len(absent) > len(theirs) / 10:
        raise InputError(
            f"In {len(absent)} of the target's {len(theirs)} rows, {values.name!r} has a "
            f"value that the source lacks, such as {absent.iloc[0]}; the source has only "
            f"{sorted(ours.tolist())}. Check that both populations code it alike."
        )


def _split(
    table: pd.DataFrame,
    roles: dict[str, list[str]],
    in_target: np.ndarray,
    has_y: np.ndarray,
    notes: list[str],
) -> tuple[tuple[Data, Data], tuple[Data, Data]]:
    """Each population's rows to fit on, and each one's rows with an outcome."""
    (x,), (y,), count = roles["x"], roles["y"], (has_y & ~in_target).sum()
    if count < limits.MIN_ROWS:
        raise InputError(
            f"Too few rows to test: {count} complete source rows have {y!r}, and at least "
            f"{limits.MIN_ROWS} are needed."
        )
    covariates = Data.from_frame(table, x=x, z=roles["z"], v=roles["v"])
    labelled = Data.from_frame(table[has_y], x=x, z=roles["z"], v=roles["v"], y=y)
    source = covariates[~in_target]
    without_y = f"{len(source) - count} source rows have no outcome"
    # The weights must describe the tested rows, so the others help only if they are alike.
    if outcomes_are_selective(source, has_y[~in_target]):
        source = source[has_y[~in_target]]
        notes.append(f"{without_y}; they differ from the rest in X or V, so no model uses them.")
    elif count < len(source):
        notes.append(f"{without_y} and served only to fit the models.")
    parts = labelled[~in_target[has_y]], labelled[in_target[has_y]]
    return (source, covariates[in_target]), parts


def _fit(model: Any, rows: Data, method: str, seed: int, index: int) -> CovariateModel:
    check_model(model)
    try:
        fitted: CovariateModel = (
            model
            if parts_of(model).rows
            else model.fit(rows, method=method, rng=stream(seed, Stream.ONE_CALL_FIT, index))
        )
    except InputError as error:
        raise type(error)(f"In the {POPULATIONS[index]}: {error}") from error
    return fitted


def _make_test(
    method: str, models: list[CovariateModel], weights: str, z_ratio: Any, options: dict[str, Any]
) -> Test:
    source, target = models
    if method == "default":
        return ShiftedCITest(source, target, weights, z_ratio=z_ratio, **options)
    if method == "pcr":
        return ShiftedCITest.source_only(source, **options)
    if method == "is":
        return ShiftedCITest.resampled(source, target, z_ratio=z_ratio, **options)
    return ShiftedCITest.published(
        source, target, method == "algorithm2", z_ratio=z_ratio, **options
    )


def _annotated(result: Result, pair: Pair, has_y: np.ndarray, notes: list[str]) -> Result:
    """Add the account of the rows, and number rows as the source's frame does."""
    tested, checked = has_y & ~pair.in_target, int((has_y & pair.in_target).sum())
    without_y = int((~has_y & ~pair.in_target).sum())
    rows = (
        pair.rows
        | {"source rows without Y": without_y, "target rows with Y": checked}
        | result.rows
    )
    if checked and result.method != "pcr":
        use = "served only to" if checked >= MIN_OUTCOMES else "are too few to"
        notes.append(f"{checked} target outcomes {use} check the assumption.")
    found = result.diagnostics
    left_out = {name: rows[f"{name} rows left out"] / rows[f"{name} rows"] for name in POPULATIONS}
    checks = [verdict.missing_check(name, share) for name, share in left_out.items() if share]
    influential = [
        replace(row, row=int(pair.numbers[tested][row.row])) for row in found.weights.influential
    ]
    found = replace(
        found, checks=found.checks + checks, weights=replace(found.weights, influential=influential)
    )
    return replace(
        result,
        diagnostics=found,
        columns=pair.roles,
        rows=rows,
        notes=notes + result.notes + pair.notes,
    )
