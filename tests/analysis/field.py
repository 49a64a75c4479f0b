"""Simulated tables from studies with clusters, censoring, survey weights and gaps.

Each function gives the source, the target and the one call's arguments. `effect` is X's on V in
the target, and X always moves V in the source.
"""

import numpy as np
import pandas as pd
from scipy import integrate, special

ROLES = {"x": "x", "y": "y", "z": ["z0", "z1", "z2"], "v": "v"}
V_TO_Y = 0.7


def _table(z, **columns):
    return pd.DataFrame(z, columns=ROLES["z"]).assign(**columns)


def _pair(make, effect, **options):
    source, target = make(False, 0.5), make(True, effect)
    return source, target.drop(columns=["y", "died"], errors="ignore"), ROLES | options


def clustered(rng, effect=0.0, count=40, spread=0.8, by_cluster=True, spanning=False, binary=False):
    """Clusters of about 25 rows with lognormal sizes. z0 is the cluster's, and confounds X."""
    shared = rng.normal(size=(4, count)), rng.random(count)

    def make(in_target, slope):
        sizes = np.ceil(25 * rng.lognormal(-(spread**2) / 2, spread, count)).astype(int)
        site = np.repeat(np.arange(count), sizes)
        own = shared if spanning else (rng.normal(size=(4, count)), rng.random(count))
        (level, on_z, on_v, on_y), luck = own[0][:, site], own[1][site]
        z = rng.normal(0.3 * in_target, 1, (len(site), 3))
        z[:, 0], z[:, 1] = level, z[:, 1] + 0.5 * on_z
        x = 1.0 * ((luck if by_cluster else rng.random(len(site))) < special.expit(0.5 * level))
        v = rng.normal(slope * x + 0.5 * z[:, 1] + 0.5 * on_v)
        y = rng.normal(V_TO_Y * v + 0.5 * level + 0.5 * z[:, 2] + 0.5 * on_y)
        y = 1.0 * (y > 1) if binary else y
        return _table(z, x=x, v=v, y=y, site=site + count * (in_target and not spanning))

    return _pair(make, effect, cluster="site")


def _log_time(z, v):
    return 0.6 * v - 0.4 * np.abs(z[:, 0]) + 0.3 * z[:, 1]


def censored(rng, effect=0.0, n=1000, horizon=2.0, staggered=False, yearly=False):
    """Lognormal times, so no hazard is proportional. About 40% are censored, by X and V."""

    def make(in_target, slope):
        z = rng.normal(0.3 * in_target, 1, (n, 3))
        x = 1.0 * (rng.random(n) < 0.5)
        v = rng.normal(slope * x + 0.5 * z[:, 0])
        time = rng.lognormal(_log_time(z, v), 0.7)
        if staggered:
            end = rng.uniform(0, 2.5 + 2 * x + 2 * special.expit(-2 * v))
        else:
            end = rng.exponential(np.exp(1.2 - 0.8 * x - 0.5 * v))
        if yearly:
            time, end = np.ceil(4 * time) / 4, np.ceil(4 * end) / 4
        return _table(z, x=x, v=v, y=np.minimum(time, end), died=1 * (time <= end))

    return _pair(make, effect, event="died", horizon=horizon)


def restricted_effect(effect, horizon=2.0):
    """The target's difference in restricted means under `censored`."""
    rng = np.random.default_rng(0)
    z = rng.normal(0.3, 1, (100_000, 3))
    centre = _log_time(z, rng.normal(0.5 * z[:, 0]))

    def gap(time):
        alive = (special.ndtr((centre + shift - np.log(time)) / 0.7) for shift in (0.6 * effect, 0))
        return np.mean(next(alive) - next(alive))

    return integrate.fixed_quad(np.vectorize(gap), 0, horizon, n=30)[0]


def surveyed(rng, effect=0.0, n=1000, by_outcome=False):
    """Samples that favour some Z and V, and in the source perhaps some Y.

    X's effect on V in the target is effect · (1 + z0), and z0's mean there is 0.3.
    """

    def make(in_target, slope):
        z = rng.normal(0.3 * in_target, 1, (8 * n, 3))
        x = 1.0 * (rng.random(8 * n) < 0.5)
        v = rng.normal(slope * x * (1 + z[:, 0] * in_target) + 0.5 * z[:, 1])
        y = rng.normal(V_TO_Y * v + z[:, 2])
        pull = 0.8 * z[:, 0] + 1.2 * v * (x - 0.3) + (y * x if by_outcome else 0)
        chance = 0.05 + 0.25 * special.expit(pull - 1)
        return _table(z, x=x, v=v, y=y, weight=1 / chance)[rng.random(8 * n) < chance]

    return _pair(make, effect, row_weights="weight")


def surveyed_effect(effect):
    return V_TO_Y * effect * 1.3


def gappy(
    rng,
    effect=0.0,
    n=600,
    column="z0",
    confounded=False,
    by_value=False,
    binary=False,
    strength=1.0,
):
    """30% of a strong column is missing: by chance and z1, or more often where it is high."""

    def make(in_target, slope):
        z = rng.normal(0.3 * in_target, 1, (n, 3))
        x = 1.0 * (rng.random(n) < special.expit(confounded * z[:, 0]))
        v = rng.normal(slope * x + 0.5 * strength * z[:, 0])
        y = rng.normal(V_TO_Y * v + strength * z[:, 0])
        table = _table(z, x=x, v=v, y=1.0 * (y > 0.5) if binary else y)
        lost = rng.random(n) < special.expit(0.6 * table[column if by_value else "z1"] - 1)
        return table.assign(**{column: table[column].mask(lost)})

    return _pair(make, effect, missing="indicate")


def candidates(rng, n=2000, count=100, effect=0.15):
    """Neighbours correlate at 0.5. See `matters_in_target`; others matter only in the source."""
    names = [f"x{k}" for k in range(count)]

    def make(in_target, _):
        z, x = rng.normal(0.3 * in_target, 1, (n, 3)), rng.normal(size=(n, count))
        for k in range(1, count):
            x[:, k] = 0.5 * x[:, k - 1] + np.sqrt(0.75) * x[:, k]
        x += 0.3 * np.abs(z[:, :1])
        through_v = x[:, : count // 2 : 5] if in_target else x[:, count // 2 :: 5]
        v = rng.normal(2 * effect * through_v.sum(axis=1) + 0.5 * z[:, 1])
        y = rng.normal(0.6 * v + np.abs(z[:, 0]) + effect * x[:, 2 : count // 4 : 5].sum(axis=1))
        return _table(z, v=v, y=y).join(pd.DataFrame(x, columns=names))

    return _pair(make, effect, x=names)


def matters_in_target(count):
    return [*range(0, count // 2, 5), *range(2, count // 4, 5)]
