"""The shortcuts for long and wide tables give what the plain path gives."""

import subprocess
import sys

import numpy as np
import pytest

import cspcr_ppl as cs
from cspcr_ppl.analysis import table_analysis
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.regressors import Regressors
from cspcr_ppl.learners.terms import evaluate


def draw(name, n, effect=0.0):
    return cs.studies.TableDesign(name, effect=effect, n=n).simulate(rng=0)


def test_numbers_taken_at_once_are_those_taken_a_column_at_a_time():
    source, target, roles = draw("wide", 200, effect=0.5)
    roles["z"] = roles["z"][:30]
    for table in (source, target):
        table["z1"], table["z2"] = table.z1.round().astype("int8"), 1.0 * (table.z2 > 0)
        table["z3"] = table.z3.mask(table.index % 40 == 0).astype("float32")
    plain = cs.shifted_ci_test(source, target, **roles, rng=0)
    boxed = cs.shifted_ci_test(source.astype(object), target.astype(object), **roles, rng=0)
    assert plain.pvalue == pytest.approx(boxed.pvalue, rel=1e-9)
    assert plain.rows == boxed.rows and plain.rows["source rows missing z3"] == 5


def test_an_infinite_number_is_still_named_by_its_row():
    source, target, roles = draw("linear", 100)
    target.loc[7, "z2"] = np.inf
    with pytest.raises(cs.InputError, match=r"'z2', row 7 of the target table"):
        cs.shifted_ci_test(source, target, **roles)


def test_models_fitted_to_some_of_the_rows_hardly_move_the_result(monkeypatch):
    source, target, roles = draw("skewed", 12_000, effect=0.1)
    whole = cs.shifted_ci_test(source, target, **roles, rng=0)
    monkeypatch.setattr(table_analysis, "_GUIDING_ROWS", 4000)
    part = cs.shifted_ci_test(source, target, **roles, rng=0)
    assert {fit.n_rows for fit in part.diagnostics.convergence} == {4000}
    assert part.rows == whole.rows
    assert part.effect.estimate == pytest.approx(whole.effect.estimate, abs=whole.effect.se / 4)
    assert part.effect.se == pytest.approx(whole.effect.se, rel=0.02)


@pytest.mark.parametrize("column", ["z0", "v0"])
def test_a_rare_category_is_not_lost_to_the_models(column, monkeypatch):
    source, target, roles = draw("linear", 3000)
    for table in (source, target):
        table[column] = np.where(table.index < 3, "rare", np.where(table[column] > 0, "a", "b"))
    monkeypatch.setattr(table_analysis, "_GUIDING_ROWS", 500)
    result = cs.shifted_ci_test(source, target, **roles, rng=0)
    assert {fit.n_rows for fit in result.diagnostics.convergence} == {3000}
    assert result.diagnostics.weights.n_zero == 0


def test_designs_that_grow_from_one_do_not_overwrite_each_other():
    source, target, roles = draw("linear", 100)
    covariates = {role: roles[role] for role in "xzv"}
    tables = cs.Data.from_frame(source, **roles), cs.Data.from_frame(target, **covariates)
    pooled = Pooled(*tables, None)
    design, dictionary = (
        Regressors.of_lines(pooled, pooled.source_rows, pooled.x),
        pooled.dictionary,
    )
    start = design.matrix.copy()
    few = dictionary.spline(0, 4)
    many = [term for k in range(5) for term in dictionary.spline(k, 30)]
    branches = [(design.with_terms(terms), terms) for terms in (few, few[::-1], many)]
    later = branches[0][0].with_terms(many[:9])
    for grown, terms in [*branches, (later, few + many[:9]), (design, [])]:
        assert np.array_equal(grown.matrix, np.c_[start, evaluate(terms, dictionary.columns)])


def test_a_verdict_and_a_summary_need_neither_arviz_nor_jax():
    code = (
        "import sys, numpy as np, pandas as pd, cspcr_ppl as cs\n"
        "table = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 4)), columns=[*'xyzv'])\n"
        "target = table[200:].assign(z=table.z + 0.5).drop(columns='y')\n"
        "result = cs.shifted_ci_test(table[:200], target, x='x', y='y', z='z', v='v')\n"
        "result.summary()\n"
        "assert not {'arviz', 'jax'} & set(sys.modules)\n"
        "assert result.diagnostics.pareto_k < 0.7 and 'arviz' in sys.modules\n"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
