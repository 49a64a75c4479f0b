"""Step 1: check the input, choose the working law, and weigh the source's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.citest.callbacks import call_user
from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.estimators import EstimatedRatio
from cspcr_ppl.models.model import CovariateModel, bind, check_data
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.ratio import check_pair, check_support, log_ratios
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError

Ratio = Callable[..., Any]
_LARGEST_LOG_WEIGHT = 150.0  # fourth powers, which the diagnostics take, stay finite


@dataclass(frozen=True)
class Setting:
    """`working` draws the counterfeits and (X, V) given Z. `terms` are log weights by factor."""

    data: Data
    kind: str  # "full", "surrogate", "custom" or "none"
    source: Population | None
    target: Population | None
    working: Population
    terms: dict[str, np.ndarray]
    target_data: Data | None = None
    target_outcomes: Data | None = None  # only ever for the assumption check
    ratio: Ratio | None = None  # the user's, of the whole row or of Z

    @cached_property
    def log_weights(self) -> np.ndarray:
        return sum(self.terms.values(), np.zeros(len(self.data)))

    @cached_property
    def weights(self) -> np.ndarray:
        """w."""
        return np.exp(self.log_weights)

    @cached_property
    def z_weights(self) -> np.ndarray:
        """u: the part of w that depends on Z alone."""
        return np.exp(self.terms["z"]) if "z" in self.terms else np.ones(len(self.data))

    @cached_property
    def target_rows(self) -> Data | None:
        """Real rows from the target: those given to the run, or those its model was fitted on."""
        kept = self.target and self.target.rows
        return self.target_data or (aligned(kept, self.data.schema) if kept else None)

    def subset(self, rows: np.ndarray) -> "Setting":
        if rows.all():
            return self
        terms = {role: term[rows] for role, term in self.terms.items()}
        return replace(self, data=self.data[rows], terms=terms)


def unweighted(source: CovariateModel, data: Data) -> Setting:
    """The setting of a test that takes the source for the target."""
    _check_rows(data)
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
    _check_rows(data)
    data, populations = bind(data, *([target] if source is None else [source, target]))
    ours, theirs = populations[0], populations[-1]
    if isinstance(weights, str):
        setting = _from_models(ours, theirs, data, weights, z_ratio)
    else:
        terms = {"ratio": custom_log_ratio(weights, data, "weights")}
        setting = Setting(
            data, "custom", ours if source else None, theirs, theirs, terms, ratio=weights
        )
    if target_outcomes is None and getattr(target_data, "y", None) is not None:
        target_outcomes = target_data
    rows, outcomes = _like(target_data, data), _like(target_outcomes, data)
    setting = replace(setting, target_data=rows, target_outcomes=outcomes)
    _check_weights(setting)
    return setting


def _like(rows: Data | None, data: Data) -> Data | None:
    if rows is None:
        return None
    check_data(rows)
    data.schema.v.check_same_columns(rows.schema.v, "v")
    return aligned(rows, data.schema)


def _from_models(
    source: Population, target: Population, data: Data, kind: str, z_ratio: Ratio | None
) -> Setting:
    check_pair(source, target, "zxv" if kind == "full" and z_ratio is None else "xv")
    if len(data.schema.v) and "v" not in source.factors:
        raise ModelError(
            "The data has V, but the models do not, so a shift in V would go uncorrected. Declare "
            "v in both models, or leave it out of the data."
        )
    check_support(source, target, data)
    terms = log_ratios(source, target, data)
    if kind == "full" and z_ratio is None:
        return Setting(data, kind, source, target, target, terms)
    # From here on Z's own models only rule rows out.
    if "z" in terms:
        terms["z"] = np.where(terms["z"] > -np.inf, 0.0, -np.inf)
    factors = target.without_z().factors
    if z_ratio is not None:
        terms["z"] = terms.get("z", 0.0) + custom_log_ratio(z_ratio, data, "z_ratio")
    else:
        ruled_out = terms.pop("x") == -np.inf
        if ruled_out.any():
            row = ruled_out.argmax()
            value = data.schema.x.columns[0].show(data.x[row])
            raise InputError(
                f"The target rules out the X of row {row} ({value}), so surrogate weights would "
                "test another null. Use weights='full'."
            )
        factors["x"] = source.factors["x"]
    return Setting(
        data, kind, source, target, Population(data.schema, factors), terms, ratio=z_ratio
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


def _check_rows(data: Data) -> None:
    check_data(data)
    if data.y is None or data.outcome is None:
        raise InputError("The test needs the source's outcomes; give `y` to Data.")
    if len(data) < limits.MIN_ROWS:
        raise InputError(f"Too few rows to test: {len(data)}, of at least {limits.MIN_ROWS}.")
    _check_variation(data, "")


def _check_variation(data: Data, among: str) -> None:
    for role, column in (("x", data.schema.x.columns[0]), ("y", data.outcome)):
        if column is not None and np.ptp(data.codes[role]) == 0:
            raise InputError(
                f"{role.upper()} (column {column.name!r}) is constant{among}, so there is nothing "
                "to test."
            )


def _check_weights(setting: Setting) -> None:
    logs = setting.log_weights
    for values in (logs, setting.terms.get("z", logs)):
        if not values.max() <= _LARGEST_LOG_WEIGHT:
            row = int(np.argmax(~(values <= _LARGEST_LOG_WEIGHT)))
            parts = ", ".join(f"{role}: {term[row]:.4g}" for role, term in setting.terms.items())
            raise InputError(
                f"The weights overflow: row {row} has log weight {values[row]:.4g} ({parts}). The "
                "source's model finds that row all but impossible; check the row and the model."
            )
    alive = logs > -np.inf
    if alive.sum() < limits.MIN_ROWS:
        raise InputError(
            f"Too few rows to test: the target's support rules out all but {alive.sum()} of the "
            f"{len(logs)}, and at least {limits.MIN_ROWS} are needed."
        )
    if logs.max() < -_LARGEST_LOG_WEIGHT:
        raise InputError(
            f"The weights underflow: the largest log weight is {logs.max():.4g}. The populations "
            "do not overlap, so the source's rows say nothing about the target."
        )
    if not alive.all():
        _check_variation(setting.data[alive], " among the rows that the target allows")
