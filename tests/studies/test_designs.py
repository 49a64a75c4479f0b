"""The table designs have the answers that they claim, and run as any other study does."""

import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cspcr_ppl as cs
from cspcr_ppl.studies import TableDesign, run_study, table_designs
from cspcr_ppl.studies.design_laws import LAWS, Draw
from cspcr_ppl.studies.replicate import Tables
from cspcr_ppl.studies.surrogate_index import surrogate_index
from tests.studies.support import small
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error:The study runs without workers")


def source_only(source, target, roles, rng):
    rows = source.sample(frac=0.9, random_state=rng)
    fit = sm.OLS(rows[roles["y"]], sm.add_constant(rows[[roles["x"], *roles["z"]]])).fit()
    return fit.pvalues[roles["x"]]


def x_moves_the_target(design):
    """Whether the target's V or Y changes with X when Z and all the noise stay as they are."""
    law, outcomes = LAWS[design.name], []
    for x in (0.0, 2.0):
        fixed = replace(law, x=lambda d, z, x=x: np.full(d.n, x))
        draw = Draw(np.random.default_rng(0), 200, in_target=True)
        table = pd.DataFrame(fixed.columns(draw, design.effect))
        z, v = table.filter(like="z").to_numpy().T, table.filter(like="v").to_numpy().squeeze()
        direct = design.effect * law.direct(z, x) if law.direct else 0
        outcomes.append(law.y(draw, z, x, v) + direct)
    return not np.array_equal(*outcomes)


def test_x_acts_in_the_target_under_each_alternative_and_under_no_null():
    nulls, alternatives = table_designs(), table_designs(alternative=True)
    assert (len(nulls), len(alternatives)) == (19, 12)
    assert [name for name, design in nulls.items() if x_moves_the_target(design)] == []
    assert all(map(x_moves_the_target, alternatives.values()))


@pytest.mark.parametrize("name", LAWS)
def test_a_design_draws_what_its_roles_name_and_no_target_outcomes(name):
    design = TableDesign(name, n=40, n_target=50)
    source, target, roles = design.simulate(rng=0)
    assert (len(source), len(target)) == (40, 50)
    assert list(target) == [*roles["z"], *roles["v"], roles["x"]]
    assert list(source) == [*target, roles["y"]]
    assert np.isfinite(source).all(axis=None)
    assert f"| `{name}` | {design.description} |" in (ROOT / "docs/studies.md").read_text()


@pytest.mark.parametrize(("name", "slope"), [("linear", 0.6 * 0.2), ("direct", 0.11)])
def test_the_index_finds_the_slope_of_a_linear_design(name, slope):
    design = table_designs(name, alternative=True, n=100_000)[name]
    found, error = surrogate_index(Tables(*design.simulate(rng=0)))
    assert abs(found - slope) < 4 * error < 0.02


def test_the_index_is_two_regressions_with_sandwich_variances():
    source, target, roles = TableDesign("many_surrogates", n=150, n_target=90).simulate(rng=0)
    given, everything = ["const", "x", *roles["z"]], ["const", "x", *roles["z"], *roles["v"]]
    rows = sm.add_constant(target)
    first = sm.OLS(source["y"], sm.add_constant(source)[everything]).fit(cov_type="HC1")
    second = sm.OLS(first.predict(rows[everything]), rows[given]).fit(cov_type="HC1")
    slopes = np.array([sm.OLS(rows[name], rows[given]).fit().params["x"] for name in everything])
    error = np.sqrt(second.bse["x"] ** 2 + slopes @ first.cov_params() @ slopes)
    found = surrogate_index(Tables(source, target, roles))
    np.testing.assert_allclose(found, [second.params["x"], error])


def test_the_index_fails_where_it_has_more_columns_than_rows():
    with pytest.warns(cs.ReliabilityWarning, match="cannot fit 203 coefficients"):
        run_study(TableDesign("wide", n=100), "surrogate_index", replicates=1, rng=0)


@pytest.mark.filterwarnings("ignore:This p-value is unreliable")
def test_each_row_is_the_one_call_on_the_tables_of_its_seed():
    design = TableDesign("far", n=200)
    options = {name: {"method": name} for name in ("default", "algorithm1", "algorithm2")}
    options["surrogate"] = {"weights": "surrogate"}
    with warnings.catch_warnings(action="error", category=cs.ReliabilityWarning):
        rows = run_study(design, list(options), replicates=1, rng=0).pvalues
    assert "unreliable" in set(rows["verdict"])
    for row in rows.itertuples():
        source, target, roles = design.simulate(rng=row.seed)
        again = cs.shifted_ci_test(source, target, **roles, rng=row.seed, **options[row.method])
        assert (row.pvalue, row.verdict) == (again.pvalue, again.diagnostics.verdict)


