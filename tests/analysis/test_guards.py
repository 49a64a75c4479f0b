"""Each special case of the default test, on a design where the test does worse without it.

`pytest -m slow -s tests/analysis/test_guards.py` prints the harm of removing each, on the same
tables with and without it. `cspcr_ppl/stats/tuning.py` names these designs.
"""

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.citest.by_rows import fixed_columns, specification
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.stats import engine, tuning
from tests.analysis import designs
from tests.analysis.designs import coin

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


def design(draw, effect=0.0, width=4, shift=0.4, **options):
    """`draw` is as in `designs.py`. X's slope is 0.5 in the source, and `effect` in the target."""

    def make(rng):
        tables, names = [], [f"z{k}" for k in range(width)]
        for in_target in (False, True):
            z = rng.normal(size=(1000, width))
            z[:, :2] += shift * in_target
            x, v, y = draw(rng, z, effect if in_target else 0.5, in_target)
            v = pd.DataFrame(v).add_prefix("v")
            tables.append(pd.DataFrame(z, columns=names).join(v).assign(x=x, y=y))
        roles = {"x": "x", "y": "y", "z": names, "v": list(v)}
        return tables[0], tables[1].drop(columns="y"), roles | options

    return make


def table_design(name):
    return lambda rng: cs.studies.table_designs(name, alternative=True)[name].simulate(rng=rng)


def many_curves(rng, z, slope, in_target):
    """V does not follow the curves, so its search cannot find them."""
    curves = 0.06 * (z**2 - 1).sum(axis=1)
    x = rng.normal(curves)
    v = rng.normal(slope * x)
    return x, v, rng.normal(v + curves)


def sum_of_v(rng, z, slope, in_target):
    x = coin(rng, 0.5 * z[:, 0])
    v = rng.normal(slope * x[:, None], size=(len(x), 6))
    return x, v, rng.normal(np.abs(v.sum(axis=1)) / 2 + z[:, 0], 0.5)


def steep_link(rng, z, slope, in_target):
    """With over 100 columns there is no room for an index, and only X's model knows the link."""
    total = z[:, :8].sum(axis=1) / 2.3
    x = coin(rng, 2.5 * total)
    v = rng.normal(slope * x)
    return x, v, rng.normal(v + 1.5 * np.tanh(2 * total))


def waves(rng, z, slope, in_target):
    x = rng.normal(wave := np.sin(3 * z[:, 0]))
    v = rng.normal(slope * x + wave)
    return x, v, rng.normal(v)


def faint_product(rng, z, slope, in_target):
    """Y follows V times a column too faintly to be found, and only the source ties that to X."""
    x = coin(rng, 0.5 * z[:, 0])
    v = rng.normal(slope * x * (1 + 3 * z[:, 2]))
    return x, v, rng.normal(v + 0.06 * v * z[:, 2])


def hidden_bend(rng, z, slope, in_target):
    """Y's tails hide its bend in V until they are clipped."""
    x = coin(rng, 0.5 * z[:, 0])
    v = rng.normal(3 * slope * x)
    return x, v, 1.5 * np.abs(v) + rng.standard_t(1.2, len(x))


def x_typos(rng, z, slope, in_target):
    x, v, y = designs.plain(rng, z, slope, in_target)
    x[rng.integers(len(x), size=2)] *= 1000
    return x, v, y


def v_codes(rng, z, slope, in_target):
    """A few treated rows have a code in place of V, which only a search would otherwise find."""
    x = coin(rng, 0.5 * z[:, 0])
    v = rng.normal(slope * x)
    y = rng.normal(2 * v, 0.3)
    v[rng.choice(np.flatnonzero(x), 6)] = 999
    return x, v, y


def far_apart(rng, z, slope, in_target):
    x = rng.normal(0.5 * z[:, 0])
    v = rng.normal(slope * x + np.sin(z[:, 1]))
    return x, v, rng.normal(0.6 * v + z[:, 0])


def steep_binary(rng, z, slope, in_target):
    x = coin(rng, 0.5 * z[:, 0])
    v = rng.normal(4 * slope * x)
    return x, v, coin(rng, 2 * v + z.sum(axis=1) - 2)


