"""Slips in preparing tables get a finding that names them, and sound tables get none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.citest.slips import find_slips
from tests.analysis import public
from tests.analysis.arms import spread
from tests.analysis.test_assumptions import check_of, seeded

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
one_call = partial(cs.shifted_ci_test, rng=0)
ROLES = {"x": "x", "y": "y", "z": "age", "v": "v"}
SLIPS = {"repeated_rows", "shared_rows", "units", "stray_arm", "lost_kind", "average"}
SOURCE, KNOWN = spread(seeded(), 600, on_v=0.5), spread(np.random.default_rng(1), 600, on_v=0.5)
TARGET = KNOWN.drop(columns="y")


def slips(result):
    return [check for check in result.diagnostics.findings if check.kind in SLIPS]


def kinds(source, target):
    z = [name for name in source if name not in ("x", "y", "v")]
    roles = {"x": "x", "z": z, "v": ["v"] if "v" in source else None}
    tables = cs.Data.from_frame(source, **roles, y="y"), cs.Data.from_frame(target, **roles)
    found = find_slips(*tables, None, False)
    return [part.kind.value for part in (*found.checks, *found.notes)]


def coarse(rng, n, width, with_v=True):
    """Every column is discrete and they go together, so many rows are equal."""
    frail = rng.normal(size=n)
    rows = pd.DataFrame({f"z{k}": rng.normal(frail).round().clip(-2, 2) for k in range(width)})
    rows["x"] = 1 * (rng.normal(frail) > 0.5)
    if with_v:
        rows["v"] = rng.poisson(np.exp(frail / 2 + rows.x))
    return rows.assign(y=1 * (rng.normal(frail + rows.x) > 1.5))


@pytest.mark.parametrize(("copies", "level"), [(600, "unreliable"), (30, "caution")])
@pytest.mark.parametrize("side", [0, 1])
def test_rows_that_a_merge_repeated(copies, level, side):
    tables = [SOURCE, TARGET]
    tables[side] = pd.concat([tables[side], tables[side][:copies]])
    (check,) = slips(one_call(*tables, **ROLES))
    assert (check.level, check.facts["count"]) == (level, copies)
    assert f"{tables[side].age.iloc[0]:g}" in check.advice
    tables[side] = tables[side].assign(person=tables[side].index)
    assert not slips(one_call(*tables, **ROLES, cluster="person"))


@pytest.mark.parametrize("with_v", [True, False])
@pytest.mark.parametrize("width", [1, 3, 6, 12])
def test_equal_rows_are_natural_among_discrete_columns_until_they_are_copied(width, with_v):
    for rng, n in zip(seeded().spawn(6), [200, 2000, 20_000] * 2, strict=True):
        source, target = (coarse(rng, n, width, with_v) for _ in range(2))
        assert kinds(source, target) == []
    if width > 1:
        assert "repeated_rows" in kinds(pd.concat([source] * 2), target)
    if width == 12:
        assert "repeated_rows" in kinds(pd.concat([source[:2000], source[:300]]), target)


def test_source_rows_in_the_target_are_no_evidence_for_the_assumption():
    others = KNOWN[:100].assign(y=KNOWN.y[:100] - 1.5 * KNOWN.x[:100])
    alone, nested = (
        one_call(SOURCE, rows, **ROLES) for rows in (others, pd.concat([SOURCE, others]))
    )
    assert check_of(nested, "shared_rows").facts["count"] == 600
    assert nested.diagnostics.assumption.pvalue == pytest.approx(
        alone.diagnostics.assumption.pvalue
    )
    result = one_call(SOURCE, pd.concat([SOURCE, TARGET]), **ROLES)
    assert result.diagnostics.assumption is None and not result.assumption_free
    result = one_call(SOURCE, pd.concat([SOURCE, TARGET]).drop(columns="y"), **ROLES)
    assert result.diagnostics.verdict == "ok" and "600 of the target's 1,200" in result.summary()


@pytest.mark.parametrize("factor", [2.2, 0.1, 1000])
@pytest.mark.parametrize(("column", "level"), [("v", 0), ("age", 0), ("age", 4)])
def test_a_column_in_other_units(factor, column, level):
    source, target = (rows.assign(**{column: rows[column] + level}) for rows in (SOURCE, TARGET))
    target[column] *= factor
    check = check_of(one_call(source, target, **ROLES), "units")
    assert check.facts == {"column": column, "factor": pytest.approx(factor, rel=0.15)}


def test_a_narrower_population_is_not_in_other_units():
    assert (
        kinds(SOURCE.assign(age=60 + 12 * SOURCE.age), TARGET.assign(age=65 + 4 * TARGET.age)) == []
    )


@pytest.mark.parametrize(("names", "slip"), [(("control", "drug"), "durg"), ((0, 1), 11)])
def test_a_mistyped_arm(names, slip):
    source, target = (
        rows.assign(x=rows.x.map(dict(enumerate(names)))) for rows in (SOURCE, TARGET)
    )
    source.loc[0, "x"] = slip
    result = one_call(source, target, **ROLES)
    assert check_of(result, "stray_arm").facts["values"] == [repr(slip)]


@pytest.mark.parametrize("blank", [["y"], ["y", "died"]])
def test_missing_values_that_take_every_censored_row(blank):
    rng = seeded()
    died = 1.0 * (rng.random(600) < 0.6)
    source = SOURCE.assign(y=rng.exponential(size=600), died=died)
    whole = one_call(source, source[::-1].assign(age=KNOWN.age), **ROLES, event="died", horizon=1)
    events = int((died * (source.y < 1)).sum())
    assert whole.rows["target events"] == events and not slips(whole)
    assert f"with {events} events ('died' = 1)" in " ".join(whole.summary().split())
    source[blank] = source[blank].where(source.died == 1)
    (check,) = slips(one_call(source, TARGET, **ROLES, event="died"))
    assert (check.level, check.facts["column"]) == ("unreliable", "died")


def test_missing_values_that_take_one_kind_of_covariate():
    source, target = (rows.assign(ward=np.resize(list("abc"), 600)) for rows in (SOURCE, TARGET))
    target["v"] = target.v.mask(target.ward == "b")
    (check,) = slips(one_call(source, target, **ROLES | {"z": ["age", "ward"]}))
    assert "200 of the target's 200 rows with 'ward' = b" in check.advice


def test_a_declared_test_names_codes_for_missing():
    source = cs.Data.from_frame(SOURCE.assign(y=SOURCE.y.mask(SOURCE.index < 9, -999)), **ROLES)
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear()).fit(source)
    check = check_of(cs.ShiftedCITest(model, model).run(source, rng=0), "missing_codes")
    assert check.facts == {"column": "y", "codes": [-999], "count": 9}


def test_the_summary_says_when_clipping_parts_the_test_from_the_interval():
    rng = seeded()
    wild = (rng.random(600) < 0.03) * rng.normal(0, 300, 600)
    result = one_call(SOURCE.assign(y=SOURCE.y + SOURCE.x + wild), TARGET, **ROLES)
    assert result.pvalue < 1e-4 and result.effect.low < 0 < result.effect.high
    assert "the test clips its extreme values" in " ".join(result.summary().split())


@pytest.mark.parametrize("name", public.TABLES)
def test_real_tables_get_none_of_these(name):
    source, target, roles = public.TABLES[name]()
    assert slips(one_call(source, target, **roles, rng=0)) == []
