"""What a reader wants beside the result: the populations side by side, and their own effects."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.diagnostics.pathways import Pathway
from cspcr_ppl.runtime.spelling import level_name
from cspcr_ppl.stats.effects import Effect

_MOST_ARMS = 6


@dataclass(frozen=True)
class Baseline:
    """A column, or one `category` of it, whose mean is then its share.

    `gap` is the source's mean less the target's, in pooled sd. Survey weights count, and missing
    values do not.
    """

    role: str
    column: str
    category: str | None
    source_mean: float | None
    source_sd: float | None
    target_mean: float | None
    target_sd: float | None
    gap: float | None
    source_missing: int
    target_missing: int


@dataclass(frozen=True)
class Arm:
    """The rows that have one value of X."""

    arm: str
    n_source: int
    n_target: int
    baseline: list[Baseline]


@dataclass(frozen=True)
class Context:
    """The effects are those of X given Z in each population's own outcomes, if it has enough.

    `pathways` has the parts of each of the target's effects, where it is carried over through V.
    `by_arm` describes the other columns at each value of an X that has few.
    """

    baseline: list[Baseline]
    source_effects: list[Effect]
    target_effects: list[Effect]
    pathways: list[Pathway]
    by_arm: list[Arm]


def describe_baseline(
    table: pd.DataFrame, roles: dict[str, list[str]], in_target: np.ndarray, weights: np.ndarray
) -> list[Baseline]:
    lines, columns = [], [(role, name) for role in "xzvy" for name in roles.get(role, ())]
    for role, name in columns:
        known = table[name].notna().to_numpy()
        sides = known & ~in_target, known & in_target
        missing = int((~known & ~in_target).sum()), int((~known & in_target).sum())
        for category, values in _as_numbers(table[name]).items():
            (first, first_sd), (second, second_sd) = (
                _mean_and_sd(values[rows], weights[rows]) for rows in sides
            )
            gap = None
            if first is not None and second is not None and (first_sd or second_sd):
                gap = (first - second) / math.hypot(first_sd or 0, second_sd or 0) * math.sqrt(2)
            sizes = first, first_sd, second, second_sd
            lines.append(Baseline(role, name, category, *sizes, gap, *missing))
    return lines


def describe_arms(
    table: pd.DataFrame, roles: dict[str, list[str]], in_target: np.ndarray, weights: np.ndarray
) -> list[Arm]:
    codes, arms = pd.factorize(table[roles["x"][0]], sort=True)
    if len(roles["x"]) > 1 or len(arms) > _MOST_ARMS:
        return []
    described = []
    for code, arm in enumerate(arms):
        rows = codes == code
        lines = describe_baseline(table[rows], roles | {"x": []}, in_target[rows], weights[rows])
        n_target = int(in_target[rows].sum())
        described.append(Arm(level_name(arm), int(rows.sum()) - n_target, n_target, lines))
    return described


def _as_numbers(values: pd.Series) -> dict[str | None, np.ndarray]:
    if not isinstance(values.dtype, pd.CategoricalDtype):
        numbers = values.to_numpy(dtype=float)
        return {"1" if values.dropna().isin((0, 1)).all() else None: numbers}
    used = values.cat.remove_unused_categories().cat
    codes = used.codes.to_numpy()
    return {level_name(name): 1.0 * (codes == k) for k, name in enumerate(used.categories)}


def _mean_and_sd(values: np.ndarray, weights: np.ndarray) -> tuple[float | None, float | None]:
    if not len(values):
        return None, None
    shares = weights / weights.sum()
    mean = float(shares @ values) if np.ptp(values) else float(values[0])
    return mean, float(np.sqrt(shares @ (values - mean) ** 2 / max(1 - shares @ shares, 1e-12)))
