"""Exact density ratios between two populations, and the checks that they exist."""

from typing import Literal, overload

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Block
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import TITLES, Factor
from cspcr_ppl.models.guards import renumbered
from cspcr_ppl.models.model import CovariateModel, bind
from cspcr_ppl.models.population import Population
from cspcr_ppl.runtime.errors import InputError, ModelError

_TABULATED_ROWS = 16384


@overload
def log_density_ratio(
    source: CovariateModel, target: CovariateModel, data: Data, *, by_factor: Literal[False] = ...
) -> np.ndarray: ...
@overload
def log_density_ratio(
    source: CovariateModel, target: CovariateModel, data: Data, *, by_factor: Literal[True]
) -> dict[str, np.ndarray]: ...
def log_density_ratio(
    source: CovariateModel, target: CovariateModel, data: Data, *, by_factor: bool = False
) -> np.ndarray | dict[str, np.ndarray]:
    """Return log p_target − log p_source for each row, at the point estimates.

    Parameters
    ----------
    source, target : CovariateModel
        The two populations. They must declare the same factors.
    data : Data
        The rows. Y is not used.
    by_factor : bool
        Whether to keep the factors' terms apart.

    Returns
    -------
    ndarray or dict of ndarray
        The log ratios (n,), or with `by_factor` their terms for "z", "x" and "v", as far as those
        are declared. A row that the target rules out gets −inf.

    Raises
    ------
    InputError
        If the source rules out a row, or the two models have no density ratio.

    Examples
    --------
    >>> from cspcr_ppl import models
    >>> z, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> rows = [Data(x=slope * z + noise, z=z) for slope in (0.0, 0.5)]
    >>> source, target = (CovariateModel(x=models.Linear()).fit(part, rng=0) for part in rows)
    >>> log_density_ratio(source, target, rows[0]).shape
    (200,)
    """
    data, (bound_source, bound_target) = bind(data, source, target)
    check_pair(bound_source, bound_target, roles="zxv")
    ratios = log_ratios(bound_source, bound_target, data)
    return ratios if by_factor else np.sum(list(ratios.values()), axis=0)


def check_pair(source: Population, target: Population, roles: str) -> None:
    """Refuse two models whose ratio over `roles` is not defined."""
    for role in roles:
        if (role in source.factors) != (role in target.factors):
            advice = ", or use weights='surrogate'" if role == "z" else ""
            raise ModelError(
                f"Only the {'source' if role in source.factors else 'target'} declares "
                f"{TITLES[role]}. Declare it in both populations or in neither{advice}."
            )
    for role in sorted(source.factors.keys() & target.factors.keys()):
        differs = source.factors[role].support.discrete != target.factors[role].support.discrete
        if differs.any():
            name = source.schema[role].names[differs.argmax()]
            raise ModelError(
                f"Column {name!r} is discrete in one model and "
                "continuous in the other, so their supports differ and there is no density ratio."
            )


def log_ratios(
    source: Population, target: Population, data: Data, drawn: bool = False
) -> dict[str, np.ndarray]:
    """The log ratio of each factor that the target declares; 0 once a row is ruled out.

    `drawn` rows come from the target, so one that the source rules out shows a wider support.
    """
    with renumbered(shown=not drawn):
        return _log_ratios(source, target, data, drawn)


def _log_ratios(
    source: Population, target: Population, data: Data, drawn: bool
) -> dict[str, np.ndarray]:
    keys = {role: factor.key for role, factor in source.factors.items()}
    differing = [role for role, factor in target.factors.items() if keys.get(role) != factor.key]
    in_source = {role: source.start_log_prob(role, data) for role in keys}
    in_target = {role: target.start_log_prob(role, data) for role in differing}
    ratios = {role: np.zeros(len(data)) for role in target.factors}
    alive = np.ones(len(data), dtype=bool)
    for role in "zxv":
        denominator = in_source[role]() if role in in_source else None
        if denominator is not None and denominator.min() == -np.inf:
            raise _ruled_out(source.factors[role], data, int(denominator.argmin()), drawn)
        if role in in_target and denominator is not None and alive.any():
            _check_limits(source.factors[role], target.factors[role], data[alive])
        if role in in_target and alive.any():
            if alive.all():
                numerator = in_target[role]()
            else:
                numerator = target.log_prob_at(role, data, np.flatnonzero(alive))
            if denominator is None:  # A factor that only the target has can still rule rows out.
                ratios[role][alive] = np.where(numerator > -np.inf, 0, numerator)
            else:
                ratios[role][alive] = numerator - denominator[alive]
            alive &= ratios[role] > -np.inf
        if role == "z":
            for unseen in target.unseen_z(data).values():
                ratios["z"] = np.where(unseen, -np.inf, ratios.get("z", 0.0))
                alive &= ~unseen
    return ratios


