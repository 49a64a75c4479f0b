"""What an answer rests on, and the options that let it rest on less."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.results.sections import pathways
from cspcr_ppl.stats.sites import spread_between
from tests.analysis.assumed import ROLES, clinics, frail, history, keeping, table
from tests.cli.support import cspcr
from tests.support import report_of

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
one_call = partial(cs.shifted_ci_test, rng=0)


def seeded():
    return np.random.default_rng(0)


def check_of(result, kind):
    return next((check for check in result.diagnostics.checks if check.kind == kind), None)


def slope(rows, response, given=("age", "risk")):
    design = np.c_[rows.x, np.ones(len(rows)), rows[list(given)]]
    return np.linalg.lstsq(design, rows[response])[0][0]


def whole(result, tmp_path):
    """The report's text, once it has been drawn and has survived being stored."""
    report_of(result, tmp_path / "report.html")
    text = result.summary(details=True)
    assert cs.Result.from_json(result.to_json()).summary(details=True) == text
    return " ".join(text.split())


@pytest.mark.parametrize("reference", ["rows", "models"])
def test_a_finding_that_needs_v_held_fixed_is_flagged(reference):
    source, target = frail(seeded())
    # X has no effect on V in this very sample, so chance cannot back the finding.
    target = target.assign(v=target.v - slope(target, "v") * target.x).drop(columns="y")
    result = one_call(source, target, **ROLES, reference=reference)
    check = check_of(result, "backing")
    assert result.pvalue < 0.01 and result.diagnostics.verdict == check.level == "caution"
    assert check.facts["in_source"] < -3 and abs(check.facts["on_v"]) < 0.5
    assert "only from holding V fixed" in " ".join(result.summary().split())


@pytest.mark.parametrize("reference", ["rows", "models"])
@pytest.mark.parametrize(("on_v", "direct", "backer"), [(0.5, 0, "on_v"), (0, 0.4, "in_source")])
def test_a_real_effect_is_backed(reference, on_v, direct, backer):
    rng = seeded()
    source, target = table(rng, 1000, 0.0, direct=direct), table(rng, 1000, on_v)
    result = one_call(source, target.drop(columns="y"), **ROLES, reference=reference)
    check = check_of(result, "backing")
    assert check.level == "ok" and check.facts[backer] > 4


def test_a_screen_flags_it_too():
    source, target = frail(seeded())
    target = target.assign(v=target.v - slope(target, "v") * target.x).drop(columns="y")
    rows = cs.screen(source, target, x=["x", "risk"], y="y", z="age", v="v").table.set_index("name")
    assert rows.verdict.to_dict() == {"x": "caution", "risk": "ok"}


def test_the_parts_are_the_plain_regressions_and_say_what_would_undo_the_result(tmp_path):
    rng = seeded()
    source, target = table(rng, 2000, 0.0), table(rng, 2000, 0.6).drop(columns="y")
    result = one_call(source, target, **ROLES)
    effect, parts = pathways.clearest(result)
    (on_v,) = parts.on_v
    found = parts.source.estimate, on_v.source.estimate, on_v.target.estimate
    np.testing.assert_allclose(
        found, [slope(source, "y"), slope(source, "v"), slope(target, "v")], atol=0.01
    )
    share = pathways.share_to_undo(effect, parts)
    undone = effect.low - share * (effect.estimate - parts.source.estimate)
    assert 0.5 < share < 1 and undone == pytest.approx(0)
    assert f"If {share:.0%} of V's slope were not causal" in whole(result, tmp_path)


def test_nothing_assumed_gives_the_targets_own_effect_whatever_the_source(tmp_path):
    rng = seeded()
    source, target = frail(rng, n=4000, effect=0.5)
    known = keeping(target, 0.075, rng)
    results = [
        one_call(rows, known, **ROLES, assume="nothing")
        for rows in (source, source.assign(y=-3 * source.x * source.v), source.drop(columns="x"))
    ]
    # On linear data the estimate is the target's regression, averaged over all its rows.
    labelled = known.dropna()
    columns = ["x", "v", "age", "risk"]
    slopes = np.linalg.lstsq(np.c_[labelled[columns], np.ones(len(labelled))], labelled.y)[0]
    expected = slopes[0] + slopes[1] * slope(target, "v")
    for result in results:
        assert result.effect.estimate == pytest.approx(expected, abs=result.effect.se / 3)
        assert result.effect.se < 0.65 * result.context.target_effects[0].se
    text = whole(results[0], tmp_path)
    assert "known at random" in text and "same in both" not in text
    assert {row.row for row in results[0].diagnostics.weights.influential} <= set(labelled.index)

    default = one_call(source, known, **ROLES)
    assert default.assumption_free[0].estimate == pytest.approx(results[0].effect.estimate)
    assert check_of(default, "same_effect").level == "caution"
    assert "assume='nothing'" in default.summary()


