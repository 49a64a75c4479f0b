"""Size, coverage and verdicts with fitted NumPyro models of each kind."""

import numpy as np
import pytest

import cspcr_ppl as cs
from cspcr_ppl.citest.shifted import procedure_of
from tests.models.designs import DESIGNS, joint
from tests.rates import most_by_chance, rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


@pytest.mark.parametrize("name", DESIGNS)
def test_size(name):
    pvalues = []
    for replicate in range(1000):
        test, source = DESIGNS[name].replicate(0.0, np.random.default_rng([0, replicate]))
        pvalues.append(procedure_of(test).pvalue(source, replicate))
    assert 0.03 <= rate(f"{name}: size", np.array(pvalues) < 0.05) <= 0.07


@pytest.mark.parametrize("name", DESIGNS)
def test_power_coverage_and_verdicts(name):
    design, rng = DESIGNS[name], np.random.default_rng(1)
    large = design.rows(0.4, 0.3, 1_000_000, rng)
    x, z = large.codes["x"], large.z[:, 0]
    # The effect is the least-squares slope of Y on X at equal Z, whatever Y's true shape.
    truth = np.linalg.lstsq(np.c_[x, np.vander(z, 6)], large.y)[0][0]
    results = []
    for replicate in range(200):
        test, source = design.replicate(0.4, np.random.default_rng([1, replicate]))
        results.append(test.run(source, rng=replicate))
    assert rate(f"{name}: power", [r.pvalue < 0.05 for r in results]) >= 0.5
    covers = [r.effects[0].low < truth < r.effects[0].high for r in results]
    assert rate(f"{name}: covers", covers) >= 0.91
    assert rate(f"{name}: ok", [r.diagnostics.verdict == "ok" for r in results]) >= 0.9


def blocked_trial(effect, rng, n=400):
    """Each block of four has two treated rows, and a level of its own that moves V."""
    blocks, z = np.arange(n) // 4, rng.normal(size=n)
    x = rng.permuted(np.tile([0, 0, 1, 1], (n // 4, 1)), axis=1).ravel()
    v = rng.normal(z + effect * x + 1.5 * rng.normal(size=n // 4)[blocks])
    return {"x": x, "z": z, "v": v, "y": rng.normal(v, 0.5)}, blocks


def test_randomisation_blocks_as_clusters_keep_the_level_and_raise_the_power():
    model, rates = cs.CovariateModel(joint), {}
    for effect, as_clusters in [(0.0, True), (0.45, True), (0.45, False)]:
        pvalues = []
        for replicate in range(500):
            rng = np.random.default_rng([2, replicate])
            trials = blocked_trial(0.5, rng), blocked_trial(effect, rng)
            source, target = (
                cs.Data(**columns, cluster=blocks + 1000 * k if as_clusters else None)
                for k, (columns, blocks) in enumerate(trials)
            )
            test = cs.ShiftedCITest(model.fit(source, rng=rng), model.fit(target, rng=rng))
            pvalues.append(procedure_of(test).pvalue(source, replicate))
        name = f"blocked trial, effect {effect}, clusters {as_clusters}"
        rates[effect, as_clusters] = rate(name, np.array(pvalues) < 0.05)
    assert rates[0.0, True] <= most_by_chance(0.05, 500)
    assert rates[0.45, True] > rates[0.45, False] + 0.1
