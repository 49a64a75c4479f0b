"""A column that is in other units in one table: its whole law is scaled about zero."""

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.runtime.arrays import pick_rows, spread_rows

# Populations seldom differ more in spread. Pounds and kilograms, which are near, do by 2.2.
LEAST_FACTOR = 1.7
_LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]
_SDS_A_RANGE = 2.56  # from a normal law's first decile to its last
_LEAST_VALUES, _MOST_ROWS = 10, 5000


def rescaled_columns(source: Data, target: Data) -> dict[str, float]:
    """For each such column, the target's spread over the source's."""
    factors = {}
    for role in "xzv":
        tables = [
            pick_rows(t.codes[role], spread_rows(len(t), _MOST_ROWS)) for t in (source, target)
        ]
        # A pile at zero is the same in any units, and would hide the rest.
        by_column = map(np.asfortranarray, tables)
        ordered = [np.sort(np.where(table == 0, np.nan, table), axis=0) for table in by_column]
        counts = [np.count_nonzero(table, axis=0) for table in tables]
        first, second = (
            np.take_along_axis(values, np.outer(_LEVELS, count).astype(int), axis=0)
            for values, count in zip(ordered, counts, strict=True)
        )
        distinct = np.min([(np.diff(values, axis=0) > 0).sum(axis=0) for values in ordered], axis=0)
        spreads = first[-1] - first[0], second[-1] - second[0]
        for k in np.flatnonzero((distinct >= _LEAST_VALUES) & (np.minimum(*spreads) > 0)):
            factor, column = spreads[1][k] / spreads[0][k], source.schema[role].columns[k]
            chance = 1.645 * np.sqrt(1 / counts[0][k] + 1 / counts[1][k])  # as a one-sided test
            if column.levels is not None or abs(np.log(factor)) < np.log(LEAST_FACTOR) + chance:
                continue
            # A narrower population has less spread too, but its level does not fall with it.
            sd = spreads[0][k] / _SDS_A_RANGE
            if np.abs(second[:, k] / factor - first[:, k]).max() < sd * (1 + chance):
                factors[column.name] = float(factor)
    return factors
