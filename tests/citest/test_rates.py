"""Size, power and verdicts with declared models, in the paper's simulation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.tree import ExtraTreeRegressor

import cspcr_ppl as cs
from cspcr_ppl.citest.shifted import procedure_of
from cspcr_ppl.diagnostics.assumption import check_assumption
from tests.cells import CELLS, NULL, simulate
from tests.citest import small
from tests.rates import most_by_chance, rate

T = cs.ShiftedCITest
TESTS = {
    "default": T,
    "overlap": lambda *models: T(*models, weights="overlap"),
    "surrogate": lambda *models: T(*models, weights="surrogate"),
    "algorithm 1": T.published,
    "algorithm 2": lambda *models: T.published(*models, enhanced=True),
    "custom score": lambda *models: T(*models, score=lambda x, y, z: -np.abs(y - x - z[:, 0])),
    "no control": lambda *models: T(*models, control_variate=None),
    "memorising learner": lambda *models: T(*models, learner=ExtraTreeRegressor()),
    "useless learner": lambda *models: T(*models, learner=DummyRegressor()),
}
POOR_OVERLAP = "harsh null", "sharp null", "sharpest null", "farthest null"
EXACT, SAFE = (0.03, 0.065), (0, 0.065)


@pytest.mark.parametrize("test", ["default", "algorithm 2"])
def test_size_and_power_in_a_small_design(test):
    """A size of 0.2 or a power of 0.5 would pass less than once in a hundred runs."""

    def rejects(source, target, replicates):
        procedure = procedure_of(TESTS[test](small.model(source), small.model(target)))
        pvalues = [procedure.pvalue(small.rows(source, seed=k), k) for k in range(replicates)]
        return np.array(pvalues) < 0.05

    assert rate(f"{test}: size", rejects(0.5, 0.0, 150)) <= 0.11
    assert rate(f"{test}: power", rejects(0.0, 0.7, 40)) >= 0.75


@pytest.mark.parametrize("weights", ["surrogate", "exact ratio"])
def test_the_learners_error_is_counted_where_the_weights_miss_the_target(weights):
    """The trend's t has an sd of over 1.5 here if that error is left out."""
    source, target = small.model(8.0), small.model(0.0)

    def ratio(x, z, v):
        return np.exp(((v - z[:, 1] - 8 * x) ** 2 - (v - z[:, 1]) ** 2) / 8)

    procedure = procedure_of(T(source, target, ratio if weights == "exact ratio" else weights))
    found = [procedure.computed(small.rows(8.0, seed=k), k).corrected for k in range(60)]
    assert np.sqrt(np.mean([moments.studentised()[0] ** 2 for moments in found])) < 1.25


@cache
def pvalues(cell, test, replicates):
    """With and without the posteriors' variance. It leaves out the diagnostics, for speed."""
    found = []
    for replicate in range(replicates):
        rng = np.random.default_rng([0, replicate])
        procedure = procedure_of(TESTS[test](*CELLS[cell].models(rng)))
        computed = procedure.computed(CELLS[cell].data(rng), int(rng.integers(2**53)))
        found.append((computed.corrected.pvalue(), computed.plugin.pvalue()))
    return np.array(found).T


def misses(cell, test, figure):
    reason = (
        f"it rejects {figure} where the populations barely overlap, with a verdict that says so"
    )
    miss = pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
    return pytest.param(cell, test, SAFE, marks=miss)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "test", "bounds"),
    [
        ("null", "default", EXACT),
        ("null", "surrogate", EXACT),
        ("null", "algorithm 1", EXACT),
        ("null", "algorithm 2", EXACT),
        ("null, fitted on 400", "default", EXACT),
        ("null, fitted on 1,000", "default", EXACT),
        ("null, fitted on 400", "no control", SAFE),
        ("null", "custom score", SAFE),
        ("null", "no control", SAFE),
        ("null", "useless learner", SAFE),
        ("null", "memorising learner", SAFE),
        ("far null", "default", SAFE),
        ("binary null", "default", SAFE),
        ("heavy null", "default", SAFE),
        ("coefficient shift", "default", SAFE),
        *(
            (cell, test, SAFE)
            for cell in POOR_OVERLAP
            for test in ("default", "overlap", "surrogate")
        ),
        ("harsh null, binary Y", "surrogate", SAFE),
        ("harsh null, fitted on 1,000", "surrogate", SAFE),
        misses("harsh null", "algorithm 1", "0.677 ± 0.015"),
        misses("harsh null", "algorithm 2", "0.715 ± 0.014"),
    ],
)
def test_size(cell, test, bounds):
    # At 1,000 replicates the bound is only two errors from 0.05, so the main nulls get more.
    replicates = 3000 if test == "default" and cell in ("null", "coefficient shift") else 1000
    rejects = pvalues(cell, test, replicates)[0] < 0.05
    assert bounds[0] <= rate(f"{cell}, {test}: rejects", rejects) <= bounds[1]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["null, fitted on 400", "null, fitted on 1,000"])