def test_the_source_sharpens_what_few_outcomes_cannot_learn():
    rng = seeded()
    source, target = (table(rng, 4000, 0.3) for _ in range(2))
    source, target = (
        t.assign(y=t.y + 2 * np.sin(3 * t.v) * np.cos(2 * t.age)) for t in (source, target)
    )
    source["y"] += 3 * np.sin(4 * source.risk)
    known = keeping(target.assign(y=target.y + 3 * np.sin(4 * target.risk)), 0.02, rng)
    errors = [
        one_call(rows, known, **ROLES, assume="nothing").effect.se
        for rows in (source, source.assign(y=rng.normal(size=4000)))
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("untreated", ["absent", "constant", "missing"])
def test_surrogacy_needs_no_x_in_the_source_and_is_never_assumed_in_silence(untreated, tmp_path):
    source, target = history(seeded())
    target["x"] = np.where(target.x, "drug", "control")
    source = source.assign(
        **{"absent": {}, "constant": {"x": "control"}}.get(untreated, {"x": None})
    )
    with pytest.raises(cs.InputError, match=r"only through V.*assume='surrogacy'"):
        one_call(source, target, **ROLES)
    result = one_call(source, target, **ROLES, assume="surrogacy")
    columns = ["v", "age", "risk"]
    index = (
        target[columns] @ np.linalg.lstsq(np.c_[source[columns], np.ones(1000)], source.y)[0][:3]
    )
    expected = slope(target.assign(x=target.x == "drug", y=index).astype({"x": float}), "y")
    assert result.effect.estimate == pytest.approx(expected, abs=result.effect.se / 2)
    assert result.context.source_effects == [] and check_of(result, "surrogacy") is None
    shown = [line.source_mean for line in result.context.baseline if line.role == "x"]
    assert shown == ([1, 0] if untreated == "constant" else [None, None])
    assert "acts on 'y' only through V. [Cannot be checked]" in whole(result, tmp_path)


@pytest.mark.parametrize(("direct", "level"), [(0.0, "ok"), (0.4, "unreliable")])
def test_surrogacy_is_checked_where_the_source_has_x(direct, level):
    rng = seeded()
    source, target = table(rng, 1000, 0.3, direct=direct), table(rng, 1000, 0.5).drop(columns="y")
    check = check_of(one_call(source, target, **ROLES, assume="surrogacy"), "surrogacy")
    assert check.level == level
    assert check.facts["direct"] == pytest.approx(
        slope(source, "y", ["age", "risk", "v"]), abs=0.01
    )


def test_a_declared_test_takes_each_assumption():
    rng = seeded()
    source, target = table(rng, 800, 0.0), table(rng, 2000, 0.5)
    roles = {"x": "x", "z": ["age", "risk"], "v": "v"}
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
    model = model.fit(cs.Data.from_frame(target, **roles))
    past = cs.Data.from_frame(source.assign(x=0), **roles, y="y")
    known = cs.Data.from_frame(target[:200], **roles, y="y")
    with pytest.raises(cs.InputError, match="assume='surrogacy'"):
        cs.ShiftedCITest(model, model).run(past)
    # V's part has the variance 4 × 0.8² / 2,000. Y's noise adds the rest, by V's slope or directly.
    for assume, rows, noise in (("surrogacy", None, 0.5**2 / 800), ("nothing", known, 4 / 200)):
        result = cs.ShiftedCITest(None, model, assume=assume).run(past, target_data=rows, rng=0)
        assert abs(result.effect.estimate - 0.4) < 3 * result.effect.se
        assert result.effect.se == pytest.approx((4 * 0.64 / 2000 + 0.36 * noise) ** 0.5, rel=0.15)
        assert result.rows["target rows used"] == 2000


def test_sites_widen_the_result_by_their_spread(tmp_path):
    source, target, _ = clinics(seeded(), spread=0.3)
    plain = one_call(source, target, **ROLES)
    result = one_call(source, target, **ROLES, sites="clinic")
    (sites,) = result.sites
    assert result.effect.estimate == plain.effect.estimate and result.pvalue > 100 * plain.pvalue
    assert result.effect.se == pytest.approx(np.hypot(plain.effect.se, sites.spread), rel=0.06)
    for site in sites.errors[:3]:
        alone, others = source[source.clinic == site.site], source[source.clinic != site.site]
        predicted = one_call(others, alone.drop(columns="y"), **ROLES).effect.estimate
        assert site.own == pytest.approx(slope(alone, "y"), abs=0.06)
        assert site.predicted == pytest.approx(predicted, abs=0.06)
    assert "Each of 14 sites" in whole(result, tmp_path)


def test_with_equal_sites_the_spread_is_the_textbook_one():
    own = seeded().normal(0, 0.5, 12)
    errors = own - (own.sum() - own) / 11
    assert spread_between(errors, np.full(12, 0.04)).between == pytest.approx(
        own.var(ddof=1) - 0.04
    )
    assert spread_between(errors, np.full(12, 9.0)).between == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assume": "nothing"}, "needs Y in at least 30 of the target's rows, got 0"),
        ({"assume": "little"}, "assume must be one of"),
        ({"assume": "surrogacy", "v": None}, "needs `v`"),
        (
            {"assume": "surrogacy", "event": "died", "y": "time"},
            "'surrogacy' cannot go with `event`",
        ),
        ({"assume": "surrogacy", "terms": ["x:age"]}, "no term may involve X"),
        ({"assume": "surrogacy", "score": "sign"}, "cannot go with that `score`"),
        ({"assume": "nothing", "method": "algorithm1"}, "no option 'assume'"),
        ({"assume": "nothing", "sites": "clinic"}, "cannot go with `sites`"),
        ({"sites": "half"}, "gives 2 sites.*needs 5"),
        ({"sites": "clinic", "cluster": "half"}, "`sites` cannot go with `cluster`"),
        ({"sites": "holed"}, "'holed'.*names no site"),
    ],
)
def test_refusals(options, message):
    source, target, _ = clinics(seeded(), 0.0, rows=30)
    source = source.assign(died=1, time=source.y.abs(), half=source.index % 2)
    source["holed"] = source.clinic.where(source.index != 3)
    with pytest.raises(cs.InputError, match=message):
        one_call(source, target, **ROLES | options)


