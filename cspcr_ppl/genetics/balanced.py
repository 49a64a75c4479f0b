"""The balanced part of the two sums, from sums of squares and products alone.

Y is regressed in the source on a variant X and on *carriers*: the terms of V, and any other
variants that have effects of their own. X's effect in the target is the slope there of that fit
on X. So each carrier's effect reaches X through the target's linkage, and not the source's.

The variances are plain ones. They rank variants, and serve for results that could not matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

MIN_UNEXPLAINED = 0.5  # A SNP must vary by about one allele in one person, given the rest.
# Where the source cannot tell two columns apart, this leaves their difference a huge variance.
_RIDGE = 0.01


@dataclass(frozen=True)
class Grams:
    """One population's products (variants, m, m) of X, the carriers, and in the source Y.

    They are what is left given the columns that are held fixed, which leave `df`. Below its
    `floors`, a variant has no variation of its own.
    """

    products: np.ndarray
    floors: np.ndarray
    df: int

    @classmethod
    def bordered(
        cls, squares: np.ndarray, crossed: np.ndarray, inner: np.ndarray, sizes: np.ndarray, df: int
    ) -> "Grams":
        """From each X's `squares` and products with the rest. `sizes` were its squares at first."""
        products = np.empty((len(squares), crossed.shape[1] + 1, crossed.shape[1] + 1))
        products[:, 0, 0], products[:, 1:, 1:] = squares, inner
        products[:, 0, 1:] = products[:, 1:, 0] = crossed
        return cls(products, np.maximum(1e-5 * sizes, MIN_UNEXPLAINED), df)

    @property
    def varies(self) -> np.ndarray:
        return self.products[:, 0, 0] > self.floors

    @property
    def squares(self) -> np.ndarray:
        return np.maximum(self.products[:, 0, 0], self.floors)

    def only(self, columns: np.ndarray) -> "Grams":
        return replace(self, products=self.products[:, columns[:, None], columns])

    def given_x(self) -> "Grams":
        """With X held fixed too, so that the first carrier takes its place."""
        crossed = self.products[:, 0, 1:] * (self.varies / np.sqrt(self.squares))[:, None]
        products = self.products[:, 1:, 1:] - crossed[:, :, None] * crossed[:, None]
        return replace(self, products=products, df=self.df - 1)

    def slope(self, weights: np.ndarray) -> "Slope":
        """On X, of the sum of the last columns with these weights (variants, k)."""
        last = slice(self.products.shape[1] - weights.shape[1], None)
        slope = np.einsum("pk,pk->p", self.products[:, 0, last], weights) / self.squares
        total = np.einsum("pk,pkl,pl->p", weights, self.products[:, last, last], weights)
        df = max(self.df - 1, 1)
        noise = np.maximum(total - slope**2 * self.squares, 1e-9 * np.abs(total)) / df
        return Slope(slope, np.where(self.varies, noise / self.squares, np.inf), df)


@dataclass(frozen=True)
class Slope:
    """Estimates whose variances may be infinite, and have `df` degrees of freedom."""

    effect: np.ndarray
    variance: np.ndarray
    df: np.ndarray | float

    @property
    def t(self) -> np.ndarray:
        return np.asarray(self.effect / np.sqrt(np.maximum(self.variance, 1e-300)))

    @property
    def z(self) -> np.ndarray:
        return normal_deviate(self.t, self.df)


