"""One column's regression in standard units: its design, its priors and its posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import combine, row_chunks, side_by_side, standardise
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.likelihoods import Likelihood, NormalLikelihood
from cspcr_ppl.stats.logistic import chance_of, curvature_of, gradient_of, losses
from cspcr_ppl.stats.newton import Approximation, Objective, inverse_factor, laplace
from cspcr_ppl.stats.projection import Projection

# Every prior is Student-t: it shrinks small coefficients and leaves large ones almost alone.
DF = 3.0
_STEP = 1e-5
_CHUNK_CELLS = 50_000
_LARGEST_EXTRA = 14.0  # a step far out on a flat likelihood would land where rounding rules


@dataclass(frozen=True)
class Problem:
    """θ is the coefficients (design columns × predictors) in C order, then the extras.

    `to_raw` and `offset` take θ to the same layout in the data's own units, over
    [1, z, other parents].
    """

    name: str
    likelihood: Likelihood
    design: np.ndarray
    y: np.ndarray
    n_levels: int
    scales: np.ndarray
    to_raw: np.ndarray
    offset: np.ndarray

    @classmethod
    def build(
        cls,
        name: str,
        likelihood: Likelihood,
        y: np.ndarray,
        n_levels: int,
        z: np.ndarray,
        others: np.ndarray,
    ) -> "Problem":
        """`others` are X and the earlier columns of V. They carry the effect under test."""
        k, n_extra = likelihood.sizes(n_levels)
        p, q = z.shape[1], others.shape[1]
        limits.check_limit(
            f"The number of parameters for column {name!r}",
            (1 + p + 2 * q) * k + n_extra,
            limits.MAX_PARAMETERS,
            "Use fewer columns of Z, or merge categories.",
        )
        features, centre, inverse_sd = standardise(side_by_side(z, others))
        # Shrinking Z's coefficients would push their confounding into X's. An unshrunk column
        # for the part of X that Z predicts takes it up instead.
        zs = features[:, :p]
        predicted = np.zeros((p, q))
        if p and q:
            predicted = Projection(zs, ridge=p).slopes(features[:, p:])
        design = side_by_side(np.ones((len(y), 1)), features, combine(zs, predicted))
        basis = np.eye(1 + p + q, design.shape[1])
        basis[1 : 1 + p, 1 + p + q :] = predicted
        basis[1:] *= inverse_sd[:, None]
        basis[0] -= centre @ basis[1:]

        offset, unit = np.zeros((1 + p + q) * k + n_extra), 1.0
        narrow, wide = 1.5, 5.0  # on the logit or log scale
        if isinstance(likelihood, NormalLikelihood):
            narrow, wide, unit = 0.5, 50.0, float(y.std())
            offset[0], offset[-1] = y.mean(), np.log(unit)
            y = (y - y.mean()) / unit
        to_raw = np.zeros((len(offset), design.shape[1] * k + n_extra))
        for j in range(k):
            to_raw[j : len(basis) * k : k, j : design.shape[1] * k : k] = unit * basis
        to_raw[len(basis) * k :, design.shape[1] * k :] = np.eye(n_extra)
        # Z's columns share one prior budget, however many there are.
        columns = [wide] + [narrow / np.sqrt(max(p, 1))] * p + [wide] * (2 * q)
        scales = np.concatenate([np.repeat(columns, k), np.full(n_extra, 2.5)])
        return cls(name, likelihood, design, y, n_levels, scales, to_raw, offset)

    def raw(self, theta: Any) -> Any:
        return self.offset + theta @ self.to_raw.T

    @cached_property
    def objective(self) -> Objective:
        is_simple = self.n_levels == 2 or isinstance(self.likelihood, NormalLikelihood)
        return Objective(self._value, self._derivatives, values=self._values if is_simple else None)

    def _split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return split(theta, self.design.shape[1], self.likelihood.sizes(self.n_levels)[0])

    def _value(self, theta: np.ndarray) -> float:
        coefficients, extra = self._split(theta)
        if np.abs(extra).max(initial=0) > _LARGEST_EXTRA:
            return np.inf
        if self.objective.values:
            return float(self._values(theta[None])[0])
        law = self.likelihood.law(self.design @ coefficients, extra, np.arange(self.n_levels))
        return float(self._prior(theta) - law.log_prob(self.y[:, None]).sum())

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        """Of a logistic or a linear regression, at each of the points."""
        values, width = self._prior(thetas), self.design.shape[1]
        for rows in row_chunks(len(self.y), _CHUNK_CELLS // len(thetas)):
            eta, y = thetas[:, :width] @ self.design[rows].T, self.y[rows]
            if self.n_levels == 2:
                values += losses(eta, y).sum(axis=1)
            else:
                eta -= y
                values += (
                    np.vecdot(eta, eta) / 2 / np.exp(2 * thetas[:, -1]) + len(y) * thetas[:, -1]
                )
        return np.where((np.abs(thetas[:, width:]) > _LARGEST_EXTRA).any(axis=1), np.inf, values)

    def _prior(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray((DF + 1) / 2 * np.log1p((theta / self.scales) ** 2 / DF).sum(axis=-1))

    def _prior_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient over θ, and the curvature with its negative tail cut off."""
        spread = DF * self.scales**2 + theta**2
        return (DF + 1) / spread, (DF + 1) * np.maximum(
            spread - 2 * theta**2, 1e-3 * spread
        ) / spread**2

    def _derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull, curvature = self._prior_derivatives(theta)
        gradient, hessian = pull * theta, np.diag(curvature)
        if self.n_levels == 2:  # every finite family is then a logistic regression
            chance = chance_of(self.design @ theta)
            gradient += gradient_of(self.design, self.y, chance)
            return gradient, hessian + curvature_of(self.design, chance)
        coefficients, extra = self._split(theta)
        size, k = coefficients.size, coefficients.shape[1]
        places = [slice(j, size, k) for j in range(k)]
        places += [slice(j, j + 1) for j in range(size, len(theta))]
        for rows in row_chunks(len(self.y)):
            design, y = self.design[rows], self.y[rows]
            eta = design @ coefficients
            designs = [design] * k + [design[:, :1]] * len(extra)
            score = self.likelihood.score(eta, extra, y)
            for j, step in enumerate(_STEP * np.eye(len(places))):
                gradient[places[j]] -= designs[j].T @ score[:, j]
                bend = self.likelihood.score(eta - step[:k], extra - step[k:], y)
                bend -= self.likelihood.score(eta + step[:k], extra + step[k:], y)
                for i in range(j + 1):
                    block = (designs[i].T * bend[:, i]) @ designs[j] / (2 * _STEP)
                    hessian[places[i], places[j]] += block
                    hessian[places[j], places[i]] += block.T if i < j else 0
        return gradient, hessian

    def laplace(self) -> Approximation:
        if isinstance(self.likelihood, NormalLikelihood):
            return self._linear_laplace()
        start = np.zeros(len(self.scales))
        if not self.likelihood.finite:
            start[0] = np.log(self.y.mean() + 1 / len(self.y))
        return laplace(self.objective, [start], f"column {self.name!r}")

    def _linear_laplace(self) -> Approximation:
        """The coefficients' mode at the scale's marginal mode.

        The joint mode has too small a scale, and a scale of zero with more columns than rows.
        """
        gram, moment, n = self.design.T @ self.design, self.design.T @ self.y, len(self.y)
        theta, variance, change = np.zeros(len(self.scales)), 1.0, 0.0
        factored = np.full(len(gram), np.inf)
        for _ in range(500):
            beta, ridge = theta[:-1], variance * self._prior_derivatives(theta)[0][:-1]
            # Factorising is most of the work, and an old factor serves while the ridge is near it.
            if np.abs(ridge / factored - 1).max() > min(0.4, 1000 * change):
                factored, root = ridge, inverse_factor(gram + np.diag(ridge))
                unlearned = np.einsum("ij,ij->j", root, root) @ ridge
            beta = beta + root.T @ (root @ (moment - gram @ beta - ridge * beta))
            free, residuals = n - len(beta) + unlearned, self.y - self.design @ beta
            variance = float(residuals @ residuals / free)
            if not variance > 1e-9:
                raise InputError(
                    f"Column {self.name!r} is an exact linear function of the {len(beta) - 1} "
                    f"regressors in its model, on these {n} rows, so it has no density. Remove the "
                    "column that duplicates it, or use more rows than columns."
                )
            theta, last = np.append(beta, np.log(variance) / 2), theta
            if (change := np.abs(theta - last).max()) < 1e-8:
                break
        precision = np.diag(self._prior_derivatives(theta)[1])
        precision[:-1, :-1] += gram / variance
        precision[-1, -1] = 2 * free
        return Approximation(theta, inverse_factor(precision).T)


def split(theta: Any, width: int, k: int) -> tuple[Any, Any]:
    return theta[: width * k].reshape(width, k), theta[width * k :]
