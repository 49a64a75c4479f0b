"""Tables whose true effect is known, each of which breaks a linear, normal model in its own way.

A design maps (rng, z, slope, in_target) to x, v and y. `slope` is X's effect on the latent
surrogate: strong in the source, and in the target 0 under the null.
"""

import numpy as np
import pandas as pd
from scipy import special

DESIGNS = {}


def design(function):
    DESIGNS[function.__name__] = function
    return function


def coin(rng, logit):
    return 1.0 * (rng.random(len(logit)) < special.expit(logit))


@design
def plain(rng, z, slope, in_target):
    x = rng.normal(0.6 * z[:, 0])
    v = rng.normal(slope * x + 0.4 * z[:, 1])
    return x, v, rng.normal(v + z[:, 0])


@design
def risk_score(rng, z, slope, in_target):
    """A threshold on a sum of three columns decides the treatment, and also raises Y."""
    high = z[:, :3].sum(axis=1) > 1
    x = coin(rng, 1.6 * high - 0.8)
    v = rng.normal(slope * x)
    return x, v, rng.normal(v + 1.2 * high)


@design
def two_thresholds(rng, z, slope, in_target):
    both = (z[:, 0] > 0) & (z[:, 1] > 0.3)
    x = rng.normal(0.9 * both)
    v = rng.normal(slope * x + 0.3 * z[:, 2])
    return x, v, rng.normal(v + 1.2 * both)


@design
def waves(rng, z, slope, in_target):
    wave = np.sin(2.5 * z[:, 0]) + 0.4 * z[:, 1] * z[:, 2] * z[:, 3]
    x = rng.normal(0.5 * wave)
    v = rng.normal(slope * x + 0.5 * wave)
    return x, v, rng.normal(v + 0.3 * wave)


@design
def faint_bend(rng, z, slope, in_target):
    """Y bends in V by about as much as a search can just miss, and X moves V far in the source."""
    x = coin(rng, 0.5 * z[:, 0] - 1)
    v = rng.normal((slope if in_target else 1.5) * x + 0.3 * z[:, 1])
    return x, v, rng.normal(v + 0.05 * v**2 + 0.08 * v * z[:, 0])


@design
def effect_elsewhere(rng, z, slope, in_target):
    """X acts directly, but only at values of Z that the target never has."""
    z[:, 3] = np.abs(z[:, 3]) if in_target else z[:, 3]
    x = coin(rng, 0.4 * z[:, 0])
    v = rng.normal(slope * x)
    return x, v, rng.normal(v + 0.35 * x * (z[:, 3] < 0))


@design
def costs(rng, z, slope, in_target):
    """A skewed X, a bounded V, and a Y that is zero for half the rows and lognormal otherwise."""
    x = np.exp(0.7 * rng.normal(0.6 * z[:, 0]))
    v = special.expit(rng.normal(slope * np.log(x) + 0.5 * z[:, 1]))
    return x, v, coin(rng, 4 * v - 2 + z[:, 0] / 2) * np.exp(rng.normal(2 * v + 0.4 * z[:, 0], 0.8))


@design
def rare(rng, z, slope, in_target):
    x = coin(rng, 0.6 * z[:, 0] - 2.6)
    v = rng.poisson(np.exp(slope * x + 0.3 * z[:, 1]))
    return x, v, coin(rng, 0.5 * v + 0.5 * z[:, 0] - 3.6)


@design
def sparse(rng, z, slope, in_target):
    """A continuous X, and a count that is zero in nineteen rows of twenty."""
    x = rng.normal(0.5 * z[:, 0])
    v = rng.normal(slope * x)
    return x, v, coin(rng, 0.5 * v + 0.4 * z[:, 0] - 3.2) * rng.geometric(0.4, len(x))


@design
def typos(rng, z, slope, in_target):
    """Values entered in the wrong units, which nothing else follows."""
    x, v, y = plain(rng, z, slope, in_target)
    for column in (z[:, 0], v, y):
        column[rng.integers(len(z), size=2)] *= 1000
    return x, v, y


@design
def varying(rng, z, slope, in_target):
    """The target's effect is `slope` times 1 + z₀, whose mean there is 1 + the shift."""
    x = coin(rng, np.zeros(len(z)))
    v = rng.normal(0.5 * z[:, 1])
    return x, v, rng.normal(v + slope * x * (1 + z[:, 0]))


def tables(name, rng, effect=0.0, n=1000, shift=0.4, width=4):
    """The source, the target without its outcomes, and the columns' roles."""
    frames, names = [], [f"z{k}" for k in range(width)]
    for in_target in (False, True):
        z = rng.normal(size=(n, width))
        z[:, :2] += shift * in_target
        slope = effect if in_target or name == "varying" else 0.5
        x, v, y = DESIGNS[name](rng, z, slope, in_target)
        frames.append(pd.DataFrame(z, columns=names).assign(x=x, v=v, y=y))
    return frames[0], frames[1].drop(columns="y"), {"x": "x", "y": "y", "z": names, "v": "v"}
