"""The rows of a test: check them, choose the working law, and weigh the source's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cspcr_ppl.citest.callbacks import call_user
from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.diagnostics.sampling import FollowUp
from cspcr_ppl.models.estimators import EstimatedRatio
from cspcr_ppl.models.model import CovariateModel, bind, check_data
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.ratio import check_pair, check_support, log_ratios
from cspcr_ppl.models.scored import without_lent
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.stats.arms import Comparison
from cspcr_ppl.stats.surveys import normalised

Ratio = Callable[..., Any]
_LARGEST_LOG_WEIGHT = 150.0  # fourth powers, which the diagnostics take, stay finite


@dataclass(frozen=True)
class Covered:
    """The target's usable `rows`, in the source's codes, and the count and share of the others."""

    rows: Data
    weightless: int
    uncovered: int
    share: float


@dataclass(frozen=True)
class Setting:
    """`working` draws counterfeits and (X, V) given Z. `log_parts` are log weights by factor."""

    data: Data
    kind: str  # "full", "overlap", "surrogate", "custom" or "none"
    source: Population | None
    target: Population | None
    working: Population
    log_parts: dict[str, np.ndarray]
    given_target: Data | None = None
    target_outcomes: Data | None = None  # only ever for the assumption check
    ratio: Ratio | None = None  # the user's, of the whole row or of Z
    follow_up: FollowUp | None = None  # where Y stands in for censored times
    assume: str = "same_outcome"
    comparison: Comparison | None = None  # of X's arms, in place of its slopes
    given_source: Data | None = None  # under another assumption, where `data` is not that

    @property
    def may_clip(self) -> bool:
        """A stand-in has only the mean of the time that it stands for, which clipping moves."""
        return self.follow_up is None

    @cached_property
    def log_weights(self) -> np.ndarray:
        return sum(self.log_parts.values(), np.zeros(len(self.data)))

    @cached_property
    def weights(self) -> np.ndarray:
        """w."""
        return np.exp(self.log_weights)

    @cached_property
    def z_weights(self) -> np.ndarray:
        """u: the part of w that depends on Z alone."""
        return np.exp(self.log_parts["z"]) if "z" in self.log_parts else np.ones(len(self.data))

    @cached_property
    def covered(self) -> Covered | None:
        """Of the target's real rows: those given to the run, or those its model was fitted on."""
        rows = self.given_target or (self.target and self.target.rows)
        return covered_part(rows, self.data) if rows else None

    @property
    def target_rows(self) -> Data | None:
        return self.covered.rows if self.covered else None

    @property
    def target_data(self) -> Data | None:
        """The target's rows, if they were given to the run."""
        return self.given_target and self.target_rows

    @cached_property
    def x_categories(self) -> np.ndarray | None:
        """X's values if it is one column and they have no order, and otherwise None."""
        factor = self.working.factors["x"]
        columns = self.data.schema.x.columns
        if len(columns) > 1 or not (columns[0].nominal or factor.nominal):
            return None
        table = factor.given(self.data.z[:1]).finite()
        return np.unique(self.data.x) if table is None else table.values

    def subset(self, rows: np.ndarray) -> "Setting":
        if rows.all():
            return self
        log_parts = {role: part[rows] for role, part in self.log_parts.items()}
        return replace(self, data=self.data[rows], log_parts=log_parts)


def unweighted(source: CovariateModel, data: Data) -> Setting:
    """The setting of a test that takes the source for the target."""
    check_rows(data)
    data, (population,) = bind(data, source, roles="x")
    log_ratios(population, population, data)  # refuses rows that the model rules out
    return Setting(data, "none", population, None, population, {})


def prepare(
    source: CovariateModel | None,
    target: CovariateModel,
    data: Data,
    weights: str | Ratio,
    z_ratio: Ratio | None = None,
    target_data: Data | None = None,
    target_outcomes: Data | None = None,
) -> Setting:
    """The setting of a test that takes the target from its declared model."""
    data, source_law, target_law = _bound(source, target, data)
    if isinstance(weights, str):
        assert source_law is not None
        setting = _from_models(source_law, target_law, data, weights, z_ratio)
    else:
        setting = _from_black_box(source_law, target_law, data, weights)
    if (survey := normalised(data.sampling.row_weights)) is not None:
        # As a part of Z's factor, a survey weight multiplies all of its row's summands.
        weighted = setting.log_parts.get("z", 0.0) + np.log(survey)
        setting = replace(setting, log_parts=setting.log_parts | {"z": weighted})
    setting = _with_target_rows(setting, target_data, target_outcomes)
    _check_weights(setting)
    return setting


