"""Tables in which one assumption or another holds."""

import numpy as np
import pandas as pd
from scipy import special

ROLES = {"x": "x", "y": "y", "z": ["age", "risk"], "v": "v", "rng": 0}


def table(rng, n, on_v, *, frailty=0.0, direct=0.0, shift=0.0, trial=True):
    """X moves V by `on_v`, and V moves Y by 0.8. `frailty` moves both, and is not recorded."""
    age, risk, hidden = rng.normal([shift, 0, 0], 1, (n, 3)).T
    x = rng.binomial(1, 0.5 if trial else special.expit(0.6 * age), n)
    v = rng.normal(on_v * x + 0.5 * age + frailty * hidden)
    y = rng.normal(0.8 * v + risk + direct * x + frailty * hidden, 0.6)
    return pd.DataFrame({"age": age, "risk": risk, "x": x, "v": v, "y": y})


def frail(rng, strength=1.0, n=2000, effect=0.0):
    """The source and the target. With no `effect`, X does nothing in the target."""
    return table(rng, 1000, 0.8, frailty=strength), table(rng, n, effect, frailty=strength)


def keeping(target, chances, rng):
    return target.assign(y=target.y.where(rng.random(len(target)) < chances))


def history(rng, skewed=False, on_v=0.5):
    """A past cohort that never had X, and a target in which X's effect on Y is 0.8 `on_v`."""
    source = table(rng, 1000, 0.0).drop(columns="x")
    target = table(rng, 1000, on_v, shift=0.3, trial=False).drop(columns="y")
    return [t.assign(v=np.exp(t.v)) if skewed else t for t in (source, target)]


def clinics(rng, spread, count=14, rows=150, mean=0.2):
    """Sites that each have their own level, effect on V and direct effect; one more; its effect."""
    on_v, direct = rng.normal([0.4, mean], [0.3, spread], (count + 1, 2)).T
    on_v[-1] *= bool(mean)
    parts = [
        table(rng, rows if k < count else 1000, on_v[k], direct=direct[k], shift=rng.normal(0, 0.3))
        for k in range(count + 1)
    ]
    sites = [p.assign(clinic=f"c{k}", y=p.y + rng.normal(0, 0.3)) for k, p in enumerate(parts[:-1])]
    return pd.concat(sites), parts[-1].drop(columns="y"), 0.8 * on_v[-1] + direct[-1]