def test_studies_simulate_each_assumption():
    design = cs.studies.TableDesign("linear", effect=0.6, n=300, known=100)
    assert design.simulate(rng=0)[1].y.count() == 100
    study = cs.studies.run_study(design, ["default", "surrogacy", "nothing"], replicates=2, rng=0)
    assert study.rates().rate.tolist() == [1, 1, 1]
    source, target, roles = design.simulate(rng=0)
    result = one_call(source, target, **roles, assume="nothing", rng=0)
    assert not cs.studies.check_calibration(result, replicates=2, rng=0).rates().failed.any()


def test_the_flags(tmp_path):
    paths = [tmp_path / "source.csv", tmp_path / "target.csv"]
    for rows, path in zip(history(seeded()), paths, strict=True):
        pd.DataFrame(rows).to_csv(path, index=False)
    roles = [
        "--x",
        "x",
        "--y",
        "y",
        "--z",
        "age,risk",
        "--v",
        "v",
        "--assume",
        "surrogacy",
        "--json",
    ]
    done = cspcr("test", *paths, *roles)
    assert json.loads(done.stdout)["options"]["assume"] == "surrogacy", done.stderr


@pytest.mark.parametrize("option", [{"assume": "nothing"}, {"sites": "risk"}])
def test_a_screen_refuses_them_by_name(option):
    source, target = frail(np.random.default_rng(0))
    with pytest.raises(cs.InputError, match=f"screen cannot take `{next(iter(option))}`"):
        cs.screen(source, target, x=["x", "age"], y="y", v="v", **option)
