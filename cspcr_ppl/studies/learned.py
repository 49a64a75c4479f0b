"""Outcomes that resemble the user's own, for simulated rows."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.citest.nodes import regressors
from cspcr_ppl.data.data import Data
from cspcr_ppl.learners.quadratic import QuadraticFit, fit_quadratic
from cspcr_ppl.runtime.seeds import stream

_FOLDS = 5
_MOST_ROWS = 25_000


@dataclass(frozen=True)
class LearnedOutcome:
    """The default learner's mean, with out-of-fold residuals; or its chances, for a binary Y.

    `values` are those that a discrete Y has taken. Without `direct`, X is no input.
    """

    fit: QuadraticFit
    residuals: np.ndarray
    values: np.ndarray | None
    direct: bool

    @classmethod
    def of(cls, data: Data, direct: bool) -> "LearnedOutcome":
        assert data.y is not None
        values, rows = np.unique(data.y), stream(0).permutation(len(data))[:_MOST_ROWS]
        z, t, y = data.z[rows], _inputs(data, direct)[rows], data.y[rows]
        if len(values) == 2:
            return cls(fit_quadratic(z, t, (y == values[1]) * 1.0, True), y[:0], values, direct)
        residuals = np.empty(len(y))
        for fold in range(_FOLDS):
            out = np.arange(len(y)) % _FOLDS == fold
            fit = fit_quadratic(z[~out], t[~out], y[~out], False)
            residuals[out] = y[out] - fit.predict(z[out], t[None, out])[0]
        discrete = (values == np.round(values)).all()
        return cls(fit_quadratic(z, t, y, False), residuals, values if discrete else None, direct)

    def draw(self, rows: Data, rng: np.random.Generator) -> np.ndarray:
        mean = self.fit.predict(rows.z, _inputs(rows, self.direct)[None])[0]
        if self.values is not None and len(self.values) == 2:
            return self.values[(rng.random(len(mean)) < mean).astype(int)]
        y = mean + rng.choice(self.residuals, len(mean))
        if self.values is None:
            return y
        return self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, y)]


def _inputs(rows: Data, direct: bool) -> np.ndarray:
    v = rows.codes["v"]
    return regressors(rows.schema, rows.x, v) if direct else rows.schema.v.design(v)
