"""Choose a ready-made family for a column, and put columns in a form that ignores their labels.

Nothing here depends on a column's name, place, units or category spellings, so neither does a
result that is built on it. Where the models only guide the weights, every numeric column gets one
family on its normal scores, so that rounding has no say either.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.citest.options import Options
from cspcr_ppl.data.frames import frame_of, plain_numbers
from cspcr_ppl.data.pair import Pair
from cspcr_ppl.learners.terms import normal_score_curve
from cspcr_ppl.models.declared import Declared
from cspcr_ppl.models.model import CovariateModel, ModelParts, model_from
from cspcr_ppl.models.regression.families import (
    Categorical,
    Count,
    Family,
    Linear,
    Logistic,
    Ordinal,
)
from cspcr_ppl.models.scored import Scored
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column, fold, level_name, listing

_FAMILIES = {cls.__name__.lower(): cls for cls in (Linear, Logistic, Ordinal, Categorical, Count)}
_MOST_ORDINAL = 7
_PATTERN_ROWS = 10_000


def split_ordinal(families: Mapping[str, Any], y: str) -> tuple[list[str], dict[str, Any]]:
    """The columns that are said to be ordinal, and the families without Y, which has no model."""
    ordinal = [name for name, family in families.items() if fold(family) == "ordinal"]
    outcome = [name for name in ordinal if fold(name) == fold(y)]
    return ordinal, {name: family for name, family in families.items() if name not in outcome}


def ready_made(
    pair: Pair, families: Mapping[str, Any], options: Options
) -> tuple[pd.DataFrame, dict[str, list[str]], CovariateModel]:
    """The columns in canonical codes and order, and a model with a family for X and each V."""
    roles, modelled = dict(pair.roles), pair.roles["x"] + pair.roles["v"]
    # Most of a wide table is measurements in Z, which need no work and so stay as arrays.
    measured = {
        name: values
        for name, values in plain_numbers(pair.table, roles["z"]).items()
        if _has_many_values(values)
    }
    columns = {name: pair.table[name] for name in pair.table if name not in measured}
    chosen, terms = {}, "auto" if options.terms.search else "linear"
    for name, family in families.items():
        label = str(find_column(pair.table[modelled], name, table="the columns of X and V"))
        chosen[label] = _read_family(family, label, terms)
    for x in roles["x"] if options.assume == "same_outcome" else ():
        _check_values_of_x(pair.as_written(x), pair.in_target)

    # A user's learner may pick columns by name or place, so it gets them as they were given.
    canonical = options.learner is None
    # Two values of X keep their order, which gives the direction.
    recoded = (
        roles["z"] + roles["v"] + [x for x in roles["x"] if _has_many_values(_codes(columns[x]))]
    )
    for name in (name for name in recoded if canonical and name not in measured):
        family = chosen.get(name)
        if getattr(family, "levels", None) is None and not isinstance(family, Count):
            columns[name] = _recode(columns[name])

    scored = []
    for name in (name for name in modelled if name not in chosen):
        if (
            options.reference == "rows"
            and not _is_categorical(columns[name])
            and _has_many_values(columns[name].to_numpy())
        ):
            family = Linear()
            scored.append(name)
        else:
            family, columns[name] = _choose_family(columns[name])
        chosen[name] = replace(family, terms=terms)

    table = frame_of(measured | {name: values.array for name, values in columns.items()})
    if canonical:
        codes = measured | {name: _codes(values) for name, values in columns.items()}
        roles |= {role: _content_order(codes, roles[role]) for role in "zv"}
    return (
        table,
        roles,
        _model(table, roles, chosen, scored if options.reference == "rows" else None),
    )


def _model(
    table: pd.DataFrame,
    roles: dict[str, list[str]],
    chosen: dict[str, Family],
    scored: list[str] | None,
) -> CovariateModel:
    """A model that only guides the weights has a list of the columns that are `scored`."""
    specs = {role: {name: chosen[name] for name in roles[role]} for role in "xv" if roles[role]}
    if scored is None:
        return model_from(ModelParts({role: Declared(role, spec) for role, spec in specs.items()}))
    maps = {
        role: tuple(
            normal_score_curve(k, np.sort(table[name].to_numpy()))
            for k, name in enumerate(roles[role])
            if name in scored
        )
        for role in "xv"
    }
    declared: dict[str, Declared] = {k: Scored(k, spec, maps=maps) for k, spec in specs.items()}
    return model_from(ModelParts(declared))


def _check_values_of_x(values: pd.Series, in_target: np.ndarray) -> None:
    """A few numbers are as good as categories, and the source must have the target's."""
    codes = _codes(values)
    in_source = np.unique(codes[~in_target])
    if len(in_source) > _MOST_ORDINAL:
        return
    lacking, n_target = in_target & ~np.isin(codes, in_source), in_target.sum()
    if lacking.sum() > n_target / 10:
        absent = values[lacking]
        raise InputError(
            f"In {len(absent)} of the target's {n_target} rows, {values.name!r} has a "
            f"value that the source lacks, such as {_shown(absent.iloc[:1])}; the source has only "
            f"{_shown(values[~in_target])}. Check that both populations code it alike."
        )


