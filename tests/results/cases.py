"""One result of each kind, made once."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import cspcr_ppl as cs

NASTY = "<b>$\\oops{[bold]$"
ROLES = {"x": "treated", "y": "pain", "z": ["age", "clinic"], "v": ["marker"]}
_STORED = Path(__file__).parents[1] / "release" / "fixtures" / "0.1"


def patients(outcome=lambda t: 0.0, n=500, seed=0, slope=0.8):
    """The treatment moves the marker by `slope`, in the target only. Both tables have outcomes."""
    rng = np.random.default_rng(seed)
    t = pd.DataFrame({"in_target": np.arange(2 * n) >= n, "treated": rng.integers(2, size=2 * n)})
    t["age"] = rng.normal(60 + 3 * t.in_target, 10)
    t["clinic"] = rng.choice(["north", "south"], 2 * n)
    t["arm"] = rng.choice(["aspirin", "heparin", "placebo"], 2 * n)
    t["dose"], t["ward"] = rng.normal(size=2 * n), np.arange(2 * n) // 10
    t["weight"], t["died"] = rng.uniform(1, 3, 2 * n), rng.random(2 * n) < 0.8
    t["marker"] = rng.normal(slope * t.treated * t.in_target)
    t["pain"] = rng.normal(t.marker + (t.age - 60) / 20 + outcome(t))
    t["days"] = rng.exponential(100 * np.exp(t.marker / 2))
    return t[~t.in_target], t[t.in_target]


def run(frames, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ReliabilityWarning)
        return cs.shifted_ci_test(*frames, **ROLES | options, rng=0)


def _incomplete():
    """70 rows of each table lack the age, and 60 others the outcome."""
    return [
        t.assign(age=t.age.mask(np.arange(500) < 70), pain=t.pain.mask(np.arange(500) >= 440))
        for t in patients()
    ]


def _nasty():
    names = {name: f"{NASTY}{name[0]}" for name in ("treated", "pain", "clinic", "marker")}
    frames = [t.replace({"north": NASTY}).rename(columns=names) for t in patients()]
    x, y, z, v = names.values()
    return run(frames, x=x, y=y, z=["age", z], v=v)


_CASES = {
    "plain": lambda: run(patients()),
    "null": lambda: run(patients(slope=0)),
    "unchecked": lambda: run([patients()[0], patients()[1].drop(columns="pain")]),
    "breached": lambda: run(patients(lambda t: 2.0 * t.in_target * t.treated)),
    "curve": lambda: run(patients(lambda t: 0.5 * t.dose**2), x="dose"),
    "arms": lambda: run(patients(lambda t: 1.0 * (t.arm == "heparin")), x="arm"),
    "bare": lambda: run(
        patients(lambda t: -0.7 * t.treated, slope=0), z=None, v=None, terms="linear"
    ),
    "incomplete": lambda: run(_incomplete()),
    "filled": lambda: run(_incomplete(), missing="indicate"),
    "survey": lambda: run(patients(), cluster="ward", row_weights="weight"),
    "survival": lambda: run(patients(), y="days", event="died", horizon=120),
    "models": lambda: run(patients(), reference="models"),
    "sign": lambda: run(patients(), score="sign"),
    "algorithm2": lambda: run(patients(), method="algorithm2"),
    "pcr": lambda: run(patients(), method="pcr"),
    "release 0.1": lambda: cs.Result.from_json(_STORED / "result-default.json"),
    "nasty": _nasty,
}
KINDS = list(_CASES)


@cache
def case(kind):
    return _CASES[kind]()


def words(text):
    return " ".join(text.split())
