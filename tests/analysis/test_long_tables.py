"""How a long table is held must not move a result."""

import weakref

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.citest.by_rows import pooled
from cspcr_ppl.data import encoding, frames, pair
from cspcr_ppl.learners import dictionary
from cspcr_ppl.runtime import long_matrix
from cspcr_ppl.stats import variance


def count_as_long(monkeypatch):
    for module in (pooled, encoding, frames, pair):
        monkeypatch.setattr(module, "LONG_ROWS", 0)
    monkeypatch.setattr(long_matrix, "_MOST_BLOCK_ROWS", 700)
    monkeypatch.setattr(variance, "_BLOCK_ROWS", 700)


def tables(name):
    source, target, roles = cs.studies.TableDesign(name, n=1500, effect=0.3).simulate(rng=0)
    rng = np.random.default_rng(0)
    for table in (source, target):
        table["z0"] += 1e6  # Single precision would lose this column if it were not centred first.
        table["site"], table["weight"] = rng.integers(30, size=1500), rng.uniform(1, 2, 1500)
        table["sex"] = rng.integers(2, size=1500)
    return source, target, roles | {"z": [*roles["z"], "sex"]}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("binary", {"average": "all", "by": "sex"}),
        ("heavy", {"cluster": "site", "row_weights": "weight"}),
        ("curve", {"detect": "any"}),
        ("linear", {"assume": "surrogacy"}),
        ("linear", {"sites": "site"}),
    ],
)
def test_blocks_and_single_precision_give_the_same_result(name, options, monkeypatch):
    def numbers():
        source, target, roles = tables(name)
        result = cs.shifted_ci_test(source, target, **roles, **options, rng=0)
        effect, statistics = result.effect, [part.statistic for part in result.components]
        return [*statistics, effect.estimate, effect.se, effect.low], result.diagnostics.verdict

    double, verdict = numbers()
    count_as_long(monkeypatch)
    np.testing.assert_allclose(numbers()[0], double, atol=1e-7)
    monkeypatch.setattr(dictionary, "_MOST_DOUBLE_ROWS", 0)
    monkeypatch.setattr(dictionary, "_MOST_STORED_ROWS", 0)
    single, other = numbers()
    assert single != double and other == verdict
    np.testing.assert_allclose(single, double, atol=1e-4)


def test_a_long_table_is_held_once_and_apart_from_the_users(monkeypatch):
    count_as_long(monkeypatch)
    made, start = [], pooled.Pooled.__init__
    monkeypatch.setattr(
        pooled.Pooled, "__init__", lambda *a, **k: made.append(a[0]) or start(*a, **k)
    )
    source, target, roles = cs.studies.TableDesign("linear", n=300).simulate(rng=0)
    table = cs.shifted_ci_test(source, target, **roles, rng=0).analysis.pair.table
    for name in roles["z"]:
        column = made[0].dictionary.columns[:, made[0].names.index(name)]
        np.testing.assert_array_equal(table[name], np.r_[source[name], target[name]])
        assert not np.shares_memory(column, source[name].to_numpy())
        # Before version 3, pandas copies any column that is assigned.
        assert np.shares_memory(column, table[name].to_numpy()) or pd.__version__ < "3"


def test_two_regressions_share_a_term_until_neither_has_it():
    z = long_matrix.LongMatrix.of(np.random.default_rng(0).normal(size=(100, 2)))
    curves = dictionary.Dictionary(z)
    wanted = curves.smooth_terms([0, 1])
    first, second = curves.matrix(wanted), curves.matrix(wanted[::-1])
    assert first.columns[0].values is second.columns[-1].values
    stored = weakref.ref(first.columns[0].values)
    del first, second
    assert stored() is None
