"""Use a factor that was fitted with another column order, or other category codes."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.schema import Schema
from cspcr_ppl.models.factor import Factor, Support
from cspcr_ppl.models.posterior import Parameters
from cspcr_ppl.stats.laws import Bounds, FiniteLaw, Law


class Recoded(Factor):
    """`inner`, which takes and gives codes of the schema `own`, made to work in those of `common`.

    A category that `own` lacks has no density as a value. As a parent it reads as the first
    category; such rows get no weight.
    """

    inner: Factor

    def __init__(self, inner: Factor, own: Schema, common: Schema) -> None:
        self.inner, self.own, self.common = inner, own, common
        self.role, self.posterior, self.params = inner.role, inner.posterior, inner.params
        self.nominal, self.key = inner.nominal, (inner.key, own)
        self.order = [own[self.role].names.index(name) for name in common[self.role].names]
        # The ends of category codes mean nothing in another coding.
        nan_if_coded = np.array([np.nan if c.levels else 0.0 for c in common[self.role].columns])
        low = inner.support.low[self.order] + nan_if_coded
        high = inner.support.high[self.order] + nan_if_coded
        self.support = Support(inner.support.discrete[self.order], low, high)

    @property
    def rounding_note(self) -> str:
        return self.inner.rounding_note

    @property
    def is_integer(self) -> bool:
        return self.inner.is_integer

    def inward(self, role: str, codes: np.ndarray) -> np.ndarray:
        return self.common[role].translate(codes, self.own[role])

    def _parents(self, z: np.ndarray, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        if self.role != "z":
            z = self.own.z.design(np.nan_to_num(self.inward("z", self.common.z.codes(z))))
        return z, None if x is None else np.nan_to_num(self.inward("x", x))

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        return _RecodedLaw(self, self.inner.given(*self._parents(z, x)))

    def limits(self, z: np.ndarray, x: np.ndarray | None) -> np.ndarray | None:
        limits = self.inner.limits(*self._parents(z, x))
        return None if limits is None else limits[..., self.order, :]

    def gradient(
        self, value: np.ndarray, z: np.ndarray, x: np.ndarray | None, cotangent: np.ndarray
    ) -> np.ndarray:
        value = np.nan_to_num(self.inward(self.role, value))
        return self.inner.gradient(value, *self._parents(z, x), cotangent)

    def constrain(self, coordinates: np.ndarray) -> list[Parameters]:
        return self.inner.constrain(coordinates)

    def at(self, params: Parameters) -> Factor:
        return Recoded(self.inner.at(params), self.own, self.common)


@dataclass(frozen=True)
class _RecodedLaw(Law):
    factor: Recoded
    inner: Law

    def _outward(self, codes: np.ndarray) -> np.ndarray:
        role = self.factor.role
        return self.factor.own[role].translate(codes, self.factor.common[role])

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        own = self.factor.inward(self.factor.role, value)
        return np.where(np.isnan(own).any(-1), -np.inf, self.inner.log_prob(np.nan_to_num(own)))

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        return self._outward(self.inner.draw(rng, size, balanced))

    def cdf_bounds(self, value: np.ndarray) -> Bounds | None:
        if (table := self.finite()) is not None:
            return table.cdf_bounds(value)
        ends = self.inner.cdf_bounds(np.nan_to_num(self.factor.inward(self.factor.role, value)))
        return ends and (ends[0][..., self.factor.order], ends[1][..., self.factor.order])

    def finite(self) -> FiniteLaw | None:
        table = self.inner.finite()
        if table is None:
            return None
        values = self._outward(table.values[:, None])[:, 0]
        order = np.argsort(values)
        return FiniteLaw(values[order], table.log_probs[..., order])
