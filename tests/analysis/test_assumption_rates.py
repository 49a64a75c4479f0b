"""Rates under each assumption, where the default one fails."""

import numpy as np
import pytest
from scipy import special, stats

import cspcr_ppl as cs
from tests.analysis.assumed import ROLES, clinics, frail, history, keeping
from tests.rates import most_by_chance, rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]


def generators(count):
    return (np.random.default_rng([0, replicate]) for replicate in range(count))


@pytest.mark.parametrize(("strength", "reference"), [(0.5, "rows"), (1, "rows"), (1, "models")])
def test_a_hidden_cause_seldom_gives_a_finding_that_is_ok(strength, reference):
    pairs = (frail(rng, strength) for rng in generators(500))
    results = [
        cs.shifted_ci_test(s, t.drop(columns="y"), **ROLES, reference=reference) for s, t in pairs
    ]
    name = f"hidden cause {strength}, {reference}"
    rate(f"{name}: rejects", [r.pvalue < 0.05 for r in results])
    silent = [r.pvalue < 0.05 and r.diagnostics.verdict == "ok" for r in results]
    assert rate(f"{name}: rejects with ok", silent) <= 0.12


@pytest.mark.parametrize("case", ["plain", "curved, uneven", "useless", "clusters, weights"])
def test_nothing_assumed(case):
    rejects, ratios, options = [], [], {}
    for rng in generators(1000 if case == "curved, uneven" else 500):
        (source, target), chances = frail(rng, n=4000), 0.075
        if case == "curved, uneven":
            target["y"] += (
                0.4 * target.v**2 + np.sin(2 * target.age) + target.v.abs() * target.risk / 2
            )
            chances = special.expit(
                -3.1 + 0.8 * target.x + target.v * (target.x - 0.5) + 0.4 * target.age
            )
        elif case == "useless":
            source["y"], target["y"] = rng.normal(size=1000), rng.normal(target.risk)
        elif case == "clusters, weights":
            target["school"], target["weight"] = (
                target.index // 20,
                rng.lognormal(target.age / 3, 0.3),
            )
            target["x"] = rng.integers(2, size=200)[target.school]
            target["y"] += rng.normal(size=200)[target.school]
            options = {"cluster": "school", "row_weights": "weight"}
        known = keeping(target, chances, rng)
        result = cs.shifted_ci_test(source, known, **ROLES, **options, assume="nothing")
        rejects.append(result.pvalue < 0.05)
        ratios.append(result.effect.se / result.context.target_effects[0].se)
    print(f"\nRATIO nothing, {case}: {np.mean(ratios):.3f} ± {stats.sem(ratios):.3f}")
    assert rate(f"nothing, {case}: rejects", rejects) <= 0.07
    assert np.mean(ratios) <= {"plain": 0.65}.get(case, 1.05)


@pytest.mark.parametrize("case", ["linear", "skewed", "clusters, weights"])
def test_surrogacy(case):
    effects, index, options = [], [], {}
    for rng in generators(1000 if case != "clusters, weights" else 500):
        source, target = history(rng, skewed=case == "skewed")
        if case == "clusters, weights":
            for k, rows in enumerate((source, target)):
                rows["school"], rows["weight"] = (
                    50 * k + rows.index // 20,
                    rng.lognormal(0, 0.4, 1000),
                )
            target["v"] += rng.normal(size=100)[target.school]
            source["y"] += rng.normal(size=100)[source.school]
            options = {"cluster": "school", "row_weights": "weight"}
        effects.append(
            cs.shifted_ci_test(source, target, **ROLES, **options, assume="surrogacy").effect
        )
        first, second = (
            np.c_[np.ones(1000), rows[["age", "risk", "v"]]] for rows in (source, target)
        )
        predicted = second @ np.linalg.lstsq(first, source.y)[0]
        index.append(np.linalg.lstsq(np.c_[target.x, second[:, :3]], predicted)[0][0])
    ratio = np.mean([effect.se for effect in effects]) / np.std(index)
    print(f"\nRATIO surrogacy, {case}: se over the index's sd {ratio:.3f}")
    assert (
        0.93 <= rate(f"surrogacy, {case}: covers", [e.low < 0.4 < e.high for e in effects]) <= 0.97
    )
    assert case != "linear" or ratio <= 1.15


@pytest.mark.parametrize("spread", [0.1, 0.3])
def test_sites_cover_a_new_site(spread):
    covers, plain = [], []
    for rng in generators(400):
        source, target, truth = clinics(rng, spread)
        result = cs.shifted_ci_test(source, target, **ROLES, sites="clinic")
        covers.append(result.effect.low < truth < result.effect.high)
        plain.append(abs(result.effect.estimate - truth) < 1.96 * result.sites[0].plain_se)
    rate(f"sites, spread {spread}: covers without them", plain)
    assert rate(f"sites, spread {spread}: covers", covers) >= 0.91


def test_sites_keep_the_level_where_x_acts_by_chance_in_each():
    pairs = (clinics(rng, 0.3, mean=0.0) for rng in generators(400))
    pvalues = [cs.shifted_ci_test(s, t, **ROLES, sites="clinic").pvalue for s, t, _ in pairs]
    assert rate("sites: rejects", np.array(pvalues) < 0.05) <= most_by_chance(0.05, 400)
