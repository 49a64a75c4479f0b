"""Exact density ratios between two populations, and the checks that they exist."""

from typing import Literal, overload

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.models.model import CovariateModel, bind
from cspcr_ppl.models.population import Population
from cspcr_ppl.runtime.errors import InputError, ModelError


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

    A row that the target rules out gets −inf; one that the source rules out is an error. With
    `by_factor`, return a dict of the terms for "z", "x" and "v", as far as they are declared.
    """
    data, (ours, theirs) = bind(data, source, target)
    check_pair(ours, theirs, roles="zxv")
    terms = log_ratios(ours, theirs, data)
    return terms if by_factor else np.sum(list(terms.values()), axis=0)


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
        for k in np.flatnonzero(differs)[:1]:
            raise ModelError(
                f"Column {source.schema[role].names[k]!r} is discrete in one model and "
                "continuous in the other, so their supports differ and there is no density ratio."
            )


def log_ratios(
    source: Population, target: Population, data: Data, drawn: bool = False
) -> dict[str, np.ndarray]:
    """The log ratio of each factor that the target declares; 0 once a row is ruled out.

    `drawn` rows come from the target, so one that the source rules out shows a wider support.
    """
    keys = {role: factor.key for role, factor in source.factors.items()}
    differing = [role for role, factor in target.factors.items() if keys.get(role) != factor.key]
    ours = {role: source.start_log_prob(role, data) for role in keys}
    theirs = {role: target.start_log_prob(role, data) for role in differing}
    terms = {role: np.zeros(len(data)) for role in target.factors}
    alive = np.ones(len(data), dtype=bool)
    for role in "zxv":
        below = ours[role]() if role in ours else None
        if below is not None and below.min() == -np.inf:
            raise _ruled_out(data, role, int(below.argmin()), drawn)
        if role in theirs and alive.any():
            above = theirs[role]() if alive.all() else target.log_prob(role, data[alive])
            if below is None:  # declared by the target alone, a factor can still rule rows out
                terms[role][alive] = np.where(above > -np.inf, 0, above)
            else:
                terms[role][alive] = above - below[alive]
            alive &= terms[role] > -np.inf
        for unseen in target.unseen_z(data).values() if role == "z" else ():
            terms[role] = np.where(unseen, -np.inf, terms.get(role, 0.0))
            alive &= ~unseen
    return terms


def _ruled_out(data: Data, role: str, row: int, drawn: bool) -> InputError:
    pairs = list(zip(data.schema[role].columns, data.codes[role][row], strict=True))
    shown = ", ".join(f"{column.name} = {column.show(code)}" for column, code in pairs[:8])
    if drawn:
        return _wider_support(role, f"it can draw {shown}, which the source rules out")
    return InputError(
        f"The source's model of {TITLES[role]} rules out row {row} ({shown}): it is outside the "
        "support. Correct the row, or widen the model."
    )


def _wider_support(role: str, evidence: str) -> ModelError:
    return ModelError(
        f"The target's support for {TITLES[role]} exceeds the source's: {evidence}. No weights on "
        "source rows can stand in for that part of the target; restrict the target's model."
    )


def check_support(source: Population, target: Population, data: Data) -> None:
    """Refuse a target that reaches where the source cannot, as far as the models declare it."""
    for role in "zxv":
        for column in data.schema[role].columns if target.seen else ():
            ours = source.seen.get(column.name, column.levels or ())
            for level in sorted(set(target.seen.get(column.name, ())) - set(ours))[:1]:
                raise InputError(
                    f"Column {column.name!r} has the category {level!r} in the target, which the "
                    "source lacks, so the target's support exceeds the source's. Merge that "
                    "category, or drop its rows from the target."
                )
        if role in source.factors and role in target.factors:
            _check_ends(source, target, role)
    if (
        source.factors["x"].key != target.factors["x"].key
        and source.factors["x"].support.discrete[0]
    ):
        _check_tables(source, target, data)


def _check_ends(source: Population, target: Population, role: str) -> None:
    ours, theirs = source.factors[role].support, target.factors[role].support
    # The ends of a discrete column may have probability zero, so draws and tables judge those.
    wider = (theirs.low < ours.low) | (theirs.high > ours.high)
    for k in np.flatnonzero(wider & (~theirs.discrete | np.isinf(theirs.high)))[:1]:
        raise _wider_support(
            role,
            f"column {source.schema[role].names[k]!r} ranges over [{theirs.low[k]:g}, "
            f"{theirs.high[k]:g}] against [{ours.low[k]:g}, {ours.high[k]:g}]",
        )


def _check_tables(source: Population, target: Population, data: Data) -> None:
    z = data.z[:16384]
    table = target.factors["x"].given(z).finite()
    if table is None:
        return
    ours = source.factors["x"].given(z).log_prob(table.values[:, None, None])
    for k, row in np.argwhere((ours == -np.inf) & (table.probs.T > 0))[:1]:
        value = data.schema.x.columns[0].show(table.values[k])
        raise _wider_support("x", f"at the Z of row {row} it allows X = {value}")
