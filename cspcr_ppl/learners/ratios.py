"""A density ratio from a classifier that tells the target's rows from the source's.

By Bayes' rule, the ratio at a row is its odds of being the target's, over the prior odds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.learners.estimators import Fitted, fit_estimator
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.likelihoods import CategoricalLikelihood
from cspcr_ppl.stats.logistic import fit_logistic
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.regression import Problem
from cspcr_ppl.stats.tuning import N_FOLDS

_CELL_ROWS = 10  # With this many equal rows, no one of them decides their ratio.
_CELL_SHARE = 0.01
_MOST_ROWS = 200_000


class _Squares:
    """The standardised columns and their squares."""

    def __init__(self, features: np.ndarray) -> None:
        _, self.centre, self.inverse_sd = standardise(features)
        # The square of a two-valued column would only repeat it.
        ends = (features == features.min(axis=0)) | (features == features.max(axis=0))
        self.curved = ~ends.all(axis=0) & (features.shape[1] <= 500)

    def design(self, features: np.ndarray) -> np.ndarray:
        standard = np.clip((features - self.centre) * self.inverse_sd, -6, 6)
        return np.hstack([standard, standard[:, self.curved] ** 2])


class LogisticRatio:
    """A shrunken logistic regression on the columns and their squares, fitted to all rows."""

    def __init__(self, features: np.ndarray, in_target: np.ndarray) -> None:
        self.squares = _Squares(features)
        rows = spread_rows(len(in_target), _MOST_ROWS)
        design, labels = self.squares.design(features[rows]), in_target[rows].astype(int)
        likelihood = CategoricalLikelihood()
        problem = Problem.build("population", likelihood, labels, 2, design, design[:, :0])
        self.coefficients = problem.raw(problem.laplace().mean)
        self.log_prior_odds = _log_prior_odds(in_target)

    def log_ratio(self, features: np.ndarray) -> np.ndarray:
        logit = self.coefficients[0] + self.squares.design(features) @ self.coefficients[1:]
        chances = np.exp(-np.logaddexp(0, np.column_stack([logit, -logit])))
        with np.errstate(divide="ignore"):
            return np.log(chances[:, 1]) - np.log(chances[:, 0]) - self.log_prior_odds


class CrossFittedRatio:
    """The user's classifier, fitted once without each fold and calibrated on the held-out rows.

    A flexible classifier remembers its rows, and would give the source's own a ratio near 0.
    Its held-out log odds are still noisy, so a logistic regression on them (Platt scaling) keeps
    only as much as tells the populations apart.
    """

    def __init__(
        self,
        classifier: Any,
        features: np.ndarray,
        in_target: np.ndarray,
        names: list[str] | None,
        rng: np.random.Generator,
    ) -> None:
        self.folds, squares = _Folds(features, in_target, rng), _Squares(features)
        fold_of_row = self.folds.assign(features, rng)
        self.scorers = []
        scores = np.empty((len(features), 2))
        for fold in range(N_FOLDS):
            held_out = fold_of_row == fold
            fit = _fit(classifier, features[~held_out], in_target[~held_out], names, rng)
            self.scorers.append(_Scorer(fit, squares, features[held_out], len(features)))
            scores[held_out] = self.scorers[fold].scores(features[held_out])
        self.intercept, self.slopes = _calibrate(scores, in_target)
        # A sample of n rows cannot show that something is rarer than one in n.
        self.bounds = -np.log(in_target.sum()), np.log((~in_target).sum())

    def log_ratio(self, features: np.ndarray) -> np.ndarray:
        fold_of_row, in_cell = self.folds.locate(features)
        scores = np.zeros((len(features), 2))
        for fold, scorer in enumerate(self.scorers):
            rows = in_cell | (fold_of_row == fold)
            scores[rows] += scorer.scores(features[rows])
        scores[in_cell] /= N_FOLDS
        return np.clip(self.intercept + scores @ self.slopes, *self.bounds)


class _Folds:
    """Folds that follow from a row's values, so that they hold in any order, subset or copy.

    The exception is a cell: values that many rows share, as with categories. A fit without any of
    those rows could not know their ratio, so they are spread over the folds.
    """

    def __init__(self, features: np.ndarray, in_target: np.ndarray, rng: np.random.Generator):
        self.salt = rng.integers(2**63, dtype=np.uint64)
        # JAX hands rows back in float32. They keep their fold, unless that would merge values.
        self.rounded = np.array(
            [len(np.unique(_single(c))) > 0.9 * len(np.unique(c)) for c in features.T], dtype=bool
        )
        keys, group, counts = np.unique(
            self._keys(features), return_inverse=True, return_counts=True
        )
        from_target = np.bincount(group, weights=in_target)
        # Equal rows that are rare and all from one population may be copies of one record.
        in_both = (from_target > 0) & (from_target < counts)
        common = counts >= _CELL_SHARE * len(features)
        self.cells = keys[(counts >= _CELL_ROWS) & (in_both | common)]

    def _keys(self, features: np.ndarray) -> np.ndarray:
        values = np.where(self.rounded, _single(features), features) + 0.0  # This makes −0 into 0.
        hashes = pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
        return pd.util.hash_array(hashes ^ self.salt)

    def locate(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's fold, and whether it lies in a cell, where every fold stands for it."""
        keys = self._keys(features)
        return (keys % N_FOLDS).astype(int), np.isin(keys, self.cells)

    def assign(self, features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The fold that holds out each training row."""
        folds, in_cell = self.locate(features)
        folds[in_cell] = rng.permutation(in_cell.sum()) % N_FOLDS
        return folds


@dataclass(frozen=True)
class _Fit:
    classifier: Fitted
    log_prior_odds: float

    def chances(self, features: np.ndarray) -> np.ndarray:
        """Each row's chance of being the target's."""
        if not len(features):
            return np.empty(0)
        chances = self.classifier(features).astype(float)
        if (
            chances.shape != (len(features), 2)
            or not ((chances >= 0) & (chances <= 1 + 1e-6)).all()
        ):
            raise InputError(
                "The classifier's predict_proba must give two probabilities for each row, got "
                f"shape {chances.shape} with values from {chances.min():g} to {chances.max():g}."
            )
        return chances[:, 1]


class _Scorer:
    """Two log ratios from one fit, before calibration: its own, and their smooth trend.

    Scaling a forest's noisy log odds alone would shrink the shift along with the noise. Their
    trend in the columns keeps the shift. It is fitted without the held-out rows' populations.
    """

    def __init__(self, fit: _Fit, squares: _Squares, held_out: np.ndarray, n_rows: int) -> None:
        self.fit, self.squares = fit, squares
        held_out = held_out[spread_rows(len(held_out), _MOST_ROWS // N_FOLDS)]
        chances = fit.chances(held_out)
        self.least_chance = _least_chance(chances, n_rows)
        design = self._design(held_out)
        self.trend = Projection(design, ridge=design.shape[1]).slopes(self._log_ratio(chances))

    def scores(self, features: np.ndarray) -> np.ndarray:
        raw = self._log_ratio(self.fit.chances(features))
        return np.column_stack([raw, self._design(features) @ self.trend])

    def _design(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(features)), self.squares.design(features)])

    def _log_ratio(self, chances: np.ndarray) -> np.ndarray:
        chances = chances.clip(self.least_chance, 1 - self.least_chance)
        return np.log(chances) - np.log1p(-chances) - self.fit.log_prior_odds


def _fit(
    classifier: Any,
    features: np.ndarray,
    in_target: np.ndarray,
    names: list[str] | None,
    rng: np.random.Generator,
) -> _Fit:
    if in_target.all() or not in_target.any():
        raise InputError(
            f"The {'source' if in_target.all() else 'target'} has too few distinct rows to "
            "cross-fit a classifier. Give more rows, or leave classifier out."
        )
    labels = in_target.astype(int)
    fitted = fit_estimator(classifier, "classifier", "predict_proba", features, labels, names, rng)
    return _Fit(fitted, _log_prior_odds(in_target))


def _single(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _log_prior_odds(in_target: np.ndarray) -> float:
    return float(np.log(in_target.sum() / (~in_target).sum()))


def _least_chance(chances: np.ndarray, n_rows: int) -> float:
    """What a chance of 0 stands for: half of the classifier's finest step, or one row in all."""
    gaps = np.minimum(chances, 1 - chances)
    finest = gaps[gaps > 0].min() if (gaps > 0).any() else 0.0
    return max(finest / 2, 1 / (n_rows + 2))


def _calibrate(scores: np.ndarray, in_target: np.ndarray) -> tuple[float, np.ndarray]:
    """The intercept and slopes that turn held-out scores into log ratios.

    A score whose slope is negative does no better than chance, and is left out.
    """
    standard, centre, inverse_sd = standardise(scores)
    prior, kept = _log_prior_odds(in_target), list(range(scores.shape[1]))
    slopes = np.zeros(scores.shape[1])
    while kept:
        design = np.column_stack([np.ones(len(scores)), standard[:, kept]])
        ridge, start = np.r_[0.0, np.ones(len(kept))], np.r_[prior, np.zeros(len(kept))]
        level, *fitted = fit_logistic(design, in_target.astype(float), ridge, start=start)
        if min(fitted) > 0:
            slopes[kept] = fitted * inverse_sd[kept]
            return level - slopes @ centre - prior, slopes
        del kept[np.argmin(fitted)]
    return 0.0, slopes