def test_leaving_out_the_posteriors_would_lose_the_level(cell):
    rejects = pvalues(cell, "default", 1000)[1] < 0.05
    assert rate(f"{cell}: plug-in rejects", rejects) > most_by_chance(0.05, 1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "test", "replicates", "bounds"),
    [
        ("alternative", "algorithm 1", 1000, (0.38, 0.48)),
        ("alternative", "algorithm 2", 1000, (0.75, 0.85)),
        ("alternative", "default", 300, (0.978, 1)),
        ("far alternative", "default", 300, (0.9, 1)),
        ("far alternative", "surrogate", 300, (0.978, 1)),
        ("alternative, fitted on 1,000", "default", 300, (0.973, 1)),
        ("weak", "default", 300, (0.911, 1)),
    ],
)
def test_power(cell, test, replicates, bounds):
    rejects = pvalues(cell, test, replicates)[0] < 0.05
    assert bounds[0] <= rate(f"{cell}, {test}: rejects", rejects) <= bounds[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "test", "verdict", "bounds"),
    [
        ("identical", "default", "ok", (0.9, 1)),
        ("null", "default", "unreliable", (0, 0.15)),
        ("null", "surrogate", "unreliable", (0, 0.15)),
        ("null", "algorithm 1", "unreliable", (0, 0.15)),
        ("null", "algorithm 2", "unreliable", (0, 0.15)),
        ("coefficient shift", "default", "unreliable", (0, 0.02)),
        ("far null", "default", "unreliable", (0.9, 1)),
        ("harsh null", "default", "unreliable", (0.95, 1)),
        ("harsh null", "surrogate", "unreliable", (0.95, 1)),
        ("harsh null", "algorithm 1", "unreliable", (0.95, 1)),
        ("harsh null", "algorithm 2", "unreliable", (0.95, 1)),
    ],
)
def test_verdicts(cell, test, verdict, bounds):
    found = [r.diagnostics.verdict == verdict for r in simulate(CELLS[cell], TESTS[test], 100)]
    assert bounds[0] <= rate(f"{cell}, {test}: {verdict}", found) <= bounds[1]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["alternative", "alternative, fitted on 1,000"])
def test_intervals_cover_the_effect(cell):
    truth = CELLS[cell].beta * CELLS[cell].target.effect
    covers = [r.effect.low < truth < r.effect.high for r in simulate(CELLS[cell], T, 300)]
    assert 0.92 <= rate(f"{cell}: covers", covers) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "name"),
    [({"x_sd": 0.5}, "fit of source X|Z"), ({"square": 1}, "fit of source V|X,Z")],
)
def test_a_wrong_factor_is_flagged_by_name(truth, name):
    cell = replace(NULL, source=replace(NULL.source, **truth))
    results = simulate(cell, lambda *_: T(*NULL.models()), 100)
    flags = [name in [found.name for found in result.diagnostics.findings] for result in results]
    assert rate(f"{truth}: {name}", flags) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["null", "binary null", "far null"])
def test_the_assumption_check_keeps_its_level(cell):
    found = []
    for replicate in range(500):
        rng = np.random.default_rng(replicate)
        pair = [CELLS[cell].data(rng, population=name) for name in ("source", "target")]
        found.append(check_assumption(*pair, rng).pvalue < 0.05)
    assert rate(f"assumption in {cell}", found) <= 0.07


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize("slope", [0.0, 0.15])
def test_a_wrong_slope_in_the_target_is_flagged_and_the_right_one_is_not(slope):
    """The true slope is 0. On 5,000 rows, 0.15 is a partial correlation of 0.075."""
    test, rejected, flagged = T(small.model(0.0), small.model(slope)), [], []
    for k in range(500):
        target = small.rows(0.0, 5000, seed=1000 + k)
        result = test.run(small.rows(0.0, seed=k), target_data=target, rng=k)
        rejected.append(result.pvalue < 0.05)
        flagged.append("fit of target V|X,Z" in [f.name for f in result.diagnostics.findings])
    rate(f"declared slope {slope}: rejects", rejected)
    found = rate("flagged", flagged)
    assert found >= 0.95 if slope else found <= most_by_chance(0.01, 500)
