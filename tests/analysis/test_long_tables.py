"""A long table's designs are held in single precision, which must not move a result."""

import numpy as np
import pytest

import cspcr_ppl as cs
from cspcr_ppl.runtime import arrays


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
def test_single_precision_gives_the_same_result(name, options, monkeypatch):
    def numbers():
        source, target, roles = tables(name)
        result = cs.shifted_ci_test(source, target, **roles, **options, rng=0)
        effect, statistics = result.effect, [part.statistic for part in result.components]
        return [*statistics, effect.estimate, effect.se, effect.low], result.diagnostics.verdict

    double, verdict = numbers()
    monkeypatch.setattr(arrays, "_MOST_DOUBLE_ROWS", 0)
    single, other = numbers()
    assert single != double and other == verdict
    np.testing.assert_allclose(single, double, atol=1e-4)


def test_sums_over_a_single_precision_design_are_exact_to_double_precision():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30_000, 4)).astype(np.float32, order="F")
    exact, weights, values = design.astype(float), rng.random(30_000), rng.normal(size=(30_000, 2))
    pairs = [
        (arrays.weighted_gram(design), exact.T @ exact),
        (arrays.weighted_gram(design, weights), exact.T * weights @ exact),
        (arrays.totals(values, design, weights), values.T * weights @ exact),
        (arrays.totals(weights, design), weights @ exact),
        (arrays.combine(design, values[:4]), exact @ values[:4]),
        (arrays.combine(design, weights[:4]), exact @ weights[:4]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)
