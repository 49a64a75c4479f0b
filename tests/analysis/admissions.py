"""A made-up hospital study: early admissions are the source, and later ones the target."""

import numpy as np
import pandas as pd
from scipy import special

ROLES = {"x": "treated", "y": "died", "z": ["age", "sex", "ward"], "v": ["stay", "fever", "marker"]}


def admissions(effect, n, seed):
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(60, 12, n).round(1), rng.choice(["F", "M"], n)
    ward = rng.choice(["east", "north", "west"], n)
    risk = (age - 60) / 20 + 0.4 * (ward == "north")
    treated = rng.random(n) < special.expit(risk + 0.3 * (sex == "M"))
    stay = rng.negative_binomial(4, 4 / (4 + np.exp(1.5 + 0.2 * risk - effect * treated)))
    fever, marker = rng.random(n) < 0.6, rng.normal(risk).round(3)
    died = rng.random(n) < special.expit(-4.5 + risk + 0.9 * stay + 0.3 * fever)
    columns = [treated * 1, died * 1, age, sex, ward, stay, fever * 1, marker]
    return pd.DataFrame(
        dict(zip(["treated", "died", *ROLES["z"], *ROLES["v"]], columns, strict=True))
    )


def study(n=600, seed=0):
    """Treatment shortens the stay, and so saves lives, only in the target."""
    return admissions(0.0, n, [seed, 0]), admissions(0.6, n, [seed, 1]).drop(columns="died")
