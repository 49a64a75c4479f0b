"""A factor made of regressions: each column on z, on x, and on the columns before it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.learners.terms import Term, evaluate, to_table
from cspcr_ppl.models.factor import Factor, Support
from cspcr_ppl.models.posterior import Parameters, Posterior
from cspcr_ppl.stats.laws import Bounds, Law
from cspcr_ppl.stats.likelihoods import CountLikelihood, Likelihood
from cspcr_ppl.stats.regression import split


@dataclass(frozen=True)
class Regression:
    """One column's regression. Its parameters are in the data's own units."""

    likelihood: Likelihood
    prefix: str
    parents: Block  # other than Z: X, then the earlier columns
    z_width: int
    n_levels: int
    terms: tuple[Term, ...] = field(default=(), compare=False)  # of z and the parents

    @cached_property
    def width(self) -> int:
        return 1 + self.z_width + len(self.parents.design_names) + len(self.terms)

    @cached_property
    def _term_table(self) -> np.ndarray:
        return to_table(self.terms)

    @property
    def size(self) -> int:
        k, n_extra = self.likelihood.sizes(self.n_levels)
        return self.width * k + n_extra

    def named(self, flat: Any, levels: Any, exp: Any = np.exp) -> Parameters:
        """Raw coordinates as named parameters."""
        k, n_extra = self.likelihood.sizes(self.n_levels)
        coefficients, extra = split(flat, self.width, k)
        coefficients = coefficients[:, 0] if k == 1 else coefficients
        params = {"intercept": coefficients[0], "slopes": coefficients[1:]}
        if n_extra and self.likelihood.extra_name:
            params[self.likelihood.extra_name] = exp(extra if self.likelihood.finite else extra[0])
        if self.likelihood.finite:
            params["levels"] = levels
        if self.terms:
            params["terms"] = self._term_table
        return {self.prefix + name: value for name, value in params.items()}

    def arguments(
        self, params: Parameters, z: np.ndarray, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The likelihood's eta, extra and levels."""
        intercept = np.ravel(params[self.prefix + "intercept"])
        slopes = params[self.prefix + "slopes"].reshape(self.width - 1, len(intercept))
        eta = intercept + z @ slopes[: self.z_width]
        if others.shape[-1]:
            eta = eta + np.einsum("...q,qk->...k", others, slopes[self.z_width :])
        extra = np.log(np.ravel(params.get(f"{self.prefix}{self.likelihood.extra_name}", ())))
        return eta, extra, np.asarray(params.get(self.prefix + "levels", ()), dtype=float)

    def others(self, z: np.ndarray, x: np.ndarray | None, earlier: np.ndarray) -> np.ndarray:
        """The regressors other than z: the other parents, then the terms."""
        parents = self._parents(x, earlier)
        if not self.terms:
            return parents
        return np.concatenate([parents, evaluate(self.terms, z, parents)], axis=-1)

    def _parents(self, x: np.ndarray | None, earlier: np.ndarray) -> np.ndarray:
        if x is None:
            return self.parents.design(earlier)
        shape = np.broadcast_shapes(x.shape[:-1], earlier.shape[:-1])
        parts = [np.broadcast_to(part, shape + part.shape[-1:]) for part in (x, earlier)]
        return self.parents.design(np.concatenate(parts, axis=-1))


def lay_out(
    role: str, schema: Schema, index: int, likelihood: Likelihood, n_levels: int
) -> Regression:
    block = schema[role]
    parents = (schema.x.columns if role == "v" else ()) + block.columns[:index]
    prefix = column_prefix(block, index)
    return Regression(likelihood, prefix, Block(parents), len(schema.z.design_names), n_levels)


def column_prefix(block: Block, index: int) -> str:
    """What the names of a column's parameters start with. No two columns share it."""
    if len(block) == 1:
        return ""
    names = [name.replace("/", "|") for name in block.names]  # ArviZ reads a slash as a path.
    if len(set(names)) < len(names):
        return f"{index}_{names[index]}_"
    return f"{names[index]}_"


