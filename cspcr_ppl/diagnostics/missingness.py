"""Do the rows that have an outcome follow the same law of X and V, given Z, as the rest?"""

import numpy as np
from scipy import special

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.regression.families import Logistic
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.regression import Problem

_LEVEL = 0.01


@one_thread
def outcomes_are_selective(data: Data, has_outcome: np.ndarray) -> bool:
    """A Wald test that having Y depends on X, V or their products, given Z."""
    if min(has_outcome.sum(), (~has_outcome).sum()) < 5:
        return False
    picked = spread_rows(len(data), 200_000)
    data, has_outcome = data[picked], has_outcome[picked]
    x, v = (standardise(data.schema[role].design(data.codes[role]))[0] for role in "xv")
    products = (x[:, :5, None] * v[:, None, :20]).reshape(len(x), -1)
    others = np.hstack([x, v, products])
    problem = Problem.build("outcome", Logistic.likelihood, 1 * has_outcome, 2, data.z, others)
    fit, tested = problem.laplace(), slice(-others.shape[1], None)
    slopes, root = problem.raw(fit.mean)[tested], problem.to_raw[tested] @ fit.root
    statistic = slopes @ np.linalg.pinv(root @ root.T) @ slopes
    return bool(special.chdtrc(len(slopes), statistic) < _LEVEL)
