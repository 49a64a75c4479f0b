"""Size, power, coverage and verdicts of the one call, with its defaults."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.analysis import public
from tests.analysis.admissions import ROLES, admissions
from tests.analysis.designs import DESIGNS, coin, tables
from tests.rates import most_by_chance, rate

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
REPLICATES = 300
SIZE = most_by_chance(0.05, REPLICATES)


def results(make, replicates=REPLICATES, **options):
    """The one call on `make(rng)`, which gives the source, the target and the roles."""
    for replicate in range(replicates):
        source, target, roles = make(np.random.default_rng([1, replicate]))
        yield cs.shifted_ci_test(source, target, **roles, **options, rng=replicate)


def rejects(found):
    return [result.pvalue < 0.05 for result in found]


def test_the_level_over_many_designs():
    """A size of 0.05 passes 99 times in 100, and one of 0.08 fails 19 times in 20."""
    names = ["linear", "binary", "skewed", "zeros", "curve", "step", "product", "heavy", "far"]
    names.append("risk_score")
    designs = {name: cs.studies.TableDesign(name, n=250) for name in names}
    study = cs.studies.run_study(designs, "default", replicates=100, rng=0, common_seeds=False)
    pvalues = study.pvalues["pvalue"]
    assert pvalues.notna().sum() == 1000
    assert rate("size", pvalues < 0.05) <= 0.066


def test_power_under_a_threshold():
    """A power of 0.5 would pass about once in fifty runs."""
    alternative = results(lambda rng: tables("risk_score", rng, 0.8, n=400, width=3), 20)
    assert rate("power", rejects(alternative)) >= 0.75


@cache
def null_runs(name):
    found = results(lambda rng: tables(name, rng))
    return np.array([(r.pvalue < 0.05, r.diagnostics.verdict == "ok") for r in found]).T


NULLS = [name for name in DESIGNS if name != "varying"]
MISSED = {
    "effect_elsewhere": "0.103 ± 0.018 are rejected",
}


def marked(name):
    if name not in MISSED:
        return name
    miss = pytest.mark.xfail(strict=True, raises=AssertionError, reason=MISSED[name])
    return pytest.param(name, marks=miss)


@pytest.mark.slow
@pytest.mark.parametrize("name", [marked(name) for name in NULLS])
def test_size(name):
    rejected, _ = null_runs(name)
    assert rate(f"{name}: rejects", rejected) <= SIZE


@pytest.mark.slow
@pytest.mark.parametrize("name", NULLS)
def test_verdict_under_the_null(name):
    _, ok = null_runs(name)
    # In this design half of the source lies outside the target's range, which is worth a warning.
    flagged = name == "effect_elsewhere"
    assert rate(f"{name}: {'flagged' if flagged else 'ok'}", ok != flagged) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "slope", "shift", "effect"),
    [("plain", 0.18, 0.4, 0.18), ("plain", 0.27, 1.2, 0.27), ("varying", 0.25, 0.4, 0.35)],
)
def test_power_and_coverage(name, slope, shift, effect):
    found = list(results(lambda rng: tables(name, rng, slope, shift=shift)))
    covers = [result.effect.low < effect < result.effect.high for result in found]
    assert rate(f"{name}, shift {shift}: rejects", rejects(found)) >= 0.8
    assert 0.92 <= rate(f"{name}, shift {shift}: covers", covers) <= 0.98


X_LAWS = {
    "normal": lambda rng, eta: rng.normal(eta),
    "binary": coin,
    "rare": lambda rng, eta: coin(rng, eta - 2.8),
    "count": lambda rng, eta: rng.poisson(2 * np.exp(eta / 2)),
    "categories": lambda rng, eta: (
        np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))
    ).argmax(1),
}
Y_LAWS = {
    "normal": lambda rng, eta: rng.normal(eta),
    "binary": coin,
    "rare": lambda rng, eta: coin(rng, eta / 2 - 3),
    "count": lambda rng, eta: rng.poisson(np.exp(eta / 3 - 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "y", "n", "width", "weights"),
    [
        ("rare", "rare", 500, 3, "overlap"),
        ("count", "count", 500, 3, "overlap"),
        ("categories", "normal", 500, 3, "overlap"),
        ("binary", "binary", 500, 55, "overlap"),
        ("binary", "normal", 500, 3, "full"),
        ("normal", "normal", 100, 3, "surrogate"),
    ],
)
def test_size_with_each_kind_of_x_and_y(x, y, n, width, weights):
    names = [f"z{k}" for k in range(width)]

    def population(rng, shift, effect):
        z = rng.normal(shift, 1, (n, width))
        xs = X_LAWS[x](rng, 0.7 * z[:, 0] - 0.4 * z[:, 1])
        v = rng.normal(effect * xs + z[:, 1] / 2 + shift)
        ys = Y_LAWS[y](rng, v + z[:, 0] + np.abs(z[:, 2]) - 1)
        return pd.DataFrame(z, columns=names).assign(x=xs, v=v, y=ys)

    def make(rng):
        source = population(rng, 0, 0.25 if x == "count" else 0.5)
        roles = {"x": "x", "y": "y", "z": names, "v": "v"}
        return source, population(rng, 0.2, 0).drop(columns="y"), roles

    found = results(make, 1000, weights=weights, categorical=["x"] * (x == "categories"))
    assert rate(f"X {x}, Y {y}, n {n}, {width} of Z, {weights}", rejects(found)) <= 0.065


@pytest.mark.slow
def test_size_with_mixed_surrogates():
    def make(rng):
        return admissions(0.4, 600, rng), admissions(0.0, 600, rng).drop(columns="died"), ROLES

    assert rate("mixed surrogates", rejects(results(make, 500))) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("name", public.TABLES)
def test_a_placebo_in_a_real_table(name):
    source, target, roles = public.TABLES[name]()
    covariates = roles["z"] + roles["v"]
    complete = source.dropna(subset=[*covariates, roles["y"]]), target.dropna(subset=covariates)

    def make(rng):
        tables = (table.assign(placebo=rng.integers(2, size=len(table))) for table in complete)
        return *tables, roles | {"x": "placebo"}

    found = list(results(make, 200))
    assert rate(f"{name}, placebo: rejects", rejects(found)) <= most_by_chance(0.05, 200)
    assert rate(f"{name}, placebo: ok", [r.diagnostics.verdict == "ok" for r in found]) >= 0.9
