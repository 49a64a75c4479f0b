"""The laws of the built-in table designs.

Each law draws Z, then X, V and Y in turn. In its formulas `z[k]` is a column of Z, and `moved` is
X times its slope on V in that population. No formula for Y depends on the population, so the
assumption of covariate shift holds in all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

Array = np.ndarray


@dataclass(frozen=True)
class Draw:
    """One population's source of noise."""

    rng: np.random.Generator
    n: int
    in_target: bool

    def normal(self, mean: Array | float, sd: float = 1.0) -> Array:
        return self.rng.normal(mean, sd, self.n)

    def student(self, mean: Array, df: int) -> Array:
        return mean + self.rng.standard_t(df, self.n)

    def coin(self, logit: Array | float) -> Array:
        return self.rng.binomial(1, special.expit(logit), self.n).astype(float)

    def copies(self, value: Array, count: int) -> Array:
        """`count` noisy readings of each value, as (rows, count)."""
        return self.rng.normal(value[:, None], size=(self.n, count))


@dataclass(frozen=True, kw_only=True)
class DesignLaw:
    """A design's formulas. An effect is X's slope on V in the target, or multiplies `direct`."""

    description: str
    x: Callable[[Draw, Array], Array]
    v: Callable[[Draw, Array, Array], Array]
    y: Callable[[Draw, Array, Array, Array], Array]
    source_slope: float
    direct: Callable[[Array, Array], Array] | None = None  # a function of (z, x), added to Y
    alternative: float | None = None  # the effect at which power is reported
    n: int = 1000
    width: int = 5  # the columns of Z
    shift: tuple[float, ...] = (0.3, 0.3, 0.3)  # the target's means of the first columns of Z
    reshape_z: Callable[[Draw, Array], Array] = lambda d, z: z

    def columns(self, draw: Draw, effect: float) -> dict[str, Array]:
        """One population's columns by name. Y is drawn last, so hiding it changes no other."""
        z = draw.rng.standard_normal((self.width, draw.n))
        slope = self.source_slope
        if draw.in_target:
            z[: len(self.shift)] += np.array(self.shift)[:, None]
            slope = 0.0 if self.direct else effect
        z = self.reshape_z(draw, z)
        x = self.x(draw, z)
        v = self.v(draw, z, slope * x)
        columns = {f"z{k}": column for k, column in enumerate(z)}
        columns |= {f"v{k}": column for k, column in enumerate(v.reshape(draw.n, -1).T)}
        columns["x"] = x
        direct = effect * self.direct(z, x) if self.direct else 0
        columns["y"] = self.y(draw, z, x, v) + direct
        return columns


def _first_eight(z: Array) -> Array:
    return np.asarray(z[:8].sum(axis=0) / np.sqrt(8))


def _high_risk(z: Array) -> Array:
    return np.asarray(z[0] + z[1] + z[2] > 1)