def prepare_rows(
    source: CovariateModel | None,
    target: CovariateModel,
    data: Data,
    weights: str | Ratio,
    target_data: Data | None,
    target_outcomes: Data | None,
) -> Setting:
    """The setting of a test on both tables' rows. Its weights are V's ratio, or rule rows out."""
    data, source_law, target_law = _bound(source, target, data)
    if isinstance(weights, str) and source_law is None:
        setting = Setting(data, weights, None, target_law, target_law, {})
    elif isinstance(weights, str):
        assert source_law is not None
        _check_models(source_law, target_law, data, "xv")
        log_parts = log_ratios(source_law := without_lent(source_law), target_law, data)
        allowed = sum((log_parts.pop(role, 0.0) for role in "zx"), np.zeros(len(data))) > -np.inf
        log_parts["z"] = np.where(allowed, 0.0, -np.inf)
        setting = Setting(data, weights, source_law, target_law, target_law, log_parts)
    else:
        setting = _from_black_box(source_law, target_law, data, weights)
    setting = _with_target_rows(setting, target_data, target_outcomes)
    if setting.target_rows is None or len(setting.target_rows) < limits.MIN_FIT_ROWS:
        raise InputError(
            f"A test on rows, as with reference='rows', needs at least {limits.MIN_FIT_ROWS} "
            "of the target's rows. Pass them as run(..., target_data=), or fit the target's model."
        )
    _check_allowed(setting)
    return setting


def _bound(
    source: CovariateModel | None, target: CovariateModel, data: Data
) -> tuple[Data, Population | None, Population]:
    check_rows(data)
    data, populations = bind(data, *([target] if source is None else [source, target]))
    return data, None if source is None else populations[0], populations[-1]


def _from_black_box(
    source: Population | None, target: Population, data: Data, ratio: Ratio
) -> Setting:
    log_parts = {"ratio": custom_log_ratio(ratio, data, "weights")}
    return Setting(data, "custom", source, target, target, log_parts, ratio=ratio)


def _with_target_rows(setting: Setting, rows: Data | None, outcomes: Data | None) -> Setting:
    if outcomes is None and getattr(rows, "y", None) is not None:
        outcomes = rows
    for given in (rows, outcomes):
        if given is not None:
            check_data(given)
            setting.data.schema.v.check_same_columns(given.schema.v, "v")
    outcomes = outcomes and covered_part(outcomes, setting.data, most=1.0).rows
    return replace(setting, given_target=rows, target_outcomes=outcomes or None)


def covered_part(target: Data, source: Data, most: float = limits.MAX_UNCOVERED) -> Covered:
    """Leave out the rows of weight zero, and those in a category of Z that the source lacks."""
    weights = target.sampling.row_weights
    weights = np.ones(len(target)) if weights is None else weights
    unseen, example = np.zeros(len(target), dtype=bool), ""
    own = {column.name: (k, column) for k, column in enumerate(source.schema.z.columns)}
    for k, column in enumerate(target.schema.z.columns):
        place, same = own.get(column.name, (k, None))
        if column.levels and same is not None and same.levels:
            seen = np.array(same.levels)[np.unique(source.codes["z"][:, place]).astype(int)]
            codes = target.codes["z"][:, k]
            rows = ~np.isin(column.levels, seen)[codes.astype(int)] & (weights > 0)
            if rows.any():
                row = int(rows.argmax())
                example = f"{column.name!r} = {column.show(codes[row])} in row {row}"
            unseen |= rows
    share = float(np.average(unseen, weights=weights))
    if share > most:
        raise InputError(
            f"{share:.0%} of the target has a category that the source lacks, such as {example}, "
            "and no source row can stand for it. Merge that category or drop its rows."
        )
    kept = ~unseen & (weights > 0)
    rows_kept = aligned(target if kept.all() else target[kept], source.schema)
    return Covered(rows_kept, int((weights == 0).sum()), int(unseen.sum()), share)


def _check_models(source: Population, target: Population, data: Data, roles: str) -> None:
    check_pair(source, target, roles)
    if len(data.schema.v) and "v" not in source.factors:
        raise ModelError(
            "The data has V, but the models do not, so a shift in V would go uncorrected. Declare "
            "v in both models, or leave it out of the data."
        )
    # Where only its rows give the target's Z, those that the source lacks can be left out.
    by_rows = target.rows is not None and "z" not in target.factors
    check_support(source, target, data, "xv" if by_rows else "zxv")


def _from_models(
    source: Population, target: Population, data: Data, kind: str, z_ratio: Ratio | None
) -> Setting:
    z_from_models = kind != "surrogate" and z_ratio is None
    _check_models(source, target, data, "zxv" if z_from_models else "xv")
    log_parts = log_ratios(source, target, data)
    if kind == "full" and z_from_models:
        return Setting(data, kind, source, target, target, log_parts)
    if "z" in log_parts and not z_from_models:  # Z's own models then only rule rows out
        log_parts["z"] = np.where(log_parts["z"] > -np.inf, 0.0, -np.inf)
    if z_ratio is not None:
        log_parts["z"] = log_parts.get("z", 0.0) + custom_log_ratio(z_ratio, data, "z_ratio")
    if kind == "overlap" and "z" in log_parts:  # tilted by the chance that a Z is the source's
        log_parts["z"] = np.log(2) + special.log_expit(log_parts["z"])
    factors = target.without_z().factors
    if kind == "surrogate":
        _refuse_ruled_out_x(data, log_parts.pop("x"))
        factors["x"] = source.factors["x"]
    working = Population(data.schema, factors)
    return Setting(data, kind, source, target, working, log_parts, ratio=z_ratio)


