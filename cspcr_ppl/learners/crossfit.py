"""A model of Y given (Z, X, V) that predicts each row from the other folds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.learners.estimators import fit_estimator
from cspcr_ppl.learners.quadratic import fit_quadratic
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.tuning import N_FOLDS

_MOST_ROWS = 25_000  # more would cost time and add next to no power
_MOST_CLASSES = 20
_LEVELS = np.linspace(0, 1, 101)
_ATOMS = [10, 30, 50, 70, 90]

Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Prediction(ABC):
    """A law of Y for each of (draws, n) points."""

    mean: np.ndarray

    @abstractmethod
    def __getitem__(self, draws: Any) -> "Prediction": ...

    @abstractmethod
    def sides(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y > centre) and P(Y < centre)."""

    @abstractmethod
    def atoms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few values of Y, each with its probability, that stand for the law."""


class _Classes(Prediction):
    def __init__(self, classes: np.ndarray, probs: np.ndarray) -> None:
        self.classes, self.probs, self.mean = classes, probs, probs @ classes

    def __getitem__(self, draws: Any) -> Prediction:
        return _Classes(self.classes, self.probs[draws])

    def sides(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self.classes - centre[:, None]
        above, below = (np.einsum("dnc,nc->dn", self.probs, side) for side in (gaps > 0, gaps < 0))
        return above, below

    def atoms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for k, value in enumerate(self.classes):
            yield np.full(self.mean.shape, value), self.probs[..., k]


class _MeanAndNoise(Prediction):
    def __init__(self, mean: np.ndarray, noise: np.ndarray, observed: np.ndarray) -> None:
        self.mean, self.noise, self.observed = mean, noise, observed

    def __getitem__(self, draws: Any) -> Prediction:
        return _MeanAndNoise(self.mean[draws], self.noise, self.observed)

    def sides(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = np.interp(centre - self.mean, self.noise, _LEVELS)
        return 1 - below, below

    def atoms(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        # Snapped to values that Y has taken, since a score may need counts or positive numbers.
        middles = (self.observed[1:] + self.observed[:-1]) / 2
        for noise in self.noise[_ATOMS]:
            value = self.observed[np.searchsorted(middles, self.mean + noise)]
            yield value, np.full(value.shape, 1 / len(_ATOMS))


@dataclass
class CrossFit:
    """`fit` is the out-of-fold R²: the share of Y's variance that the learner explains.

    The default learner `clips` wild residuals of a numeric Y, and `pairs` are the columns of
    [t, z] whose products it chose in any fold.
    """

    folds: np.ndarray
    predictors: list[Predictor]
    observed: np.ndarray
    discrete: bool
    noise: np.ndarray
    clips: bool
    pairs: set[tuple[int, int]]
    fit: float = 0.0
    means: np.ndarray | None = None  # out of fold, if every row was used

    @property
    def noise_sd(self) -> float:
        """A spread of the residuals that heavy tails do not inflate. Classes are never clipped."""
        spread = (self.noise[95] - self.noise[5]) / 3.29
        whole = float(np.ptp(self.observed))
        return whole if self.discrete or spread < 1e-9 * whole else float(spread)

    def predict(self, z: np.ndarray, t: np.ndarray, folds: np.ndarray) -> Prediction:
        """For z (n, p) and t (draws, n, q), each row by the learner that never saw its fold."""
        values = np.empty(t.shape[:2] + ((len(self.observed),) if self.discrete else ()))
        for fold, predictor in enumerate(self.predictors):
            rows = np.flatnonzero(folds == fold)
            if len(rows):
                values[:, rows] = predictor(z.take(rows, 0), t.take(rows, 1))
        if not np.isfinite(values).all():
            raise InputError("The learner predicted a NaN or infinite value; use another learner.")
        if self.discrete:
            return _Classes(self.observed, values)
        return _MeanAndNoise(values, self.noise, self.observed)

    def own_means(self, z: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The out-of-fold means at the very z and t (n, q) that it was given."""
        return self.predict(z, t[None], self.folds).mean[0] if self.means is None else self.means

    def folds_at(self, rows: slice, seen: bool) -> np.ndarray:
        """Of some rows that it has `seen`. Any others are shared evenly among the folds."""
        return self.folds[rows] if seen else np.arange(rows.start, rows.stop) % N_FOLDS


