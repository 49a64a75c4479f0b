"""The default outcome learner: ridge on every column, plus the squares and products that matter.

It alternates a penalised least-squares (or logistic Newton) step with a scan of all pairs of
columns against the residuals. One matrix product scores every pair, so the scan is cheap.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import standardise, weighted_gram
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
        used, places = np.unique(self.pairs, return_inverse=True)
        matrix, scale = np.zeros((len(used), len(used))), self.inverse_sd[used]
        matrix[*places.reshape(-1, 2).T] = self.curvatures
        return self.slopes * self.inverse_sd, used, matrix * scale * scale[:, None]

    def predict(self, z: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The mean (draws, n) for z (n, p) and t (draws, n, q); z's part is computed once."""
        (slopes, used, matrix), q = self._form, t.shape[-1]
        z, t = z - self.centre[q:], t - self.centre[:q]
        k = int(used.searchsorted(q))  # t's columns come first, and the matrix is upper triangular
        paired = z[:, used[k:] - q]
        by_z = paired @ matrix[:, k:].T
        own = self.intercept + z @ slopes[q:] + np.einsum("nj,nj->n", paired, by_z[:, k:])
        total = own + (t.reshape(t.shape[0] * len(z), q) @ slopes[:q]).reshape(t.shape[:2])
        for i in range(k):
            slope = by_z[:, i]
            for j in np.flatnonzero(matrix[i, :k]):
                slope = slope + matrix[i, j] * t[..., used[j]]
            total += slope * t[..., used[i]]
        return special.expit(total) if self.logistic else total


def fit_quadratic(z: np.ndarray, t: np.ndarray, y: np.ndarray, logistic: bool) -> QuadraticFit:
    """Fit y on z (n, p) and t (n, q). The columns of t, X and V, are not shrunk."""
    standard, centre, inverse_sd = standardise(np.hstack([t, z]))
    shift, unit = (0.0, 1.0) if logistic else (float(np.median(y)), float(y.std()) or 1.0)
    y = (y - shift) / unit
    kept = _screen(standard, y, t.shape[1])
    beta, pairs = _Search(standard[:, kept], y, t.shape[1], logistic).run()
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
    limit = 3 * np.partition(sizes, k := int(0.9 * len(sizes)))[k]
    return np.clip(residual, -limit, limit) if limit > 1e-9 * sizes.max() else residual


class _Search:
    def __init__(self, features: np.ndarray, y: np.ndarray, n_forced: int, logistic: bool) -> None:
        self.features, self.y, self.logistic = features, y, logistic
        self.n, self.p = features.shape
        self.linear = np.column_stack([np.ones(self.n), features])
        self.shrunk = np.arange(self.p + 1) > n_forced
        self.ridge = 2.0 * self.p + 1
        self.light = 0.2 if logistic else 1e-3
        squares = features**2
        gram = self.linear.T @ self.linear
        spread = squares.T @ squares - gram[1:, 1:] ** 2 / self.n
        self.inverse_spread = np.triu(np.where(spread > 1e-6 * self.n, 1 / (spread + 1e-9), 0))
        # The square of a two-valued column is a line in that column.
        skew = np.einsum("ij,ij->j", squares, features)
        flat = np.flatnonzero(np.diag(spread) - skew**2 / self.n < 1e-6 * self.n)
        self.inverse_spread[flat, flat] = 0
        self.rough = features.astype(np.float32)  # The scan of pairs needs few digits.
        self.design, self.gram = self.linear, None if logistic else gram

    def _use(self, pairs: np.ndarray) -> None:
        """Put their products in the design. The lines' own part of the Gram matrix is kept."""
        products = self.features[:, pairs[:, 0]] * self.features[:, pairs[:, 1]]
        self.design = np.hstack([self.linear, products])
        if self.gram is not None:
            lines, crossed, gram = slice(self.p + 1), products.T @ self.design, self.gram
            self.gram = np.vstack([np.hstack([gram[lines, lines], crossed[:, lines].T]), crossed])

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = wanted = np.empty((0, 2), dtype=int)
        start = special.logit((self.y.sum() + 0.5) / (self.n + 1)) if self.logistic else 0.0
        eta = np.full(self.n, start)
        for step in range(_ROUNDS):
            if wanted is not pairs:
                pairs = wanted
                self._use(pairs)
            beta, strength, noise = self._solve(eta)
            eta, last = self.design @ beta, eta
            residual = (
                self.y - special.expit(eta) if self.logistic else clip_residuals(self.y - eta)
            )
            wanted = self._revise(pairs, strength[self.p + 1 :], residual)
            settled = np.mean((eta - last) ** 2) < 0.01 * noise
            if step >= 2 and settled and wanted is pairs:
                break
        return beta, pairs

    def _solve(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """One step: coefficients, their squared t statistics, and the noise variance."""
        design = self.design
        if self.gram is None:
            response, weights = working_response(eta, self.y)
            gram, moments = weighted_gram(design, weights), (weights * response) @ design
        else:
            response = eta + clip_residuals(self.y - eta)
            gram, moments = self.gram.copy(), response @ design
        penalty = np.full(design.shape[1], self.light)
        penalty[0] = 1e-6
        penalty[: self.p + 1][self.shrunk] = self.ridge
        gram.flat[:: len(gram) + 1] += penalty  # It makes any design's Gram matrix invertible.
        root = inverse_factor(gram)
        beta, variance = (root @ moments) @ root, np.einsum("ij,ij->j", root, root)
        learned = np.maximum(1 - penalty * variance, 1e-12)
        noise = 1.0
        if not self.logistic:
            free = max(self.n - learned.sum(), 1.0)
            noise = max(float(np.sum((response - design @ beta) ** 2)) / free, 1e-12)
        strength = beta**2 / (noise * variance * learned)
        # Clear signals leave the ridge; the evidence sets its strength for the rest.
        self.shrunk &= strength[: self.p + 1] < 2 * np.log(self.p + 1) + 4
        rest = np.flatnonzero(self.shrunk)
        ridge = noise * (learned[rest].sum() + 1e-9) / (beta[rest] @ beta[rest] + 1e-18)
        self.ridge = float(np.clip(ridge, 1.0, 100.0 * self.n))
        return beta, strength, noise

    def _revise(self, pairs: np.ndarray, strength: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Drop weak pairs and add strong ones; return `pairs` itself if nothing changes."""
        moments = (self.rough * residual.astype(np.float32)[:, None]).T @ self.rough
        score = moments.astype(float) ** 2 * self.inverse_spread / max(residual.var(), 1e-12)
        # A pair must beat the best of its rivals by chance. Few pairs join two active columns.
        active = ~self.shrunk[1:]
        active[pairs.ravel()] = True
        bar = 2 * np.log(self.p * (self.p + 1) / 2 + 1) + 2
        low_bar = 2 * np.log(active.sum() * (active.sum() + 1) / 2 + 1) + 2
        score /= np.where(np.outer(active, active), low_bar, bar)
        score[pairs[:, 0], pairs[:, 1]] = 0
        kept = pairs[strength > 0.8 * low_bar]
        room = min(_MOST_ADDED, min(_MOST_PAIRS, self.n // 8) - len(kept))
        places = np.flatnonzero(score > 1)
        strong = np.column_stack(np.divmod(places[np.argsort(-score.flat[places])[:room]], self.p))
        return pairs if len(kept) == len(pairs) and not len(strong) else np.vstack([kept, strong])
