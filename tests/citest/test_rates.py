"""Size, power and verdicts by simulation. `pytest -m slow -s` prints each figure with its error."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.dummy import DummyRegressor
from sklearn.tree import ExtraTreeRegressor

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, admissions
from tests.cells import CELLS, NULL, simulate
from tests.support import ACTG, populations

pytestmark = pytest.mark.slow
T = cs.ShiftedCITest
TESTS = {
    "default": T,
    "surrogate": lambda *models: T(*models, weights="surrogate"),
    "algorithm 1": T.published,
    "algorithm 2": lambda *models: T.published(*models, enhanced=True),
    "custom score": lambda *models: T(*models, score=lambda x, y, z: -np.abs(y - x - z[:, 0])),
    "no control": lambda *models: T(*models, control_variate=None),
    "memorising learner": lambda *models: T(*models, learner=ExtraTreeRegressor()),
    "useless learner": lambda *models: T(*models, learner=DummyRegressor()),
}
SIZE, ANY = (0, 0.065), (0, 1)


def check(name, events, bounds):
    rate = np.mean(events)
    print(f"\nRATE {name}: {rate:.3f} ± {np.sqrt(rate * (1 - rate) / len(events)):.3f}", end="")
    return bounds[0] <= rate <= bounds[1]


@pytest.mark.parametrize(
    ("cell", "test", "rejects", "unreliable"),
    [
        ("null", "default", (0.03, 0.065), (0, 0.15)),
        ("null", "surrogate", (0.03, 0.065), (0, 0.15)),
        ("null", "custom score", SIZE, ANY),
        ("null", "no control", SIZE, ANY),
        ("null", "useless learner", SIZE, ANY),
        ("null", "algorithm 1", ANY, (0, 0.15)),
        ("null", "algorithm 2", ANY, (0, 0.15)),
        ("null", "memorising learner", SIZE, ANY),
        ("far null", "default", SIZE, (0.9, 1)),
        ("null, fitted on 400", "default", SIZE, ANY),
        ("null, fitted on 400", "no control", SIZE, ANY),
        ("null, fitted on 1,000", "default", SIZE, ANY),
        ("binary null", "default", SIZE, ANY),
        ("heavy null", "default", SIZE, ANY),
        ("coefficient shift", "default", SIZE, (0, 0.02)),
        ("harsh null", "default", ANY, (0.95, 1)),
        ("harsh null", "surrogate", ANY, (0.95, 1)),
        ("harsh null", "algorithm 1", ANY, (0.95, 1)),
        ("harsh null", "algorithm 2", ANY, (0.95, 1)),
        ("alternative", "algorithm 1", (0.38, 0.48), ANY),
        ("alternative", "algorithm 2", (0.75, 0.85), ANY),
        ("alternative", "default", (0.93, 1), ANY),
        ("far alternative", "surrogate", (0.93, 1), ANY),
        ("alternative, fitted on 1,000", "default", (0.88, 1), ANY),
        ("weak", "default", (0.8, 1), ANY),
    ],
)
def test_the_papers_cells(cell, test, rejects, unreliable):
    runs = [
        (r.pvalue, r.pvalue_plugin, r.diagnostics.verdict)
        for r in simulate(CELLS[cell], TESTS[test], 1000)
    ]
    pvalues, plugin, verdicts = map(np.array, zip(*runs, strict=True))
    if CELLS[cell].fit_rows:
        check(f"{cell}, {test}: plug-in rejects", plugin < 0.05, ANY)
    assert [
        check(f"{cell}, {test}: rejects", pvalues < 0.05, rejects),
        check(f"{cell}, {test}: unreliable", verdicts == "unreliable", unreliable),
    ] == [True, True]


def test_identical_models_are_mostly_ok():
    verdicts = [result.diagnostics.verdict for result in simulate(CELLS["identical"], T, 500)]
    assert check("identical: ok", np.array(verdicts) == "ok", (0.9, 1))


@pytest.mark.parametrize(
    ("truth", "name"),
    [({"x_sd": 0.5}, "fit of source X|Z"), ({"square": 1}, "fit of source V|X,Z")],
)
def test_a_wrong_factor_is_flagged_by_name(truth, name):
    cell = replace(NULL, source=replace(NULL.source, **truth))
    results = simulate(cell, lambda *_: T(*NULL.models()), 500)
    flags = [name in [found.name for found in result.diagnostics.findings] for result in results]
    assert check(f"{truth}: {name}", flags, (0.9, 1))


@pytest.mark.parametrize("cell", ["null", "binary null", "far null"])
def test_the_assumption_check_keeps_its_level(cell):
    from cspcr_ppl.diagnostics.assumption import check_assumption

    pvalues = []
    for replicate in range(500):
        rng = np.random.default_rng(replicate)
        pair = [CELLS[cell].data(rng, population=name) for name in ("source", "target")]
        pvalues.append(check_assumption(*pair, rng).pvalue)
    assert check(f"assumption in {cell}", np.array(pvalues) < 0.05, (0, 0.07))


def one_call(frames, replicates, **options):
    """Rejections of the one call on `frames(rng)`."""
    rejects = []
    for replicate in range(replicates):
        rng = np.random.default_rng(replicate)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ReliabilityWarning)
            rejects.append(cs.shifted_ci_test(*frames(rng), rng=replicate, **options).pvalue < 0.05)
    return rejects


def chance(rng, logit):
    return 1 * (rng.random(len(logit)) < special.expit(logit))


X_LAWS = {
    "normal": lambda rng, eta: rng.normal(eta),
    "binary": chance,
    "rare": lambda rng, eta: chance(rng, eta - 2.8),
    "count": lambda rng, eta: rng.poisson(2 * np.exp(eta / 2)),
    "categories": lambda rng, eta: (
        np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))
    ).argmax(1),
}
Y_LAWS = {
    "normal": lambda rng, eta: rng.normal(eta),
    "binary": chance,
    "rare": lambda rng, eta: chance(rng, eta / 2 - 3),
    "count": lambda rng, eta: rng.poisson(np.exp(eta / 3 - 1)),
}


@pytest.mark.parametrize(
    ("x", "y", "n", "p", "weights"),
    [
        ("rare", "rare", 500, 3, "surrogate"),
        ("count", "count", 500, 3, "surrogate"),
        ("categories", "normal", 500, 3, "surrogate"),
        ("binary", "binary", 500, 55, "surrogate"),
        ("binary", "normal", 500, 3, "full"),
        ("normal", "normal", 100, 3, "surrogate"),
    ],
)
def test_the_one_call_fits_on_the_tested_rows_and_keeps_its_level(x, y, n, p, weights):
    names = [f"z{k}" for k in range(p)]

    def population(rng, shift, effect):
        z = rng.normal(shift, 1, (n, p))
        xs = X_LAWS[x](rng, 0.7 * z[:, 0] - 0.4 * z[:, 1])
        v = rng.normal(effect * xs + z[:, 1] / 2 + shift)
        ys = Y_LAWS[y](rng, v + z[:, 0] + np.abs(z[:, 2]) - 1)
        return pd.DataFrame(z, columns=names).assign(x=xs, v=v, y=ys)

    def frames(rng):
        effect = 0.25 if x == "count" else 0.5
        return population(rng, 0, effect), population(rng, 0.2, 0).drop(columns="y")

    options = {"x": "x", "y": "y", "z": names, "v": "v", "weights": weights}
    if x == "categories":  # the target's V model then has a coefficient for each category
        options["categorical"] = ["x"]
    assert check(
        f"one call, X {x}, Y {y}, n {n}, p {p}, {weights}", one_call(frames, 1000, **options), SIZE
    )


def test_the_one_call_with_mixed_surrogates():
    def frames(rng):
        return admissions(0.4, 600, rng), admissions(0.0, 600, rng).drop(columns="died")

    assert check("one call, mixed surrogates", one_call(frames, 500, **ROLES), (0, 0.07))


def test_actg_175_with_the_treatment_permuted():
    source, target = populations("actg175/analysis.csv")

    def frames(rng):
        return [
            f.assign(treat=rng.permutation(f.treat)) for f in (source, target.drop(columns="cens"))
        ]

    assert check("ACTG 175, permuted", one_call(frames, 1000, **ACTG), (0, 0.07))
