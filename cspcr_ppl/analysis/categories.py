"""An outcome with unordered categories: a test for each one's indicator, joined into one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.data.pair import Pair
from cspcr_ppl.diagnostics.verdict import RAREST
from cspcr_ppl.results.notes import categories_note
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import level_name
from cspcr_ppl.stats.contrasts import sidak


def has_unordered_y(pair: Pair) -> bool:
    values = pair.table[pair.roles["y"][0]]
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    return is_categorical and not values.cat.ordered and values.nunique() > 2


def each_category(pair: Pair, alpha: float, run: Callable[[Pair, float], Result]) -> Result:
    """The result of the clearest category, with a p-value that allows for them all."""
    (y,) = pair.roles["y"]
    counts = pair.table[y][~pair.in_target].value_counts(sort=False)
    counts = counts[counts > 0]
    tested = sorted(counts.index[counts >= RAREST[0]], key=level_name)
    if not 1 <= len(tested) <= limits.MAX_Y_CATEGORIES:
        raise InputError(
            f"Column {y!r} has {len(tested)} categories with {RAREST[0]} rows in the source, and "
            f"detect='any' needs from 1 to {limits.MAX_Y_CATEGORIES}. Merge some of them."
        )

    def joined(pvalue: float, power: float = len(tested)) -> float:
        return float(sidak(np.array([pvalue]), power))

    results = {}
    for category in tested:
        indicator = (1.0 * (pair.table[y] == category)).where(pair.has_y)
        own = replace(pair, table=pair.table.assign(**{y: indicator.array}))
        results[level_name(category)] = run(own, joined(alpha, 1 / len(tested)))
    clearest = max(results, key=lambda name: results[name].statistic)
    result, pvalue = results[clearest], joined(results[clearest].pvalue)
    components = [
        replace(c, of=f"{c.of}, for {name!r}", share=c.share / len(tested), pvalue=joined(c.pvalue))
        for name, own in results.items()
        for c in own.components
    ]
    rare = [level_name(category) for category in counts.index if category not in tested]
    return replace(
        result,
        statistic=float(special.chdtri(1, pvalue)) if pvalue else result.statistic,
        pvalue=pvalue,
        pvalue_plugin=pvalue,
        alpha=alpha,
        components=components,
        options=result.options | {"category": clearest, "categories": len(tested)},
    ).with_notes([categories_note(y, clearest, len(tested), rare)])