def normal_deviate(t: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """With the tail of Student's law, by Wallace's formula, which cannot underflow."""
    return np.asarray(np.copysign(np.sqrt((df - 0.5) * np.log1p(t**2 / df)), t))


class Balanced:
    """Each variant's effect. The last `n_terms` carriers are V's.

    There is no `target` if there are no carriers. Under surrogacy, `fit` has the source's products
    of V's terms and Y given Z alone, and takes the place of the `source` in Y's regression.
    """

    def __init__(
        self, source: Grams, target: Grams | None, n_terms: int, fit: Grams | None = None
    ) -> None:
        self.source, self.target, self.n_terms, self.fit = source, target, n_terms, fit
        self.slopes, self._inverse, self._noise, df = _regression(fit or source)
        self.through = np.ones((len(source.products), 1))
        if target is not None:
            self.through = target.products[:, 0] / target.squares[:, None]
        self.slopes = np.broadcast_to(self.slopes, self.through.shape)
        # The source's part of the error is its noise times this combination of the columns.
        self.combination = (self._inverse @ self.through[..., None])[..., 0]
        self.in_source = self._noise * np.einsum("pk,pk->p", self.combination, self.through)
        self.in_target = np.zeros(len(self.through))
        self.usable = source.varies if fit is None else np.ones(len(self.through), bool)
        effect, shares = self.slopes[:, 0], self.in_source**2 / df
        if target is not None:
            carried = target.slope(self.slopes)
            self.usable = self.usable & target.varies
            effect, self.in_target = carried.effect, np.where(self.usable, carried.variance, 0)
            shares = shares + self.in_target**2 / carried.df
        variance = self.in_source + self.in_target
        df = np.maximum(variance**2 / np.maximum(shares, 1e-300), 1)
        self.total = Slope(effect, np.where(self.usable, variance, np.inf), df)

    @property
    def squares(self) -> np.ndarray:
        """X's, in the population where they are fewest."""
        sides = [self.target] if self.fit else [self.source, self.target]
        return np.asarray(np.min([side.squares for side in sides if side], axis=0))

    @cached_property
    def direct(self) -> Slope:
        """X's effect on Y in the source, given the carriers."""
        slopes, inverse, noise, df = _regression(self.source)
        variance = np.where(self.source.varies, noise * inverse[:, 0, 0], np.inf)
        return Slope(slopes[:, 0], variance, df)

    @cached_property
    def own(self) -> Slope:
        """X's total effect on Y as the source shows it, with no term of V held fixed."""
        n_variants = self.through.shape[1] - self.n_terms
        if self.target is None or n_variants == 1:
            return self.source.slope(np.ones((len(self.through), 1)))
        kept = np.arange(n_variants)
        return Balanced(self.source.only(np.r_[kept, -1]), self.target.only(kept), 0).total

    @cached_property
    def on_v(self) -> Slope:
        """X's effect in the target on V's part of the fit."""
        if self.target is None or not self.n_terms:
            return Slope(np.zeros(len(self.through)), np.full(len(self.through), np.inf), 1)
        return self.target.slope(self.slopes[:, -self.n_terms :])

    @cached_property
    def on_v_in_source(self) -> Slope:
        return self.source.slope(np.c_[self.slopes[:, -self.n_terms :], 0 * self.through[:, 0]])

    def columns(self) -> dict[str, np.ndarray]:
        """As `effects.estimate` gives them, with the results that may back a finding."""
        total = self.total
        columns = {"effect": total.effect, "error": np.sqrt(total.variance), "z": total.z}
        for name, part in (("own", self.own), ("on_v", self.on_v), ("direct", self.direct)):
            columns[name] = part.effect
            columns[f"{name}_z"] = np.where(np.isfinite(part.variance), part.z, np.nan)
        return {name: np.where(self.usable, values, np.nan) for name, values in columns.items()}


def _regression(grams: Grams) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Of the last column on the others: slopes, the inverse, the noise's variance and its df."""
    gram, with_y, total = (grams.products[:, *at] for at in _PARTS)
    # The second part of the ridge outweighs the rounding of products in single precision.
    ridge = _RIDGE + 1e-7 * np.abs(np.diagonal(gram, axis1=1, axis2=2))
    inverse = np.linalg.inv(gram + ridge[:, :, None] * np.eye(gram.shape[1]))
    slopes = (inverse @ with_y[..., None])[..., 0]
    df = max(grams.df - gram.shape[1], 1)
    noise = np.maximum(total - np.einsum("pk,pk->p", slopes, with_y), 1e-9 * total) / df
    return slopes, inverse, noise, df


_PARTS = np.s_[:-1, :-1], np.s_[:-1, -1], np.s_[-1, -1]