def _check_limits(source: Factor, target: Factor, data: Data) -> None:
    """A value at a limit has a probability, which has no ratio to a density."""
    value, z, x = arguments(data, source.role)
    found = [factor.limits(z, x) for factor in (source, target)]
    if all(limits is None for limits in found):
        return
    none = np.broadcast_to([-np.inf, np.inf], (*value.shape, 2))
    first, second = (none if limits is None else limits for limits in found)
    same = np.isclose(first, second, 1e-6, 1e-3 * value.std(axis=0)[:, None])
    for place in map(tuple, np.argwhere(~same)[:1]):
        shown = [
            f"{side[place]:g}" if np.isfinite(side[place]) else "none" for side in (first, second)
        ]
        raise ModelError(
            f"Column {data.schema[source.role].names[place[1]]!r} has different limits of "
            f"detection in the two models ({shown[0]} in the source, {shown[1]} in the target), so "
            "there is no density ratio. Censor both populations' values, and both models, at the "
            "stricter limit."
        )


def _ruled_out(factor: Factor, data: Data, row: int, drawn: bool) -> InputError:
    role, codes = factor.role, data.codes[factor.role][row]
    pairs = list(zip(data.schema[role].columns, codes, strict=True))
    shown = ", ".join(f"{column.name} = {column.show(code)}" for column, code in pairs[:8])
    note = factor.rounding_note if factor.support.allows(codes) else ""
    if drawn:
        return _wider_support(role, f"it can draw {shown}, which the source rules out", note)
    return InputError(
        f"The source's model of {TITLES[role]} rules out row {row} ({shown}): it is outside the "
        f"support. Correct the row, or widen the model.{note}"
    )


def _wider_support(role: str, evidence: str, note: str = "") -> ModelError:
    return ModelError(
        f"The target's support for {TITLES[role]} exceeds the source's: {evidence}. No weights on "
        f"source rows can stand in for that part of the target; restrict the target's model.{note}"
    )


def check_support(source: Population, target: Population, data: Data, roles: str = "zxv") -> None:
    """Refuse a target that reaches where the source cannot, as far as the models declare it."""
    for role in roles:
        if target.seen:
            _check_categories(source.seen_in(role), target.seen_in(role), data.schema[role])
        if role in source.factors and role in target.factors:
            _check_ends(source, target, role)
    source_x, target_x = source.factors["x"], target.factors["x"]
    if source_x.key != target_x.key and source_x.support.discrete.all():
        with renumbered():
            _check_tables(source_x, target_x, data)


def _check_categories(
    source: dict[str, list[str]], target: dict[str, list[str]], block: Block
) -> None:
    for column in block.columns:
        in_source = source.get(column.name, column.levels or ())
        only_in_target = set(target.get(column.name, ())) - set(in_source)
        if only_in_target:
            raise InputError(
                f"Column {column.name!r} has the category {min(only_in_target)!r} in the target, "
                "which the source lacks, so the target's support exceeds the source's. Merge that "
                "category, or drop its rows from the target."
            )


def _check_ends(source: Population, target: Population, role: str) -> None:
    in_source, in_target = source.factors[role].support, target.factors[role].support
    wider = (in_target.low < in_source.low) | (in_target.high > in_source.high)
    # The ends of a discrete column may have probability zero, so draws and tables judge those.
    wider &= ~in_target.discrete | np.isinf(in_target.high)
    if wider.any():
        k = wider.argmax()
        raise _wider_support(
            role,
            f"column {source.schema[role].names[k]!r} ranges over [{in_target.low[k]:g}, "
            f"{in_target.high[k]:g}] against [{in_source.low[k]:g}, {in_source.high[k]:g}]",
        )


def _check_tables(source_x: Factor, target_x: Factor, data: Data) -> None:
    z = data.z[:_TABULATED_ROWS]
    table = target_x.given(z).finite()
    if table is None:
        return
    in_source = source_x.given(z).log_prob(table.values[:, None, None])
    only_in_target = np.argwhere((in_source == -np.inf) & (table.probs.T > 0))
    if len(only_in_target):
        k, row = only_in_target[0]
        value = data.schema.x.columns[0].show(table.values[k])
        note = source_x.rounding_note if source_x.support.allows(table.values[[k]]) else ""
        raise _wider_support("x", f"at the Z of row {row} it allows X = {value}", note)