def assign_folds(
    n: int, rng: np.random.Generator, clusters: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold, and the rows in a random order. A cluster's rows share a fold."""
    order, folds = rng.permutation(n), np.empty(n, dtype=int)
    if clusters is None:
        folds[order] = np.arange(n) % N_FOLDS
        return folds, order
    numbers = np.unique(clusters, return_inverse=True)[1]
    return (rng.permutation(numbers.max() + 1) % N_FOLDS)[numbers], order


def cross_fit(
    z: np.ndarray,
    t: np.ndarray,
    y: np.ndarray,
    learner: Any,
    rng: np.random.Generator,
    names: list[str] | None = None,
    clusters: np.ndarray | None = None,
) -> CrossFit:
    """Fit `learner`, a scikit-learn estimator or None, once without each fold.

    It gets the columns of t and then of z, as a frame if they have `names`. `clusters` numbers
    the rows that must share a fold.
    """
    folds, order = assign_folds(len(y), rng, clusters)
    pool = order[:_MOST_ROWS]
    observed = np.unique(y)
    z, t, y, own = z.take(pool, 0), t.take(pool, 0), y[pool], folds[pool]
    discrete = len(observed) == 2 or _is_classifier(learner)
    if discrete and len(observed) > _MOST_CLASSES:
        raise InputError(
            f"The learner is a classifier, but Y has {len(observed)} values; use a regressor."
        )
    response = np.searchsorted(observed, y) if discrete else y
    n_classes = len(observed) if discrete else 0
    trained = [
        _train(learner, z.take(rows, 0), t.take(rows, 0), response[rows], n_classes, rng, names)
        for rows in (np.flatnonzero(own != fold) for fold in range(N_FOLDS))
    ]
    fitted = CrossFit(
        folds,
        [predictor for predictor, _ in trained],
        observed,
        discrete,
        noise=np.zeros(len(_LEVELS)),
        clips=learner is None and not discrete,
        pairs={(i, j) for _, pairs in trained for i, j in pairs},
    )
    means = fitted.predict(z, t[None], own).mean[0]
    if len(pool) == len(folds):
        fitted.means = means[pool.argsort()]
    residual = y - means
    # These are the quantiles, which `np.quantile` takes twenty times as long to give.
    fitted.noise = np.interp(_LEVELS * (len(y) - 1), np.arange(len(y)), np.sort(residual))
    fitted.fit = float(1 - np.mean((residual / (y.std() or 1.0)) ** 2))
    return fitted


def _is_classifier(learner: Any) -> bool:
    if learner is None:
        return False
    from sklearn.base import is_classifier

    return hasattr(learner, "predict_proba") or (
        hasattr(learner, "__sklearn_tags__") and is_classifier(learner)
    )


def _train(
    learner: Any,
    z: np.ndarray,
    t: np.ndarray,
    y: np.ndarray,
    n_classes: int,
    rng: np.random.Generator,
    names: list[str] | None,
) -> tuple[Predictor, list[list[int]]]:
    """A function of (z, t) that gives means or class probabilities, and the pairs that it chose."""
    if n_classes and np.ptp(y) == 0:
        return lambda z, t: np.broadcast_to(np.eye(n_classes)[y[0]], (*t.shape[:2], n_classes)), []
    mean: Predictor
    pairs = []
    if learner is None or not z.shape[1] + t.shape[1]:
        quadratic = fit_quadratic(z, t, y.astype(float), logistic=n_classes == 2)
        mean, pairs = quadratic.predict, quadratic.pairs.tolist()
    else:
        # Some estimators need classes numbered without gaps, and a fold may lack a class.
        present, numbered = np.unique(y, return_inverse=True)
        classes = np.eye(n_classes)[present] if n_classes else np.empty(0)
        method = "predict_proba" if n_classes and hasattr(learner, "predict_proba") else "predict"
        response = numbered if n_classes else y
        fitted = fit_estimator(learner, "learner", method, np.hstack([t, z]), response, names, rng)
        if method == "predict_proba":
            return _tiled(lambda features: fitted(features) @ classes), []
        if n_classes > 2:
            return _tiled(lambda features: classes[fitted(features)]), []
        mean = _tiled(lambda features: np.ravel(fitted(features)))
    if not n_classes:
        return mean, pairs

    def both(z: np.ndarray, t: np.ndarray) -> np.ndarray:
        chance = np.clip(mean(z, t), 0, 1)
        return np.stack([1 - chance, chance], axis=-1)

    return both, pairs


def _tiled(predict: Callable[[np.ndarray], np.ndarray]) -> Predictor:
    """Give an estimator its columns in the order X, V, Z, a bounded block of rows at a time."""

    def predictor(z: np.ndarray, t: np.ndarray) -> np.ndarray:
        blocks = []
        for rows in row_chunks(len(z), 2**22 // (len(t) * (z.shape[1] + t.shape[2])) + 1):
            tiled = np.broadcast_to(z[rows], (len(t), *z[rows].shape))
            features = np.concatenate([t[:, rows], tiled], axis=-1)
            values = predict(features.reshape(-1, features.shape[-1]))
            blocks.append(values.reshape(*features.shape[:2], *values.shape[1:]))
        return np.concatenate(blocks, axis=1)

    return predictor