def _refuse_ruled_out_x(data: Data, log_ratio: np.ndarray) -> None:
    if log_ratio.min() == -np.inf:
        row = log_ratio.argmin()
        values = zip(data.schema.x.columns, data.codes["x"][row], strict=True)
        shown = ", ".join(column.show(code) for column, code in values)
        raise InputError(
            f"The target rules out the X of row {row} ({shown}), so surrogate weights would test "
            "another null. Use weights='full'."
        )


def custom_log_ratio(ratio: Ratio, data: Data, name: str) -> np.ndarray:
    """The log of the user's `weights(x, z, v)` or `z_ratio(z)` at each row."""
    if isinstance(ratio, EstimatedRatio):
        whole = "zxv" if len(data.schema.v) else "zx"
        if ratio.roles != ("z" if name == "z_ratio" else whole):
            wanted = "z" if name == "z_ratio" else whole
            raise InputError(
                f"{name} must be estimated with roles={wanted!r}, got {ratio.roles!r}."
            )
        return ratio.log_ratio(data)
    arrays = {"z": data.z} if name == "z_ratio" else {"x": data.x, "z": data.z, "v": data.v}
    values = call_user(ratio, name, **arrays)
    if values.shape not in ((len(data),), (len(data), 1)):
        raise InputError(f"{name} must return one ratio a row, ({len(data)},), got {values.shape}.")
    values = values.ravel()
    if not (values >= 0).all():
        row = (values >= 0).argmin()
        raise InputError(
            f"{name} must return ratios that are neither negative nor NaN (not their logs), got "
            f"{values[row]} in row {row}."
        )
    with np.errstate(divide="ignore"):
        return np.log(values)


def check_rows(data: Data, among: str = "") -> None:
    check_data(data)
    if data.y is None or data.outcome is None:
        raise InputError("The test needs the source's outcomes; give `y` to Data.")
    if len(data) < limits.MIN_ROWS:
        raise InputError(f"Too few rows to test: {len(data)}, of at least {limits.MIN_ROWS}.")
    if not among and np.ptp(data.codes["x"], axis=0).max() == 0:
        column = data.schema.x.columns[0]
        raise untreated_source(
            column.name, f"is constant, at {column.show(data.codes['x'][0, 0])},"
        )
    _check_variation(data, among)


def untreated_source(name: str, state: str) -> InputError:
    return InputError(
        f"X (column {name!r}) {state} in the source, so the source cannot show what X does to Y. "
        "If X acts on Y only through V, and Y given Z and V is the same in both populations, give "
        "assume='surrogacy'. Nothing in these tables can check that X acts only through V."
    )


def _check_variation(data: Data, among: str) -> None:
    columns = [("x", k, column) for k, column in enumerate(data.schema.x.columns)]
    for role, k, column in [*columns, ("y", 0, data.outcome)]:
        if column is not None and np.ptp(data.codes[role][:, k]) == 0:
            raise InputError(
                f"{role.upper()} (column {column.name!r}) is constant{among}, so there is nothing "
                "to test."
            )


def _check_weights(setting: Setting) -> None:
    logs = setting.log_weights
    for values in (logs, setting.log_parts.get("z", logs)):
        if not values.max() <= _LARGEST_LOG_WEIGHT:
            row = int(np.argmax(~(values <= _LARGEST_LOG_WEIGHT)))
            parts = ", ".join(
                f"{role}: {part[row]:.4g}" for role, part in setting.log_parts.items()
            )
            raise InputError(
                f"The weights overflow: row {row} has log weight {values[row]:.4g} ({parts}). The "
                "source's model finds that row all but impossible; check the row and the model."
            )
    _check_allowed(setting)
    if logs.max() < -_LARGEST_LOG_WEIGHT:
        raise InputError(
            f"The weights underflow: the largest log weight is {logs.max():.4g}. The populations "
            "do not overlap, so the source's rows say nothing about the target."
        )


def _check_allowed(setting: Setting) -> None:
    alive = setting.log_weights > -np.inf
    if alive.sum() < limits.MIN_ROWS:
        raise InputError(
            f"Too few rows to test: the target's support rules out all but {alive.sum()} of the "
            f"{len(alive)}, and at least {limits.MIN_ROWS} are needed."
        )
    if not alive.all():
        _check_variation(setting.data[alive], " among the rows that the target allows")
