"""Which average, each arm's mean, subgroups, several columns of X, and changes beyond the mean."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression
from typer.testing import CliRunner

import cspcr_ppl as cs
from cspcr_ppl.cli.main import app
from tests.analysis.arms import ROLES, chosen, doses, pair, spread, truths, uneven
from tests.analysis.test_assumptions import check_of, seeded, whole

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
PLAIN = {"x": "x", "y": "y", "z": "age", "v": "v"}
TABLES = pair(seeded(), 6000)


def words(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize("average", ["overlap", "all", "treated"])
def test_each_average_with_its_ratio_and_subgroups(average, tmp_path):
    result = cs.shifted_ci_test(*TABLES, **ROLES, average=average, by="site")
    (truth, ratio, by_site), effect, groups = truths(average), result.effect, result.subgroups
    assert effect.estimate == pytest.approx(truth, abs=3 * effect.se) and effect.se < 0.05
    assert effect.ratio == pytest.approx(ratio, abs=effect.ratio_high - effect.ratio_low)
    assert effect.mean.estimate - effect.baseline_mean.estimate == pytest.approx(effect.estimate)
    assert effect.mean.estimate / effect.baseline_mean.estimate == pytest.approx(effect.ratio)
    assert list(groups)[:5] == ["group", "estimate", "se", "low", "high"]
    assert groups.group.tolist() == list("abc") and groups.pvalue_equal[0] < 1e-6
    assert (abs(groups.estimate - by_site) < 3 * groups.se).all()
    assert result.pvalue == cs.shifted_ci_test(*TABLES, **ROLES).pvalue
    said = {"overlap": "weighted towards", "all": "over all rows", "treated": "over the treated"}
    assert said[average] in words(result) and "By 'site', the effect differs" in words(result)
    assert "Their ratio" in whole(result, tmp_path)
    assert len(result.plot("subgroups").get_yticklabels()) == 4
    if average == "overlap":
        check = check_of(result, "average")
        assert check.level == "caution"
        assert check.facts["plain"] == pytest.approx(truths("all")[0], abs=0.12)


def test_in_a_copy_of_the_source_the_plain_average_is_the_textbook_one():
    rows = uneven(seeded(), 3000, False)
    effect = cs.shifted_ci_test(rows, rows.drop(columns="y"), **ROLES, average="all").effect
    z, x = pd.get_dummies(rows[["score", "site"]]).to_numpy(float), rows.x.to_numpy()
    chance = LogisticRegression(C=1e6).fit(z, x).predict_proba(z)[:, 1]
    off, on = (LinearRegression().fit(z[x == k], rows.y[x == k]).predict(z) for k in (0, 1))
    scores = on - off + x * (rows.y - on) / chance - (1 - x) * (rows.y - off) / (1 - chance)
    assert effect.estimate == pytest.approx(scores.mean(), abs=effect.se / 3)
    assert effect.se == pytest.approx(scores.sem(), rel=0.1)


@pytest.mark.parametrize(
    ("average", "covered"), [("overlap", 2 / 3), ("all", 2 / 3), ("treated", 1)]
)
def test_rows_that_could_never_be_treated_are_not_covered(average, covered):
    tables = [rows[(rows.site != "c") | (rows.x == 0)] for rows in TABLES]
    effect = cs.shifted_ci_test(*tables, **ROLES, average=average).effect
    assert effect.covered == pytest.approx(covered, abs=0.04)


def test_an_even_trial_is_plain_and_a_signed_outcome_has_no_ratio():
    rng = seeded()
    tables = [spread(rng, 800, on_v=0.5).assign(age=rng.normal(size=800)) for _ in range(2)]
    result = cs.shifted_ci_test(tables[0], tables[1].drop(columns="y"), **PLAIN)
    assert "On average, 'x'" in words(result) and result.effect.covered > 0.99
    assert result.effect.ratio is None and result.subgroups is None
    arms = result.context.by_arm
    assert [(arm.arm, arm.n_target) for arm in arms] == [
        *tables[1].x.astype(str).value_counts().sort_index().items()
    ]
    outcome = next(line for line in arms[1].baseline if line.role == "y")
    assert outcome.source_mean == pytest.approx(tables[0].query("x == 1").y.mean())


@pytest.mark.parametrize(
    ("names", "baseline"), [((0, 1), 1), (("No", "Yes"), "yes"), ((0, 5), "5")]
)
def test_another_baseline_turns_the_effect_round(names, baseline):
    tables = [rows[:1500].assign(x=rows.x[:1500].map(dict(enumerate(names)))) for rows in TABLES]
    plain = cs.shifted_ci_test(*(rows[:1500] for rows in TABLES), **ROLES).effect
    turned = cs.shifted_ci_test(*tables, **ROLES, baseline=baseline).effect
    assert turned.contrast == f"'x' = {names[0]!r} against {names[1]!r}"
    assert (turned.low, turned.ratio) == pytest.approx((-plain.high, 1 / plain.ratio), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"average": "all"}, {"assume": "nothing"}])
def test_each_arm_is_compared_with_the_baseline(options, tmp_path):
    rng, tables = seeded(), [spread(seeded(), 3000), spread(np.random.default_rng(1), 3000)]
    for rows in tables:
        rows["x"] = rng.choice(["placebo", "inert", "potent"], 3000, p=[0.2, 0.5, 0.3])
        rows["y"] += 1.0 * (rows.x == "potent")
    result = cs.shifted_ci_test(*tables, **PLAIN, baseline="placebo", **options)
    names = [f"'x' = '{arm}' against 'placebo'" for arm in ("inert", "potent")]
    for effects in (result.effects, result.context.target_effects):
        found = {effect.contrast: effect for effect in effects}
        assert all(
            abs(found[name].estimate - k) < 3 * found[name].se for k, name in enumerate(names)
        )
    assert result.diagnostics.verdict == "ok" and "By arm" not in whole(result, tmp_path)


def test_a_continuous_x_has_a_slope_in_each_third():
    rng = seeded()
    tables = [doses(rng, 3000) for _ in range(2)]
    tables[0]["y"] += tables[0].dose * (tables[0].age > np.quantile(tables[1].age, 2 / 3))
    roles = PLAIN | {"x": "dose", "by": "AGE"}
    groups = cs.shifted_ci_test(tables[0], tables[1].drop(columns="y"), **roles).subgroups
    assert groups.group[0].startswith("up to -0.4") and groups.n_target.tolist() == [1000] * 3
    assert (abs(groups.estimate - [0, 0, 1]) < 3 * groups.se).all() and groups.se.max() < 0.07


def test_several_columns_of_x_get_one_test_and_an_effect_each(tmp_path):
    rng = seeded()
    source, target = doses(rng, 2000, (0.0, 0.5), 0.3), doses(rng, 2000, (0.0, 0.5))
    result = cs.shifted_ci_test(source, target, **PLAIN | {"x": ["dose", "drug"]}, by="age")
    assert result.pvalue < 1e-4 and result.effect is None and len(result.subgroups) == 6
    assert [e.contrast for e in result.effects] == [
        "one unit more of 'dose'",
        "'drug' = 1 against 0",
    ]
    assert all(
        abs(e.estimate - b) < 3 * e.se for e, b in zip(result.effects, (0, 0.5), strict=True)
    )
    assert "with the others held fixed" in whole(result, tmp_path)


@pytest.mark.parametrize("change", [{"of_y": 1.6}, {"of_v": 2.0}])
def test_any_finds_a_change_in_spread_alone(change, tmp_path):
    rng = seeded()
    source = spread(rng, 4000, change.get("of_y", 1.0))
    target = spread(rng, 4000, of_v=change.get("of_v", 1.0)).drop(columns="y")
    plain, result = (cs.shifted_ci_test(source, target, **PLAIN, detect=d) for d in ("mean", "any"))
    assert result.pvalue < 1e-3 < plain.pvalue and result.effect == plain.effect
    assert sum(part.share for part in result.components) == pytest.approx(1)
    assert "a change in the spread" in whole(result, tmp_path)


def test_any_takes_unordered_categories(tmp_path):
    rng = seeded()
    source, target = chosen(rng, 1500, 0.0), chosen(rng, 1500, 0.8).drop(columns="y")
    with pytest.raises(cs.InputError, match="detect='any'"):
        cs.shifted_ci_test(source, target, **PLAIN)
    result = cs.shifted_ci_test(source, target, **PLAIN, detect="any")
    alone = cs.shifted_ci_test(source.assign(y=source.y == "car"), target, **PLAIN)
    least_of_three = -special.expm1(3 * np.log1p(-alone.pvalue))
    assert result.pvalue == pytest.approx(least_of_three, rel=1e-12, abs=0)
    assert result.effect == alone.effect and "the chance of 'y' = 'car'" in whole(result, tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": "most"}, "average must be one of"),
        ({"baseline": 7}, "baseline=7 must be one of the target's values of 'x': '0', '1'"),
        ({"baseline": [0, 1]}, "baseline must be one value"),
        ({"x": "score", "z": "site", "average": "all"}, "compares the arms"),
        ({"x": ["x", "score"], "z": "site", "baseline": 0}, "compares the arms"),
        ({"x": ["x", "score"], "z": "site", "assume": "surrogacy"}, "takes one column of X"),
        ({"x": []}, "x must be the name"),
        ({"by": "v"}, "must be a column of Z"),
        ({"by": "site", "sites": "home"}, "cannot go with `by`"),
        ({"detect": "any", "method": "algorithm1"}, "no option 'detect'"),
        ({"detect": "any", "score": "sign"}, "cannot go with a score"),
        ({"average": "all", "reference": "models"}, "leave out `reference`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.shifted_ci_test(*(rows[:300] for rows in TABLES), **ROLES | options)


@pytest.mark.parametrize(
    "option", [{"average": "all"}, {"baseline": 0}, {"by": "a"}, {"detect": "any"}]
)
def test_a_screen_refuses_them_by_name(option):
    with pytest.raises(cs.InputError, match=f"screen cannot take `{next(iter(option))}`"):
        cs.screen(*TABLES, x=["x", "score"], y="y", **option)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--x x --z score,site --average all --baseline 1", {"average": "all", "baseline": 1}),
        ("--x x --z score,site --by site --detect any", {"by": "site", "detect": "any"}),
        ("--x x,score --z site", {"x": ["x", "score"], "z": "site"}),
    ],
)
def test_the_flags(flags, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = [rows[:600] for rows in TABLES]
    for name, rows in zip("st", tables, strict=True):
        rows.to_csv(f"{name}.csv", index=False)
    done = CliRunner().invoke(app, f"test s.csv t.csv --y y --v v --json {flags}")
    found, expected = json.loads(done.stdout), cs.shifted_ci_test(*tables, **ROLES | options)
    assert found["pvalue"] == pytest.approx(expected.pvalue)
    assert found["effects"][-1]["low"] == pytest.approx(expected.effects[-1].low)
    assert len(found["by_group"]) == len(expected.by_group)