def _shown(values: pd.Series) -> str:
    names = [level_name(value) for value in values.drop_duplicates().sort_values()]
    return listing(names) if _is_categorical(values) else ", ".join(names)


def _read_family(choice: Any, column: str, terms: str) -> Family:
    if isinstance(choice, Family):
        return choice
    if isinstance(choice, str) and choice.strip().lower() in _FAMILIES:
        family: Family = _FAMILIES[choice.strip().lower()](terms=terms)
        return family
    raise InputError(
        f"The family of column {column!r} must be one of {list(_FAMILIES)} or a family object, "
        f"got {choice!r}."
    )


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _codes(values: pd.Series) -> np.ndarray:
    return np.asarray(values.cat.codes if _is_categorical(values) else values)


def _has_many_values(codes: np.ndarray) -> bool:
    """Whether there are more than two."""
    return bool(((codes > codes.min()) & (codes < codes.max())).any())


def _choose_family(values: pd.Series) -> tuple[Family, pd.Series]:
    """A family that describes the values themselves, and the column in that family's units."""
    distinct = values.dropna().unique()
    if len(distinct) == 1:
        raise InputError(f"Column {values.name!r} is constant, so it cannot serve as X or V.")
    if _is_categorical(values):
        kind = Logistic if len(distinct) == 2 else Ordinal if values.cat.ordered else Categorical
        return kind(), values
    if len(distinct) <= _MOST_ORDINAL:
        return (Logistic if len(distinct) == 2 else Ordinal)(tuple(np.sort(distinct))), values
    counts = _as_counts(values, np.sort(distinct))
    return (Linear(), values) if counts is None else (Count(), counts)


def _as_counts(values: pd.Series, distinct: np.ndarray) -> pd.Series | None:
    """Steps above the lowest value, if the column is evenly spaced and piles up near that value."""
    step = np.diff(distinct).min()
    if distinct[-1] - distinct[0] > 10_000 * step:
        return None
    steps = (values - distinct[0]) / step
    if (steps - steps.round()).abs().max() > 1e-4:
        return None
    return steps.round() if (steps < 0.5).mean() >= 0.005 and steps.skew() > 0.3 else None


def _recode(values: pd.Series) -> pd.Series:
    """Code two-valued and unordered columns by frequency, and by first appearance among ties."""
    if _has_many_values(_codes(values)) and not (
        _is_categorical(values) and not values.cat.ordered
    ):
        return values.cat.remove_unused_categories() if _is_categorical(values) else values
    codes, distinct = pd.factorize(values)
    if len(distinct) < 2:
        return pd.Series(0.0, values.index, name=values.name)
    order = np.argsort(-np.bincount(codes), kind="stable")
    # As categories, the values keep their own names in the diagnostics.
    return pd.Series(
        pd.Categorical.from_codes(np.argsort(order)[codes], np.asarray(distinct)[order]),
        values.index,
        name=values.name,
    )


def _content_order(codes: Mapping[str, np.ndarray], names: list[str]) -> list[str]:
    """The columns in an order set by the pattern of their values; discrete ones come last."""
    keys = {name: _pattern(codes[name][:_PATTERN_ROWS]) for name in names}
    if len(set(keys.values())) < len(names):
        keys = {name: _pattern(codes[name]) for name in names}
    return sorted(names, key=keys.__getitem__)


def _pattern(codes: np.ndarray) -> tuple[int, bytes]:
    ranks = np.unique(codes, return_inverse=True)[1]
    return -min(int(ranks.max()), _MOST_ORDINAL), hashlib.sha256(ranks.tobytes()).digest()
