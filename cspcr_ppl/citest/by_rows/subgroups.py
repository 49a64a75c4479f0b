"""The effect in each group of one column of Z, and a test of their difference."""

from dataclasses import replace

import numpy as np
from scipy import special

from cspcr_ppl.citest.by_rows.effects import Effects, Estimate
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.schema import Block
from cspcr_ppl.diagnostics.subgroups import Subgroup, Subgroups
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import fold, listing
from cspcr_ppl.stats.variance import correlations

_MOST_NUMBERS = 6  # A column with more distinct numbers is cut into thirds.


def place_of(by: str, z: Block) -> int:
    places = [k for k, name in enumerate(z.names) if name == by]
    places = places or [k for k, name in enumerate(z.names) if fold(name) == fold(by)]
    if not places:
        has = listing(z.names) or "none"
        raise InputError(f"by={by!r} must be a column of Z, which has {has}. Add it.")
    return places[0]


def _groups(spec: Specification, setting: Setting, place: int) -> dict[str, np.ndarray]:
    """Each one's mask of all the rows."""
    pooled, target = spec.pooled, setting.target_rows
    assert target is not None
    column, codes = pooled.data.schema.z.columns[place], pooled.data.codes["z"][:, place]
    marks = [
        t.sampling.gaps.get(column.name, np.zeros(len(t), bool)) for t in (setting.data, target)
    ]
    gaps = np.concatenate(marks) & (column.levels is None)  # Categories have one for gaps.
    known = codes[pooled.target][~gaps[pooled.target]]
    if column.levels is not None or len(np.unique(known)) <= _MOST_NUMBERS:
        groups = {column.label(code): (codes == code) & ~gaps for code in np.unique(known)}
        if column.levels and not column.ordered:  # Their codes follow their frequencies.
            return dict(sorted(groups.items()))
        return groups | {"missing": gaps} if gaps.any() else groups
    low, high = np.quantile(known, [1 / 3, 2 / 3], method="lower")
    thirds = {
        f"up to {low:.4g}": codes <= low,
        f"over {low:.4g} up to {high:.4g}": (codes > low) & (codes <= high),
        f"over {high:.4g}": codes > high,
    }
    return {name: rows & ~gaps for name, rows in thirds.items()} | {"missing": gaps}


def subgroups(spec: Specification, setting: Setting, by: str) -> list[Subgroups]:
    """For each of the effects. A group needs rows enough in both tables."""
    pooled = spec.pooled
    place = place_of(by, pooled.data.schema.z)
    name = pooled.data.schema.z.names[place]
    every = {
        k: rows for k, rows in _groups(spec, setting, place).items() if rows[pooled.target].any()
    }
    sizes = {k: (rows[pooled.source].sum(), rows[pooled.target].sum()) for k, rows in every.items()}
    groups = {label: rows for label, rows in every.items() if min(sizes[label]) >= limits.MIN_ROWS}
    if not 2 <= len(groups) <= limits.MAX_SUBGROUPS:
        raise InputError(
            f"by={by!r} needs from 2 to {limits.MAX_SUBGROUPS} groups with {limits.MIN_ROWS} rows "
            f"in each table, and has {len(groups)}. Merge its categories, or leave out `by`."
        )
    # Both regressions get the groups, and Y's lets X act differently in each.
    members = 1.0 * np.column_stack(list(groups.values()))
    x = pooled.dictionary.line_values(slice(None), pooled.given_x)
    products = (members[:, 1:, None] * x[:, None]).reshape(len(x), -1)
    outcome = spec.outcome.with_columns(members, True).with_columns(products, False)
    spec = replace(spec, on_z=spec.on_z.with_columns(members, True), outcome=outcome)
    effects = Effects(spec, setting)
    by_contrast: dict[str, dict[str, Estimate]] = {}
    for label, rows in groups.items():
        for estimate in effects.estimates(rows):
            by_contrast.setdefault(estimate.effect.contrast, {})[label] = estimate
    return [
        Subgroups(
            name,
            contrast,
            [Subgroup(label, int(sizes[label][1]), e.effect) for label, e in own.items()],
            _pvalue_of_difference(list(own.values())),
            [label for label in every if label not in own],
        )
        for contrast, own in by_contrast.items()
    ]


def _pvalue_of_difference(estimates: list[Estimate]) -> float | None:
    """By Wald's test. The groups' errors go together, through μ and through any clusters."""
    if len(estimates) < 2:
        return None
    values, errors = np.array([(e.effect.estimate, e.effect.se) for e in estimates]).T
    covariance = correlations([e.influence for e in estimates]) * np.outer(errors, errors)
    steps = np.diff(np.eye(len(values)), axis=0)
    differences = steps @ values
    size = differences @ np.linalg.lstsq(steps @ covariance @ steps.T, differences)[0]
    # As in Welch's test of several means, which has Satterthwaite's degrees of freedom for two.
    shares, count = errors**-2 / np.sum(errors**-2), len(values)
    doubt = np.sum((1 - shares) ** 2 / [e.influence.freedom[0] for e in estimates])
    statistic = size / (count - 1) / (1 + 2 * (count - 2) * doubt / (count**2 - 1))
    return float(special.fdtrc(count - 1, (count**2 - 1) / (3 * doubt), statistic))