def trial(rng, z, slope, in_target):
    """X is randomised, so its fitted mean is all but a line in Z, except beyond the target."""
    x = coin(rng, np.zeros(len(z)))
    v = rng.normal(slope * x)
    return x, v, rng.normal(v + z[:, 0])


def unheld(weights, in_source, in_target):
    return weights[:, None] * in_source


def one_search(spec, may_clip):
    return specification.clip_outcome(specification._search_outcome(spec))


def unchanged(spec):
    return spec


def no_columns(pooled, setting):
    return np.empty((len(pooled.data), 0))


def no_terms(dictionary, column):
    return []


def trend(result):
    return result.components[0].statistic


def bias(kept, removed):
    """How much further from zero the trend's t is pushed, under a null."""
    before, after = (np.array([trend(result) for result in side]) for side in (kept, removed))
    return (after - before) * np.sign(after.mean())


def excess(kept, removed):
    """How much larger the statistic is, under a null."""
    return np.array([b.statistic - a.statistic for a, b in zip(kept, removed, strict=True)])


def loss(kept, removed):
    """How much smaller the statistic's root is, under an alternative."""
    return np.array(
        [a.statistic**0.5 - b.statistic**0.5 for a, b in zip(kept, removed, strict=True)]
    )


FAR_APART = design(far_apart, 0.3, shift=1.4, weights="full")
# What is replaced and by what, and then the design, the harm and the number of tables.
GUARDS = {
    "cap on X and Z": ((tuning, "LOG_CAP_XZ", 99), FAR_APART, loss, 200),
    "spread of V": ((tuning, "SPREAD_V", 99), table_design("crossing"), loss, 60),
    "cap on V": ((tuning, "LOG_CAP_V", 99), table_design("u_shape"), loss, 60),
    "slack": ((tuning, "SLACK", 0), table_design("crossing"), loss, 30),
    "clipped Y": ((tuning, "HEAVY_TAILS", 0), table_design("heavy"), loss, 20),
    "clipped X": ((tuning, "CLIP_SD", 1e9), design(x_typos, 0.17), loss, 30),
    "logistic Y": ((tuning, "EVENTS_A_TERM", 1e9), design(steep_binary), excess, 200),
    "range of α": ((engine, "first_guess", unheld), design(trial, 0.3, 2, shift=1.0), loss, 100),
    "spare terms": ((tuning, "ENOUGH_ROWS", 0), design(many_curves, width=10), bias, 30),
    "indexes of Z": ((tuning, "SAME_COLUMN", 0), design(designs.risk_score), bias, 20),
    "index of V": ((tuning, "SAME_COLUMN", 0), design(sum_of_v), bias, 80),
    "variance floor": ((tuning, "LEAST_VARIANCE_SHARE", 0), design(designs.rare), excess, 100),
    "fitted X": ((fixed_columns, "_fitted_x", no_columns), design(steep_link, width=110), bias, 10),
    "splines": ((specification, "_with_splines", unchanged), design(waves, shift=1.0), bias, 80),
    "balance": (
        (specification, "_search_for_balance", unchanged),
        design(faint_product),
        bias,
        40,
    ),
    "second search": ((specification, "settle_outcome", one_search), design(hidden_bend), bias, 40),
    "far values": (
        (Dictionary, "beyond_fence", no_terms),
        design(v_codes, terms="linear"),
        bias,
        60,
    ),
}


@pytest.mark.parametrize("name", GUARDS)
def test_the_test_does_worse_without(name, monkeypatch):
    replacement, make, harm, replicates = GUARDS[name]

    def results():
        tables = (make(np.random.default_rng([2, k])) for k in range(replicates))
        return [
            cs.shifted_ci_test(source, target, **roles, rng=0) for source, target, roles in tables
        ]

    kept = results()
    monkeypatch.setattr(*replacement)
    harms = harm(kept, results())
    error = harms.std(ddof=1) / np.sqrt(replicates)
    print(f"\nHARM {name}: {harm.__name__} {harms.mean():.2f} ± {error:.2f} ({replicates})", end="")
    assert harms.mean() > 2 * error > 0
