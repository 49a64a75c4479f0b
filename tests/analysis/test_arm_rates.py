"""Coverage of the averages, ratios and subgroups, and the size and power of the wider tests."""

import numpy as np
import pytest

import cspcr_ppl as cs
from tests.analysis.arms import ROLES, chosen, doses, pair, spread, truths
from tests.rates import rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")]
PLAIN = {"x": "x", "y": "y", "z": "age", "v": "v"}


def generators(count):
    return (np.random.default_rng([0, replicate]) for replicate in range(count))


@pytest.mark.parametrize("average", ["overlap", "all", "treated"])
@pytest.mark.parametrize("design", ["binary", "clustered"])
def test_intervals_cover(average, design):
    effect, ratio, by_site = truths(average, **{design: True})
    options = {"average": average, "by": "site"} | (
        {"cluster": "home"} if design != "binary" else {}
    )
    covers = {"effect": [], "ratio": [], "subgroups": []}
    for rng in generators(600):
        result = cs.shifted_ci_test(*pair(rng, **{design: True}), **ROLES, **options)
        found, groups = result.effect, result.subgroups
        covers["effect"].append(found.low < effect < found.high)
        covers["ratio"].append(found.ratio_low < ratio < found.ratio_high)
        covers["subgroups"] += list((groups.low < by_site) & (by_site < groups.high))
    rates = [rate(f"{design}, {average}: {name} covers", own) for name, own in covers.items()]
    assert min(rates) >= 0.93 and max(rates) <= 0.97


def test_subgroups_that_are_alike_seldom_differ():
    pairs = ((spread(rng, 1000, on_v=0.2), spread(rng, 1000, on_v=0.6)) for rng in generators(600))
    results = (cs.shifted_ci_test(s, t.drop(columns="y"), **PLAIN, by="age") for s, t in pairs)
    assert 0.03 <= rate("equal subgroups", [r.by_group[0].pvalue < 0.05 for r in results]) <= 0.07


NULLS = {
    "two columns of X": (lambda rng, on_v: doses(rng, 1000, on_v=on_v), {"x": ["dose", "drug"]}),
    "any": (lambda rng, on_v: spread(rng, 1000, of_v=1 + on_v, on_v=on_v), {"detect": "any"}),
    "any, skewed": (lambda rng, on_v: spread(rng, 1000, on_v=on_v, skewed=True), {"detect": "any"}),
    "any, categories": (lambda rng, on_v: chosen(rng, 1000, on_v), {"detect": "any"}),
}


@pytest.mark.parametrize("name", NULLS)
def test_size(name):
    """X moves V in the source alone."""
    make, options = NULLS[name]
    pairs = ((make(rng, 0.5), make(rng, 0.0).drop(columns="y")) for rng in generators(800))
    rejects = [cs.shifted_ci_test(*tables, **PLAIN | options).pvalue < 0.05 for tables in pairs]
    assert 0.03 <= rate(f"{name}: size", rejects) <= 0.07


def test_any_finds_a_wider_spread():
    """Y's sd given Z is 1.3 times as large."""
    of_y = (1.3**2 * 1.49 - 0.49) ** 0.5
    pairs = (
        (spread(rng, 1000, of_y), spread(rng, 1000).drop(columns="y")) for rng in generators(200)
    )
    rejects = [cs.shifted_ci_test(*tables, **PLAIN, detect="any").pvalue < 0.05 for tables in pairs]
    assert rate("a spread of 1.3: power", rejects) >= 0.8
