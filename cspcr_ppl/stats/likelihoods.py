"""The response of each ready-made family, given its linear predictors.

Each is written twice: as a NumPyro distribution, which defines it and which NUTS and SVI use, and
in NumPy float64, so that a Laplace fit and a test compile nothing.

`eta` is (..., n, predictors). `extra` is the log of the family's one positive parameter. The
response of a finite family is a position in its levels.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from cspcr_ppl.stats.laws import CountLaw, FiniteLaw, Law, NormalLaw
from cspcr_ppl.stats.logistic import softplus

_LARGEST_LOG_MEAN = 25.0


class Likelihood(ABC):
    extra_name: str | None = None
    finite = False
    nominal = False

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def sizes(self, n_levels: int) -> tuple[int, int]:
        """The numbers of linear predictors and of extra parameters."""
        return 1, 1

    @abstractmethod
    def law(self, eta: np.ndarray, extra: np.ndarray, levels: np.ndarray) -> Law: ...

    @abstractmethod
    def score(self, eta: np.ndarray, extra: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The log density's derivatives in eta, then in extra, along the last axis."""

    @abstractmethod
    def distribution(self, eta: Any, extra: Any) -> Any:
        """The NumPyro distribution."""


class NormalLikelihood(Likelihood):
    extra_name = "scale"

    def law(self, eta: np.ndarray, extra: np.ndarray, levels: np.ndarray) -> Law:
        return NormalLaw(eta[..., 0], np.exp(extra[0]))

    def score(self, eta: np.ndarray, extra: np.ndarray, y: np.ndarray) -> np.ndarray:
        scale = np.exp(extra[0])
        residual = (y - eta[..., 0]) / scale
        return np.stack([residual / scale, residual**2 - 1], axis=-1)

    def distribution(self, eta: Any, extra: Any) -> Any:
        import jax.numpy as jnp
        import numpyro.distributions as dist

        return dist.Normal(eta[..., 0], jnp.exp(extra[0]))


class CountLikelihood(Likelihood):
    extra_name = "concentration"

    def law(self, eta: np.ndarray, extra: np.ndarray, levels: np.ndarray) -> CountLaw:
        mean = np.exp(np.clip(eta[..., 0], -100, _LARGEST_LOG_MEAN))
        return CountLaw(mean, np.exp(extra[0]))

    def score(self, eta: np.ndarray, extra: np.ndarray, y: np.ndarray) -> np.ndarray:
        law = self.law(eta, extra, y)
        mean, r = law.mean, law.concentration
        residual = (y - mean) / (r + mean)
        spread = special.digamma(y + r) - special.digamma(r) - np.log1p(mean / r) - residual
        return r * np.stack([residual, spread], axis=-1)

    def distribution(self, eta: Any, extra: Any) -> Any:
        import jax.numpy as jnp
        import numpyro.distributions as dist

        return dist.NegativeBinomial2(jnp.exp(eta[..., 0]), jnp.exp(extra[0]))


class CategoricalLikelihood(Likelihood):
    """Multinomial logit against the first level; logistic regression for two levels."""

    finite = True
    nominal = True

    def sizes(self, n_levels: int) -> tuple[int, int]:
        return n_levels - 1, 0

    def law(self, eta: np.ndarray, extra: np.ndarray, levels: np.ndarray) -> FiniteLaw:
        if eta.shape[-1] == 1:  # NumPy is slow to reduce over so short an axis.
            return FiniteLaw(levels, -softplus(np.concatenate([eta, -eta], axis=-1)))
        logits = np.concatenate([np.zeros((*eta.shape[:-1], 1)), eta], axis=-1)
        return FiniteLaw(levels, logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True))

    def score(self, eta: np.ndarray, extra: np.ndarray, y: np.ndarray) -> np.ndarray:
        levels = np.arange(eta.shape[-1] + 1)
        probs = np.exp(self.law(eta, extra, levels).log_probs)
        return (y[..., None] == levels[1:]) - probs[..., 1:]

    def distribution(self, eta: Any, extra: Any) -> Any:
        import jax.numpy as jnp
        import numpyro.distributions as dist

        return dist.Categorical(logits=jnp.pad(eta, [(0, 0), (1, 0)]))


class OrdinalLikelihood(Likelihood):
    """Proportional odds. Cutpoints are centred, so that reversing the levels mirrors the fit."""

    extra_name = "gaps"
    finite = True

    def sizes(self, n_levels: int) -> tuple[int, int]:
        return 1, n_levels - 2

    @staticmethod
    def _steps(n_gaps: int) -> np.ndarray:
        """The matrix that takes gaps to cutpoints."""
        return np.tri(n_gaps + 1, n_gaps, -1) - 0.5

    def _edges(self, extra: np.ndarray) -> np.ndarray:
        return np.concatenate([[-np.inf], self._steps(len(extra)) @ np.exp(extra), [np.inf]])

    def law(self, eta: np.ndarray, extra: np.ndarray, levels: np.ndarray) -> Law:
        edges = self._edges(extra)
        # expit(b) − expit(a), factored so that nothing cancels.
        width = np.log(-np.expm1(-np.diff(edges)))
        sides = special.log_expit(edges[1:] - eta) + special.log_expit(eta - edges[:-1])
        return FiniteLaw(levels, sides + width)

    def score(self, eta: np.ndarray, extra: np.ndarray, y: np.ndarray) -> np.ndarray:
        edges, y = self._edges(extra), y.astype(int)
        width = 1 / np.expm1(np.diff(edges))[y]
        upper = special.expit(eta[..., 0] - edges[y + 1]) + width
        lower = -special.expit(edges[y] - eta[..., 0]) - width
        moves = np.pad(self._steps(len(extra)) * np.exp(extra), [(1, 1), (0, 0)])
        gaps = upper[..., None] * moves[y + 1] + lower[..., None] * moves[y]
        return np.concatenate([-(upper + lower)[..., None], gaps], axis=-1)

    def distribution(self, eta: Any, extra: Any) -> Any:
        import jax.numpy as jnp
        import numpyro.distributions as dist

        return dist.OrderedLogistic(eta[..., 0], self._steps(len(extra)) @ jnp.exp(extra))
