"""The default outcome learner: ridge on every column, plus the squares and products that matter.

It alternates a penalised least-squares (or logistic Newton) step with a scan of all pairs of
columns against the residuals. One matrix product scores every pair, so the scan is cheap.
"""

import math
import operator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import medians, side_by_side, standardise, weighted_gram
from cspcr_ppl.stats.logistic import working_response
from cspcr_ppl.stats.newton import inverse_factor

_ROUNDS = 12
_MOST_COLUMNS = 200
_MOST_ADDED = 16
_MOST_PAIRS = 100


@dataclass(frozen=True)
class QuadraticFit:
    """intercept + f @ slopes + Σ curvatures · f[i] f[j], with f the standardised [t, z]."""

    centre: np.ndarray
    inverse_sd: np.ndarray
    intercept: float
    slopes: np.ndarray
    pairs: np.ndarray
    curvatures: np.ndarray
    logistic: bool

    @cached_property
    def _form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the columns' own units: the slopes, the columns in any pair, and their curvatures."""
        used = np.flatnonzero(np.bincount(self.pairs.ravel()))
        matrix, scale = np.zeros((len(used), len(used))), self.inverse_sd[used]
        matrix[*used.searchsorted(self.pairs).T] = self.curvatures
        return self.slopes * self.inverse_sd, used, matrix * scale * scale[:, None]

    def predict(self, z: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The mean (draws, n) for z (n, p) and t (draws, n, q); z's part is computed once."""
        (slopes, used, matrix), q = self._form, t.shape[-1]
        z = z - self.centre[q:]
        # With t's few columns on the first axis, NumPy's inner loops are long.
        t = np.subtract(t.transpose(2, 0, 1), self.centre[:q, None, None], order="C")
        k = int(used.searchsorted(q))  # t's columns come first, and the matrix is upper triangular
        paired = z[:, used[k:] - q]
        by_z = paired @ matrix[:, k:].T
        total = np.einsum("q,qdn->dn", slopes[:q], t)
        total += self.intercept + z @ slopes[q:] + np.einsum("nj,nj->n", paired, by_z[:, k:])
        for i in range(k):
            slope = by_z[:, i]
            for j in matrix[i, :k].nonzero()[0]:
                slope = slope + matrix[i, j] * t[used[j]]
            total += slope * t[used[i]]
        return special.expit(total) if self.logistic else total


def fit_quadratic(z: np.ndarray, t: np.ndarray, y: np.ndarray, logistic: bool) -> QuadraticFit:
    """Fit y on z (n, p) and t (n, q). The columns of t, X and V, are not shrunk."""
    standard, centre, inverse_sd = standardise(side_by_side(t, z))
    shift, unit = (0.0, 1.0) if logistic else (float(medians(y)), float(y.std()) or 1.0)
    y = (y - shift) / unit
    kept = _screen(standard, y, t.shape[1])
    features = standard.T if len(kept) == len(centre) else standard.T[kept]
    beta, pairs = _Search(features, y, t.shape[1], logistic).run()
    slopes = np.zeros(len(centre))
    slopes[kept] = unit * beta[1 : 1 + len(kept)]
    curvatures = unit * beta[1 + len(kept) :]
    return QuadraticFit(
        centre, inverse_sd, shift + unit * beta[0], slopes, kept[pairs], curvatures, logistic
    )


def _screen(standard: np.ndarray, y: np.ndarray, n_forced: int) -> np.ndarray:
    """In wide data, keep the columns most related to y's level or to its spread."""
    if standard.shape[1] <= _MOST_COLUMNS + n_forced:
        return np.arange(standard.shape[1])
    level, spread = standardise(np.column_stack([y, np.abs(y)]))[0].T
    squares = standardise(standard**2)[0]
    relevance = (level @ standard) ** 2 + (level @ squares) ** 2 + (spread @ squares) ** 2
    relevance[:n_forced] = np.inf
    return np.sort(np.argsort(-relevance)[: _MOST_COLUMNS + n_forced])


def clip_residuals(residual: np.ndarray) -> np.ndarray:
    """Residuals clipped at about five robust sd, so that heavy tails cannot steer the fit."""
    sizes = np.abs(residual)
    sizes.partition(k := int(0.9 * len(sizes)))
    limit, largest = 3 * sizes[k], sizes[k:].max()
    return residual.clip(-limit, limit) if 1e-9 * largest < limit < largest else residual


class _Search:
    """Each term is a row of `terms`: the constant, the `features` (p, n), and then their pairs."""

    def __init__(self, features: np.ndarray, y: np.ndarray, n_forced: int, logistic: bool) -> None:
        self.y, self.logistic = y, logistic
        self.p, self.n = features.shape
        self.most_pairs = min(_MOST_PAIRS, self.n // 8)
        # The room for pairs is made once, so that the lines and their Gram matrix stay in place.
        self.size, room = self.p + 1, self.p + 1 + self.most_pairs
        self.terms, self.gram = np.empty((room, self.n)), np.empty((room, room))
        self.terms[0], self.terms[1 : self.size] = 1, features
        lines, self.features = self.terms[: self.size], self.terms[1 : self.size]
        self.gram[: self.size, : self.size] = gram = lines @ lines.T
        self.shrunk, self.ridge = np.zeros(room, dtype=bool), 2.0 * self.p + 1
        self.shrunk[n_forced + 1 : self.size] = True
        self.light = np.full(room, 0.2 if logistic else 1e-3)  # the penalty of any other term
        self.light[0] = 1e-6
        squares = self.features**2
        spread = squares @ squares.T - gram[1:, 1:] ** 2 / self.n
        usable = (spread > 1e-6 * self.n) & np.tri(self.p, dtype=bool).T
        # The square of a two-valued column is a line in that column.
        skew = np.vecdot(squares, self.features)
        usable.flat[:: self.p + 1] &= spread.diagonal() - skew**2 / self.n >= 1e-6 * self.n
        self.inverse_spread = usable / (np.abs(spread) + 1e-9)
        self.rough = self.features.astype(np.float32)  # The scan of pairs needs few digits.

    def _use(self, pairs: np.ndarray, before: np.ndarray) -> None:
        """The terms of the first pairs, as far as those are as `before`, stay in place."""
        same = len(list(takewhile(bool, map(operator.eq, pairs.tolist(), before.tolist()))))
        self.size, (first, second) = self.p + 1 + len(pairs), pairs[same:].T
        old, new = slice(self.size), slice(self.p + 1 + same, self.size)
        np.multiply(self.features[first], self.features[second], out=self.terms[new])
        if not self.logistic:
            crossed = self.terms[new] @ self.terms[old].T
            self.gram[old, new], self.gram[new, old] = crossed.T, crossed

    def _residual(self, eta: np.ndarray) -> np.ndarray:
        return self.y - special.expit(eta) if self.logistic else clip_residuals(self.y - eta)

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = wanted = np.empty((0, 2), dtype=int)
        start = special.logit((self.y.sum() + 0.5) / (self.n + 1)) if self.logistic else 0.0
        eta = np.full(self.n, start)
        residual = self._residual(eta)
        for step in range(_ROUNDS):
            if wanted is not pairs:
                self._use(wanted, pairs)
                pairs = wanted
            last, (beta, eta, strength, noise) = eta, self._solve(eta, residual)
            residual, move = self._residual(eta), eta - last
            wanted = self._revise(pairs, strength[self.p + 1 :], residual)
            if step >= 2 and wanted is pairs and move @ move < 0.01 * noise * self.n:
                break
        return beta, pairs

    def _solve(
        self, eta: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """One step: coefficients, the fit, their squared t statistics, and the noise variance."""
        terms, shrunk = self.terms[: self.size], self.shrunk[: self.size]
        if self.logistic:
            response, weights = working_response(eta, self.y)
            gram, moments = weighted_gram(terms.T, weights), terms @ (weights * response)
        else:
            response = eta + residual
            gram, moments = self.gram[: self.size, : self.size].copy(), terms @ response
        penalty = np.where(shrunk, self.ridge, self.light[: self.size])
        gram.ravel()[:: self.size + 1] += penalty  # It makes any design's Gram matrix invertible.
        root = inverse_factor(gram)
        beta, variance = (root @ moments) @ root, np.vecdot(root.T, root.T)
        eta, learned, noise = beta @ terms, np.maximum(1 - penalty * variance, 1e-12), 1.0
        if not self.logistic:
            errors = response - eta
            noise = max(float(errors @ errors) / max(self.n - learned.sum(), 1.0), 1e-12)
        squares = beta * beta
        strength = squares / (noise * variance * learned)
        # Clear signals leave the ridge; the evidence sets its strength for the rest.
        shrunk &= strength < 2 * math.log(self.p + 1) + 4
        ridge = noise * (learned.dot(shrunk) + 1e-9) / (squares.dot(shrunk) + 1e-18)
        self.ridge = min(max(float(ridge), 1.0), 100.0 * self.n)
        return beta, eta, strength, noise

    def _revise(self, pairs: np.ndarray, strength: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Drop weak pairs and add strong ones; return `pairs` itself if nothing changes."""
        moments = (self.rough * residual.astype(np.float32)) @ self.rough.T
        gains = np.square(moments, dtype=float) * self.inverse_spread
        gains[pairs[:, 0], pairs[:, 1]] = 0
        variance = max(residual.dot(residual) / self.n - (residual.sum() / self.n) ** 2, 1e-12)
        # A pair must beat the best of its rivals by chance. Few pairs join two active columns.
        active = ~self.shrunk[1 : self.p + 1]
        active[pairs] = True
        bar, low_bar = _bar(self.p), _bar(int(np.count_nonzero(active)))
        kept = pairs.compress(strength > 0.8 * low_bar, axis=0)
        (strong,) = (gains.ravel() > low_bar * variance).nonzero()
        first, second = np.divmod(strong, self.p)
        score = gains.take(strong) / np.where(active[first] & active[second], low_bar, bar)
        room = min(_MOST_ADDED, self.most_pairs - len(kept), np.count_nonzero(score > variance))
        if not room:
            return pairs if len(kept) == len(pairs) else kept
        best = (-score).argsort()[:room]
        return np.concatenate([kept, np.array([first[best], second[best]]).T])


def _bar(n_columns: int) -> float:
    """The squared t statistic that the best of so many columns' pairs would reach by chance."""
    return 2 * math.log(n_columns * (n_columns + 1) / 2 + 1) + 2
