import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cspcr_ppl as cs
from tests.analysis import field

SOURCE, TARGET, ROLES = field.candidates(np.random.default_rng(0), n=800, count=12, effect=0.3)
REAL = {"x0", "x2", "x5"}  # x6 and x11 matter only in the source


def run(source=SOURCE, target=TARGET, **options):
    return cs.screen(source, target, **ROLES | options)


@pytest.fixture(scope="module")
def found():
    return run()


def test_it_finds_what_matters_in_the_target(found):
    table = found.table
    assert list(table)[:7] == ["name", "pvalue", "qvalue", "estimate", "low", "high", "verdict"]
    assert table.name.tolist() == ROLES["x"] and set(table.name[table.qvalue < 0.01]) == REAL
    assert table.qvalue.tolist() == pytest.approx(stats.false_discovery_control(table.pvalue))
    assert "3 of 12 candidates" in run(fdr=0.01).summary()


@pytest.mark.parametrize("name", ["x0", "x6"])
def test_a_row_is_near_the_one_calls_result(found, name):
    others = [other for other in ROLES["x"] if other != name] + ROLES["z"]
    effect = cs.shifted_ci_test(SOURCE, TARGET, **ROLES | {"x": name, "z": others}).effect
    row = found.table.set_index("name").loc[name]
    assert row.estimate == pytest.approx(effect.estimate, abs=0.7 * effect.se)
    assert row.se == pytest.approx(effect.se, rel=0.15)


def test_the_order_of_the_candidates_does_not_matter(found):
    backwards = run(x=ROLES["x"][::-1]).table[::-1]
    assert backwards.pvalue.tolist() == pytest.approx(found.table.pvalue.tolist(), rel=1e-4)


def test_every_kind_of_candidate():
    def varied(table):
        rng = np.random.default_rng(len(table.columns))
        gaps = rng.random((2, 800)) < 0.25
        if "y" in table:
            table = table.assign(y=table.y + (table.x2 > 0))
        return table.assign(
            x0=table.x0.mask(gaps[0]),
            x2=pd.Series(np.where(table.x2 > 0, "high", "low")).mask(gaps[1]),
            x5=pd.cut(table.x5, [-9, -0.5, 0.5, 9], labels=list("bca")).astype(str),
            x9=2 * table.x8,
            x10=1.0,
        )

    with pytest.warns(cs.ReliabilityWarning, match="3 of 12"):
        found = run(varied(SOURCE), varied(TARGET), missing="indicate")
    table = found.table.set_index("name")
    assert (table.qvalue[list(REAL)] < 0.05).all() and table.covered["x0"] < 0.8
    assert table.low["x0"] < 0.36 < table.high["x0"]
    assert table.contrast["x2"] == "'x2' = 'low' against 'high'" and table.high["x2"] < 0
    assert np.isnan(table.estimate["x5"])
    assert set(table.index[table.verdict == "refused"]) == {"x8", "x9", "x10"}
    assert "constant in the source" in table.advice["x10"] and "'x8'" in table.advice["x9"]
    assert len(found.plot().axes[0].get_yticklabels()) == 9


@pytest.mark.parametrize("make", [field.clustered, field.censored, field.surveyed, field.gappy])
def test_it_honours_each_design(make):
    source, target, roles = make(np.random.default_rng(0), 0.5)
    effect = cs.shifted_ci_test(source, target, **roles).effect
    row = cs.screen(source, target, **roles | {"x": ["x", "z2"], "z": ["z0", "z1"]}).table.iloc[0]
    assert row.estimate == pytest.approx(effect.estimate, abs=0.7 * effect.se)
    assert row.se == pytest.approx(effect.se, rel=0.2)


def test_more_candidates_than_rows():
    source, target, roles = field.candidates(np.random.default_rng(0), 150, 160, 0.0)
    source = source.assign(y=source.y + 2 * source.x3)
    found = cs.screen(source, target, **roles | {"x": roles["x"][:8], "z": roles["x"][8:]})
    assert found.table.pvalue.idxmin() == 3 and "too many columns" in found.table.advice[3]


def test_a_check_that_fails_for_all_reaches_every_verdict():
    with pytest.warns(cs.ReliabilityWarning):
        found = run(target=TARGET.assign(y=TARGET.v + TARGET.z0 + 5))
    assert set(found.table.verdict) == {"unreliable"} and "0 of 12" in found.summary()


def test_workers_and_a_checkpoint_give_the_same_table(found, tmp_path):
    def stop(finished, total):
        if finished == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, progress=stop)
    assert cs.read_checkpoint(tmp_path).pvalue.tolist() == found.table.pvalue[:5].tolist()
    steps = []
    resumed = run(checkpoint=tmp_path, n_jobs=2, progress=lambda *step: steps.append(step))
    pd.testing.assert_frame_equal(resumed.table, found.table)
    assert steps == [(1, 3), (2, 3), (3, 3)]
    with pytest.raises(cs.InputError, match="other data"):
        run(SOURCE.assign(y=SOURCE.y[::-1].to_numpy()), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": []}, "at least one candidate"),
        ({"x": ["x0", "z0"]}, "'z0' is given twice"),
        ({"weights": "none"}, "weights must be"),
        ({"fdr": 10}, "between 0 and 1"),
        ({"source": SOURCE.assign(y=1)}, "is constant"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cs.InputError, match=message):
        run(**options)
