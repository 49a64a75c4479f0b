"""The interface that every kind of factor offers once its columns and parameters are known."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.posterior import Parameters, Posterior
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.laws import Law, Pending

TITLES = {"z": "Z", "x": "X|Z", "v": "V|X,Z"}
JOINT_TITLE = "X,V|Z"  # for two factors with one posterior


@dataclass(frozen=True)
class Support:
    """For each column: whether it is discrete, and its ends (NaN where they vary or are hidden)."""

    discrete: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def allows(self, values: np.ndarray) -> np.ndarray:
        """For values (..., columns), whether nothing that is known of the support excludes them."""
        excluded = (values < self.low) | (values > self.high) | (self.discrete & (values % 1 != 0))
        return ~excluded.any(axis=-1)


class Factor(ABC):
    """The law of one role given its parents.

    Parents are z (n, p) and, for V, x (..., n, k). For Z itself, z is (n, 0) and gives only n.
    """

    role: str
    posterior: Posterior | None
    params: Parameters
    support: Support
    key: Hashable  # equal only for factors that are the same law
    nominal: bool = False
    centred: Sequence[str] = ()  # the parameters whose priors read other parameters
    inner: "Factor | None" = None  # the factor that this one adapts

    @abstractmethod
    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law: ...

    def start_log_prob(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> Pending:
        """Begin `given(z, x).log_prob(value)`. Any error waits until the result is asked for."""
        return lambda: self.given(z, x).log_prob(value)

    def audit(self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None) -> None:
        """Refuse a density that these rows show not to be exact. The library's own always are."""
        return

    @property
    def core(self) -> "Factor":
        """The factor under any adaptations."""
        return self.inner.core if self.inner else self

    def limits(self, z: np.ndarray, x: np.ndarray | None) -> np.ndarray | None:
        """Those of detection (..., n, columns, 2), if any column has one."""
        return None

    def derived(self, draws: Parameters, rows: Data | None) -> Parameters:
        """The deterministic sites at (chain, draw, ...) draws, as far as `rows` allow."""
        return {}

    def predicted_draws(self) -> np.ndarray | None:
        """What the posterior's draws predict (chain, draw, k), if that is not plain from them."""
        return None

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        """∇ Σ cotangent[k] · log p at the Gaussian posterior's mean: (K, coordinates)."""
        raise NotImplementedError

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        """Rows of the Gaussian posterior's coordinates, as parameters."""
        raise NotImplementedError

    def at(self, params: Parameters) -> "Factor":
        """The same factor at other parameter values."""
        other = copy.copy(self)
        other.params, other.key = params, object()
        return other

    @property
    def rounding_note(self) -> str:
        """A sentence for errors, if a zero density inside the support may be due to float32."""
        return ""

    @property
    def uncertain(self) -> bool:
        return self.posterior is not None and self.posterior.uncertain

    @property
    def is_integer(self) -> bool:
        """Whether its values reach a later model as integers, which can serve as an index."""
        return bool(self.support.discrete.all())

    def parameter_draws(self, count: int, rng: np.random.Generator) -> list[Parameters]:
        """Up to `count` posterior draws; a Gaussian's come in mirrored halves."""
        assert self.posterior is not None
        gaussian = self.posterior.gaussian
        if gaussian is None:
            return self.posterior.thinned(count)
        steps = rng.standard_normal((count // 2, gaussian.root.shape[1])) @ gaussian.root.T
        return self.constrain(gaussian.mean + np.concatenate([steps, -steps]))

    def effects(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        """E (K, R) such that E Eᵀ is the posterior mean square error of Σ cotangent[k] · log p.

        It is taken about θ̂, not about the posterior mean, so it also covers a θ̂ that is a draw.
        """
        assert self.posterior is not None
        if self.posterior.gaussian is not None:
            effects = self.gradient(value, z, x, cotangent) @ self.posterior.gaussian.root
        else:
            rows = cotangent.reshape(len(cotangent), -1)
            used = rows.any(axis=0)
            rows = rows[:, used]

            def density(params: Parameters) -> np.ndarray:
                return self.at(params).given(z, x).log_prob(value).ravel()[used]

            base, draws = density(self.params), self.posterior.thinned()
            with np.errstate(invalid="ignore"):
                effects = np.column_stack([rows @ (density(draw) - base) for draw in draws])
            effects /= np.sqrt(len(draws))
        if not np.isfinite(effects).all():
            raise ModelError(
                f"The log density of {TITLES[self.role]} is not finite over its posterior, so its "
                "uncertainty cannot be carried into the p-value. Use a model whose support does "
                "not depend on its parameters."
            )
        return effects
