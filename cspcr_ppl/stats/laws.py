"""Laws: a factor's distribution for given rows, in NumPy float64.

A law has a batch shape that ends in the n rows. Values are (..., n, columns).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

Bounds = tuple[np.ndarray, np.ndarray]
Pending = Callable[[], np.ndarray]  # waits for work that JAX has begun


class Law(ABC):
    @abstractmethod
    def log_prob(self, value: np.ndarray) -> np.ndarray:
        """The log density (..., n); −inf outside the support."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        """Draws (..., size, n, columns) from a batch that broadcasts against (size, n).

        Leading batch axes share their noise. `balanced` draws each have the right law but need
        not be independent: they are spread evenly, which makes their average less noisy.
        """

    @abstractmethod
    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        """P(< value) and P(≤ value) for each column given those before it, where known."""

    def finite(self) -> "FiniteLaw | None":
        """This law as a table, if it is one column with few values."""
        return None

    def centre(self) -> np.ndarray | None:
        """A typical value (..., n) of one column, where there is a formula for it."""
        table = self.finite()
        return None if table is None else table.probs @ table.values


def _uniforms(rng: np.random.Generator, size: int, n: int, balanced: bool) -> np.ndarray:
    if not balanced or size % 2:
        return rng.random((size, n))
    lower = _lower_strata(rng, size, n)
    return rng.permuted(np.concatenate([lower, 1 - lower]), axis=0)


def _lower_strata(rng: np.random.Generator, size: int, n: int) -> np.ndarray:
    return (np.arange(1, size // 2 + 1)[:, None] - rng.random((size // 2, n))) / size


@dataclass(frozen=True)
class NormalLaw(Law):
    loc: np.ndarray
    scale: np.ndarray

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            square = ((value[..., 0] - self.loc) / self.scale) ** 2
        return -0.5 * (square + math.log(2 * math.pi)) - np.log(self.scale)

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        n = self.loc.shape[-1]
        if balanced and size % 2 == 0:  # By symmetry, half of the quantiles give them all.
            lower = special.ndtri(_lower_strata(rng, size, n))
            noise = rng.permuted(np.concatenate([lower, -lower]), axis=0)
        elif balanced:
            noise = special.ndtri(rng.random((size, n)))
        else:
            noise = rng.standard_normal((size, n))
        if self.loc.ndim > 2:
            return (self.loc + self.scale * noise)[..., None]
        noise *= self.scale  # in place, as counterfeits are most of a published test's work
        noise += self.loc
        return noise[..., None]

    def cdf_bounds(self, value: np.ndarray) -> Bounds:
        cdf = special.ndtr((value[..., 0] - self.loc) / self.scale)[..., None]
        return cdf, cdf

    def centre(self) -> np.ndarray:
        return self.loc


@dataclass(frozen=True)
class FiniteLaw(Law):
    """`log_probs` (..., n, C) over increasing `values` (C,)."""

    values: np.ndarray
    log_probs: np.ndarray

    @cached_property
    def probs(self) -> np.ndarray:
        probs = np.exp(self.log_probs)
        return probs / (probs @ np.ones(len(self.values)))[..., None]

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        # Products and einsum are much faster than NumPy's reductions over a short last axis.
        matches = value == self.values
        matched = np.einsum("...c->...", np.where(matches, self.log_probs, 0.0))
        return np.where(np.einsum("...c->...", matches), matched, -np.inf)

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        uniforms = _uniforms(rng, size, self.probs.shape[-2], balanced)
        edges = np.cumsum(self.probs, axis=-1)
        edges /= edges[..., -1:]
        index = np.zeros(np.broadcast_shapes(uniforms.shape, edges.shape[:-1]), dtype=np.intp)
        for k in range(len(self.values) - 1):
            index += uniforms >= edges[..., k]
        return self.values[index][..., None]

    def cdf_bounds(self, value: np.ndarray) -> Bounds:
        below = ((self.values < value) * self.probs).sum(axis=-1, keepdims=True)
        return below, below + ((self.values == value) * self.probs).sum(axis=-1, keepdims=True)

    def finite(self) -> "FiniteLaw":
        return self


@dataclass(frozen=True)
class CountLaw(Law):
    """Negative binomial, with variance mean + mean² / concentration."""

    mean: np.ndarray
    concentration: float

    def centre(self) -> np.ndarray:
        return self.mean

    @cached_property
    def _success(self) -> np.ndarray:
        return self.concentration / (self.concentration + self.mean)

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        value, r = value[..., 0], self.concentration
        inside = (value >= 0) & (value == np.floor(value))
        k = np.where(inside, value, 0)
        density = -np.log(k + r) - special.betaln(k + 1, r)
        density = density - r * np.log1p(self.mean / r) - k * np.log1p(r / self.mean)
        return np.where(inside, density, -np.inf)

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        n = self.mean.shape[-1]
        if not balanced and self.mean.ndim <= 2:
            draws = rng.negative_binomial(self.concentration, self._success, (size, n))
            return draws[..., None].astype(float)
        from scipy.stats import nbinom

        uniforms = _uniforms(rng, size, n, balanced)
        return np.maximum(nbinom.ppf(uniforms, self.concentration, self._success), 0)[..., None]

    def cdf_bounds(self, value: np.ndarray) -> Bounds:
        top = special.betainc(self.concentration, np.floor(value[..., 0]) + 1, self._success)
        return np.maximum(top - np.exp(self.log_prob(value)), 0)[..., None], top[..., None]