def test_a_method_keeps_its_verdict_and_cannot_alter_what_the_next_one_sees():
    def destructive(source, target, roles, rng):
        assert roles["y"] not in target
        result = cs.shifted_ci_test(source, target, **roles, rng=rng)
        source["y"], target["v0"] = source["x"], target["x"]
        roles["z"].clear()
        return result

    methods = {"first": destructive, "second": "default"}
    rows = run_study(TableDesign("linear", n=200), methods, replicates=1, rng=0).pvalues
    first, second = rows[["pvalue", "verdict", "findings"]].to_numpy().tolist()
    assert first == second
    assert first[1] != ""


def test_a_study_silences_no_warning_while_it_runs():
    def warning(source, target, roles, rng):
        warnings.warn("from elsewhere", cs.ReliabilityWarning, stacklevel=1)
        return 0.5

    with pytest.warns(cs.ReliabilityWarning, match="from elsewhere"):
        run_study(TableDesign("linear", n=30), {"mine": warning}, replicates=1, rng=0)


@pytest.mark.parametrize("returned", [True, np.False_, None, "0.5", [0.5], 1.5, np.nan])
def test_what_is_not_a_pvalue_is_a_failure(returned):
    with pytest.warns(cs.ReliabilityWarning, match="2 of 2 tests failed.*p-value"):
        run_study(TableDesign("linear", n=30), {"mine": lambda *_: returned}, replicates=2, rng=0)


def test_workers_and_checkpoints_give_the_same_rows_and_notice_a_changed_method(tmp_path):
    grid = {"name": ["binary", "heavy"], "effect": [0, 0.3], "n": 60}
    study = {"grid": grid, "replicates": 3, "rng": 0}
    methods = {"index": "surrogate_index", "mine": source_only}
    serial, filters = run_study(TableDesign, methods, **study).pvalues, list(warnings.filters)
    assert serial["pvalue"].notna().all()
    with joblib.parallel_config(backend="threading"):
        shared = run_study(TableDesign, methods, **study, n_jobs=2, checkpoint=tmp_path)
    assert warnings.filters == filters
    resumed = run_study(TableDesign, methods, **study, checkpoint=tmp_path)
    for frame in (shared.pvalues, resumed.pvalues, cs.read_checkpoint(tmp_path)):
        pd.testing.assert_frame_equal(frame, serial, check_exact=True)
    changed = methods | {"mine": lambda *arguments: source_only(*arguments) / 2}
    with pytest.raises(cs.InputError, match="the p-value has changed"):
        run_study(TableDesign, changed, **study, checkpoint=tmp_path)


def test_a_checkpoint_of_another_law_is_refused(tmp_path, monkeypatch):
    study = {"methods": "surrogate_index", "replicates": 1, "rng": 0, "checkpoint": tmp_path}
    run_study(TableDesign("linear"), **study)
    monkeypatch.setitem(LAWS, "linear", replace(LAWS["linear"], shift=()))
    with pytest.raises(cs.InputError, match="the target's X has changed"):
        run_study(TableDesign("linear"), **study)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: table_designs(["linear", "stepp"]), "one of linear, direct.*got 'stepp'"),
        (lambda: table_designs([]), "names is empty"),
        (lambda: table_designs("step", alternative=True), "no standard effect"),
        (lambda: table_designs(alternative=0.3), "True or False"),
        (lambda: TableDesign("step", effect=np.nan), "finite number"),
        (lambda: TableDesign("step", n=5), "n must be an integer of at least 30"),
        (lambda: TableDesign("wide", n_target=10**7), "Lower n_target"),
        (lambda: run_study(TableDesign("step"), "index"), "surrogate_index"),
        (lambda: run_study(TableDesign("step"), {"m": lambda s, t: 0.5}), "roles, rng"),
        (lambda: run_study(small(), "surrogate_index"), "methods must be names"),
        (lambda: run_study({"a": small(), "b": TableDesign("step")}), "cannot have both"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(cs.InputError, match=message):
        call()
