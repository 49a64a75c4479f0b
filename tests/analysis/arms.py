"""Tables whose effect varies with Z and whose arms are uneven, with the truth in each row."""

import numpy as np
import pandas as pd
from scipy import special

ROLES = {"x": "x", "y": "y", "z": ["score", "site"], "v": "v", "rng": 0}


def uneven(rng, n, in_target, clustered=False, binary=False):
    """With each row's chance of X, and its mean outcomes without and with X."""
    home = np.arange(n) // (10 if clustered else 1)
    site, level = rng.integers(3, size=n)[home], 0.5 * clustered * rng.normal(size=n)[home]
    score = rng.normal(0.3 * in_target, 1, n)
    chance = special.expit(np.array([0, -1, -2])[site] + 0.3 * score * (not clustered))
    x = 1 * (rng.random(n)[home] < chance)
    on_v = (0.7 if in_target else 0.3) * (1.5 - site + 0.3 * score)
    v = rng.normal(on_v * x + 0.3 * score, 0.8)
    y = 6 + rng.normal(0.8 * v + 0.4 * score + level, 0.7)
    means = 6 + 0.64 * score + np.outer([0, 0.8], on_v)
    if binary:
        spread = np.sqrt(0.8**4 + 0.7**2 + 0.25 * clustered)
        y, means = 1 * (y > 6.8), special.ndtr((means - 6.8) / spread)
    table = pd.DataFrame({"score": score, "site": np.array(list("abc"))[site], "x": x, "v": v})
    return table.assign(y=y, home=home + n * in_target, chance=chance, off=means[0], on=means[1])


def pair(rng, n=2000, **options):
    return uneven(rng, n, False, **options), uneven(rng, n, True, **options).drop(columns="y")


def truths(average, **options):
    """The effect and the ratio in the target, and the effect at each site."""
    rows = uneven(np.random.default_rng(9), 1_000_000, True, **options)
    tilts = {"overlap": rows.chance * (1 - rows.chance), "all": 1, "treated": rows.chance}
    sums = rows[["on", "off"]].assign(one=1).mul(tilts[average], axis=0).groupby(rows.site).sum()
    on, off, one = sums.sum()
    return (on - off) / one, on / off, ((sums.on - sums.off) / sums.one).to_numpy()


def doses(rng, n, effects=(0.0, 0.0), on_v=0.0):
    """Two correlated columns of X, of which one is binary."""
    age = rng.normal(size=n)
    dose = rng.normal(0.5 * age)
    drug = 1 * (rng.random(n) < special.expit(dose - 0.5 * age))
    v = rng.normal(on_v * (dose + drug) + 0.4 * age)
    y = rng.normal(v + np.abs(age) + np.c_[dose, drug] @ effects)
    return pd.DataFrame({"age": age, "dose": dose, "drug": drug, "v": v, "y": y})


def spread(rng, n, of_y=1.0, of_v=1.0, on_v=0.0, skewed=False):
    """X multiplies the sd of Y's noise, and of V's."""
    age = rng.normal(size=n)
    x = 1 * (rng.random(n) < special.expit(0.5 * age))
    v = rng.normal(on_v * x + 0.4 * age, of_v**x)
    y = rng.normal(0.7 * v + 0.5 * age, of_y**x)
    return pd.DataFrame({"age": age, "x": x, "v": v, "y": np.exp(y / 2) if skewed else y})


def chosen(rng, n, on_v):
    """Y is one of three choices. V raises the second's odds."""
    rows = spread(rng, n, on_v=on_v)
    odds = np.c_[0 * rows.v, rows.v, 0.5 * rows.age] + rng.gumbel(size=(n, 3))
    return rows.assign(y=np.array(["bus", "car", "train"])[odds.argmax(axis=1)])