class RegressionFactor(Factor):
    def __init__(self, role: str, regressions: list[Regression], posterior: Posterior) -> None:
        self.role, self.regressions, self.posterior = role, regressions, posterior
        self.params = posterior.point
        self.key = tuple(regressions), posterior.identity
        first = regressions[0]
        self.nominal = len(regressions) == 1 and first.likelihood.nominal and first.n_levels > 2
        discrete, low, high = np.array([self._support(part) for part in regressions]).T
        self.support = Support(discrete.astype(bool), low, high)

    def _support(self, part: Regression) -> tuple[float, float, float]:
        if part.likelihood.finite:
            levels = self.params[part.prefix + "levels"]
            return True, levels[0], levels[-1]
        if isinstance(part.likelihood, CountLikelihood):
            return True, 0, np.inf
        return False, -np.inf, np.inf

    @property
    def is_integer(self) -> bool:
        levels = [self.params.get(part.prefix + "levels", 0) for part in self.regressions]
        return super().is_integer and not np.mod(np.hstack(levels), 1).any()

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        chain = _Chain(self, z, x)
        return chain if len(self.regressions) > 1 else chain.column(0, np.empty((len(z), 0)))

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        pieces, n = [], len(z)
        weights = cotangent.reshape(len(cotangent), -1, n)
        for index, part in enumerate(self.regressions):
            others, y = part.others(z, x, value[..., :index]), value[..., index]
            eta, extra, levels = part.arguments(self.params, z, others)
            if part.likelihood.finite:
                y = np.minimum(np.searchsorted(levels, y), len(levels) - 1)
            score, k = part.likelihood.score(eta, extra, y), eta.shape[-1]
            score = score.reshape(-1, n, score.shape[-1])
            by_row = np.einsum("lbn,bnk->lnk", weights, score)
            others = np.broadcast_to(others, cotangent.shape[1:] + others.shape[-1:])
            products = others.reshape(*score.shape[:2], -1, 1) * score[:, :, None, :k]
            pieces += [
                by_row[..., :k].sum(axis=1),
                (z.T @ by_row[..., :k]).reshape(len(weights), -1),
                weights.reshape(len(weights), -1) @ products.reshape(weights[0].size, -1),
                by_row[..., k:].sum(axis=1),
            ]
        return np.hstack(pieces)

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        levels = [self.params.get(part.prefix + "levels") for part in self.regressions]
        return [name_all(self.regressions, row, levels) for row in coordinates]


def name_all(regressions: list[Regression], flat: np.ndarray, levels: list[Any]) -> Parameters:
    pieces = np.split(flat, np.cumsum([part.size for part in regressions])[:-1])
    parts = zip(regressions, pieces, levels, strict=True)
    return {k: v for part, piece, own in parts for k, v in part.named(piece, own).items()}


def fixed_names(regressions: Sequence[Regression]) -> frozenset[str]:
    """The names under which regressions keep their levels and terms, which are not estimated."""
    return frozenset(part.prefix + name for part in regressions for name in ("levels", "terms"))


@dataclass(frozen=True)
class _Chain(Law):
    factor: RegressionFactor
    z: np.ndarray
    x: np.ndarray | None

    def column(self, index: int, earlier: np.ndarray) -> Law:
        part = self.factor.regressions[index]
        others = part.others(self.z, self.x, earlier)
        return part.likelihood.law(*part.arguments(self.factor.params, self.z, others))

    def _columns(self, value: np.ndarray) -> Iterator[tuple[Law, np.ndarray]]:
        for index in range(value.shape[-1]):
            yield self.column(index, value[..., :index]), value[..., [index]]

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        return np.sum([law.log_prob(own) for law, own in self._columns(value)], axis=0)

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        values = self.column(0, np.empty((len(self.z), 0))).draw(rng, size, balanced)
        for index in range(1, len(self.factor.regressions)):
            values = np.concatenate(
                [values, self.column(index, values).draw(rng, size, balanced)], -1
            )
        return values

    def cdf_bounds(self, value: np.ndarray) -> Bounds:
        ends: Any = [law.cdf_bounds(own) for law, own in self._columns(value)]
        low, high = np.concatenate(ends, axis=-1)
        return low, high
