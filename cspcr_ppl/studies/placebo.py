"""A placebo for X that is confounded as X is, and can have no effect on Y.

Each row takes the X of another whose predicted X is near its own. That keeps X's values and its
link to the predictors, whatever its type. In the source the predictors may include V: X then goes
with Y there, and still not in the target.
"""

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.pair import Pair
from cspcr_ppl.learners.selection import searched_regression
from cspcr_ppl.learners.terms import Dictionary


def is_given_by_cluster(pair: Pair) -> bool:
    clusters = pair.sampling.get("cluster")
    if clusters is None or clusters.isna().any():
        return False
    x = pd.Series(pd.factorize(pair.table[pair.roles["x"][0]])[0])
    return bool(x.groupby(clusters.cat.codes.to_numpy()).nunique().max() == 1)


def complete_columns(pair: Pair, role: str) -> list[str]:
    """A placebo that followed filled values would break what `missing="indicate"` assumes."""
    return [name for name in pair.given_roles[role] if name not in pair.filled]


class Placebo:
    def __init__(self, pair: Pair, through_v: bool) -> None:
        (x,), z, v = pair.roles["x"], complete_columns(pair, "z"), complete_columns(pair, "v")
        data = Data.from_frame(pair.table, x=x, z=z, v=v)
        self.x, nominal = pair.table[x].array, data.schema.x.columns[0].nominal
        commonest = data.x == np.bincount(data.x.astype(int)).argmax() if nominal else None
        level = pd.Series(data.x if commonest is None else commonest).rank(pct=True).to_numpy()

        # `units` gives each row's unit, `first` a row of each unit, and `groups` those that swap.
        self.units = self.first = np.arange(len(data))
        source, target = (np.flatnonzero(rows) for _, rows in pair.sides())
        with_v = np.c_[data.z, data.schema.v.design(data.codes["v"])] if through_v else data.z
        groups = [(source, with_v[source]), (target, data.z[target])]
        if is_given_by_cluster(pair):
            codes = pair.sampling["cluster"].cat.codes
            _, self.first, self.units = np.unique(codes, return_index=True, return_inverse=True)
            means = pd.DataFrame(np.c_[data.z, pair.in_target]).groupby(self.units).mean()
            groups = [(np.arange(len(self.first)), means.to_numpy())]
        self.groups = [(own, _predicted(level[self.first[own]], by)) for own, by in groups]

    def draw(self, rng: np.random.Generator) -> pd.api.extensions.ExtensionArray:
        donors = np.empty(len(self.first), dtype=int)
        for own, predicted in self.groups:
            n, reach = len(own), max(1, min(round(len(own) ** 0.5) + 2, (len(own) - 1) // 2))
            order = own[np.lexsort((rng.random(n), predicted))]
            steps = rng.integers(1, reach + 1, n) * rng.choice([-1, 1], n)
            places = np.arange(n) + steps
            donors[order] = order[
                np.where((places < 0) | (places >= n), places - 2 * steps, places)
            ]
        return self.x[self.first[donors][self.units]]


def _predicted(level: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    dictionary, columns = Dictionary(np.c_[predictors, level]), np.arange(predictors.shape[1])
    fit = searched_regression(dictionary, level[:, None], columns, rows_a_line=10)
    return (level - fit.residuals(level)).round(9)