LAWS = {
    "linear": DesignLaw(
        description="Nothing is broken: every law is linear and normal.",
        x=lambda d, z: d.normal(0.5 * z[0]),
        v=lambda d, z, moved: d.normal(moved + 0.5 * z[1]),
        y=lambda d, z, x, v: d.normal(0.6 * v + z[0]),
        source_slope=0.4,
        alternative=0.2,
    ),
    "direct": DesignLaw(
        description="X acts on Y directly, so V carries none of the effect.",
        x=lambda d, z: d.normal(0.5 * z[0]),
        v=lambda d, z, moved: d.normal(0.5 * z[1] + 0.2 * d.in_target),
        y=lambda d, z, x, v: d.normal(0.6 * v + z[0]),
        source_slope=0.0,
        direct=lambda z, x: x,
        alternative=0.11,
    ),
    "binary": DesignLaw(
        description="X and Y each have two values, and follow logistic laws.",
        x=lambda d, z: d.coin(0.5 * z[0]),
        v=lambda d, z, moved: d.normal(moved + 0.5 * z[1]),
        y=lambda d, z, x, v: d.coin(v + 0.5 * z[0] - 1.5),
        source_slope=0.6,
        alternative=0.55,
    ),
    "skewed": DesignLaw(
        description="V is lognormal, and Y follows its logarithm.",
        x=lambda d, z: d.coin(z[0]),
        v=lambda d, z, moved: np.exp(d.normal(moved + 0.5 * z[0], sd=0.7)),
        y=lambda d, z, x, v: d.normal(np.log(v) + 0.5 * z[1]),
        source_slope=0.6,
        alternative=0.25,
    ),
    "zeros": DesignLaw(
        description="V is zero in many rows and skewed in the rest, and Y follows its root.",
        x=lambda d, z: d.coin(z[0]),
        v=lambda d, z, moved: d.normal(moved + 0.7 * z[0]).clip(min=0) ** 2,
        y=lambda d, z, x, v: d.normal(np.sqrt(v) + 0.5 * z[1]),
        source_slope=0.6,
        alternative=0.5,
    ),
    "mild_curve": DesignLaw(
        description="X and V share a slight square of a confounder, which is easy to miss.",
        x=lambda d, z: d.normal(0.5 * z[0] + 0.07 * (z[0] ** 2 - 1)),
        v=lambda d, z, moved: d.normal(moved + 0.07 * (z[0] ** 2 - 1)),
        y=lambda d, z, x, v: d.normal(v + z[1]),
        source_slope=0.4,
    ),
    "curve": DesignLaw(
        description="X and V both follow the absolute value of a confounder.",
        x=lambda d, z: d.normal(0.5 * abs(z[0])),
        v=lambda d, z, moved: d.normal(moved + 0.5 * abs(z[0])),
        y=lambda d, z, x, v: d.normal(v + z[1]),
        source_slope=0.4,
    ),
    "step": DesignLaw(
        description="X and Y both jump where a confounder passes a threshold.",
        x=lambda d, z: d.coin(np.where(z[0] > 0.8, 1.0, -1.0)),
        v=lambda d, z, moved: d.normal(moved + 0.5 * z[1]),
        y=lambda d, z, x, v: d.normal(0.6 * v + 1.5 * (z[0] > 0.8)),
        source_slope=0.6,
    ),
    "log_scale": DesignLaw(
        description="A confounder is lognormal, and X, V and Y follow its logarithm.",
        reshape_z=lambda d, z: np.vstack([np.exp(z[0]), z[1:]]),
        x=lambda d, z: d.coin(0.7 * np.log(z[0])),
        v=lambda d, z, moved: d.normal(moved + 0.5 * np.log(z[0])),
        y=lambda d, z, x, v: d.normal(0.6 * v + 0.7 * np.log(z[0])),
        source_slope=0.6,
    ),
    "product": DesignLaw(
        description="X and V both follow the product of two confounders.",
        x=lambda d, z: d.normal(0.25 * z[0] * z[1]),
        v=lambda d, z, moved: d.normal(moved + 0.25 * z[0] * z[1]),
        y=lambda d, z, x, v: d.normal(v + z[2]),
        source_slope=0.4,
    ),
    "trial_to_practice": DesignLaw(
        description="X is randomised in the source, but follows the confounders in the target.",
        x=lambda d, z: d.coin(z[0] + z[1] if d.in_target else 0.0),
        v=lambda d, z, moved: d.normal(moved + np.tanh(2 * z[0]) + 0.5 * z[1]),
        y=lambda d, z, x, v: d.normal(0.7 * v + 0.5 * z[0]),
        source_slope=0.6,
        alternative=0.4,
    ),
    "far": DesignLaw(
        description="The populations overlap poorly: three confounders each move by one sd.",
        shift=(1.0, 1.0, 1.0),
        x=lambda d, z: d.normal(0.5 * z[0]),
        v=lambda d, z, moved: d.normal(moved + np.sin(z[1])),
        y=lambda d, z, x, v: d.normal(0.6 * v + z[0]),
        source_slope=0.4,
        alternative=0.3,
    ),
    "wide": DesignLaw(
        description="There are 200 confounders for 500 rows, and only eight of them matter.",
        n=500,
        width=200,
        x=lambda d, z: d.normal(_first_eight(z)),
        v=lambda d, z, moved: d.normal(moved + _first_eight(z)),
        y=lambda d, z, x, v: d.normal(0.6 * v + _first_eight(z)),
        source_slope=0.4,
        alternative=0.5,
    ),
    "many_surrogates": DesignLaw(
        description="Twelve surrogates are noisy readings of one hidden quantity.",
        x=lambda d, z: d.coin(0.0),
        v=lambda d, z, moved: d.copies(d.normal(moved + 0.5 * z[0]), 12),
        y=lambda d, z, x, v: d.normal(v.mean(axis=1)),
        source_slope=0.6,
        alternative=0.3,
    ),
    "heavy": DesignLaw(
        description="V and Y have heavy tails, and Y's variance is infinite.",
        x=lambda d, z: d.normal(0.5 * z[0]),
        v=lambda d, z, moved: d.student(moved, df=3),
        y=lambda d, z, x, v: d.student(0.6 * v + z[0], df=2),
        source_slope=0.4,
        alternative=0.35,
    ),
    "u_shape": DesignLaw(
        description="The effect is a square of X, so it has no trend.",
        x=lambda d, z: d.normal(0.0),
        v=lambda d, z, moved: d.normal(moved),
        y=lambda d, z, x, v: d.normal(0.6 * v + z[0]),
        source_slope=0.4,
        direct=lambda z, x: x**2 - 1,
        alternative=0.13,
    ),
    "crossing": DesignLaw(
        description="The effect changes sign with a confounder, and is zero on average.",
        shift=(),
        x=lambda d, z: d.normal(0.0),
        v=lambda d, z, moved: d.normal(moved),
        y=lambda d, z, x, v: d.normal(0.6 * v + z[0]),
        source_slope=0.4,
        direct=lambda z, x: x * z[1],
        alternative=0.2,
    ),
    # The default test is known to reject too often in these two.
    "risk_score": DesignLaw(
        description="X and Y both jump where the sum of three confounders passes a threshold.",
        width=4,
        shift=(0.4, 0.4),
        x=lambda d, z: d.coin(np.where(_high_risk(z), 0.8, -0.8)),
        v=lambda d, z, moved: d.normal(moved),
        y=lambda d, z, x, v: d.normal(v + 1.2 * _high_risk(z)),
        source_slope=0.5,
    ),
    "effect_elsewhere": DesignLaw(
        description="X acts on Y, but only at values of a confounder that the target never has.",
        width=4,
        shift=(0.4, 0.4),
        reshape_z=lambda d, z: np.vstack([z[:3], abs(z[3])]) if d.in_target else z,
        x=lambda d, z: d.coin(0.4 * z[0]),
        v=lambda d, z, moved: d.normal(moved),
        y=lambda d, z, x, v: d.normal(v + 0.35 * x * (z[3] < 0)),
        source_slope=0.5,
    ),
}
