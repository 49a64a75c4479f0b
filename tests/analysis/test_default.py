"""What the one call's default says: the effect, the headline, the terms and the verdict."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from sklearn import compose, linear_model, model_selection, pipeline, preprocessing

import cspcr_ppl as cs
from tests.analysis import public
from tests.analysis.designs import tables

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")


def people(outcome, treatment=None, n=1500, shift=0.0):
    """Two tables of age, sex, x, v and y, with the target older by `shift` sd."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(np.repeat([0, shift], n))})
    table["sex"], table["v"] = rng.choice(["f", "m"], 2 * n), rng.normal(size=2 * n)
    table["x"] = rng.normal(size=2 * n) if treatment is None else treatment(table, rng)
    table["y"] = rng.normal(outcome(table) + table.v)
    return table[:n], table[n:].drop(columns="y")


def coin(table, rng):
    return rng.integers(2, size=len(table))


def run(frames, **options):
    roles = {"x": "x", "y": "y", "z": ["age", "sex"], "v": "v", "rng": 0}
    return cs.shifted_ci_test(*frames, **roles | options)


def words(result):
    return " ".join(result.summary(details=True).split())


def findings(result):
    return {check.name: check for check in result.diagnostics.findings}


def test_without_a_shift_the_effect_is_the_regression_slope_in_the_users_units():
    source, _ = people(lambda t: 0.3 * t.x + t.age)
    source = source.assign(x=10 * source.x + 3, y=50 * source.y)
    effect = run((source, source.drop(columns="y")), terms="linear").effect
    plain = smf.ols("y ~ x + age + sex", source).fit(cov_type="HC2")
    assert effect.estimate == pytest.approx(plain.params["x"], abs=0.2 * plain.bse["x"])
    assert effect.se == pytest.approx(plain.bse["x"], rel=0.07)
    assert effect.covered == 1 and effect.low < effect.estimate < effect.high


@pytest.mark.parametrize("options", [{}, {"weights": "surrogate"}, {"score": "sign"}])
def test_the_direction_is_the_targets_where_the_sources_is_the_opposite(options):
    frames = people(lambda t: t.x * (t.age - 0.6), coin, n=3000, shift=1.0)
    result = run(frames, **options)
    assert result.effect.low > 0 and "goes with larger 'y'" in words(result)


def test_a_curve_and_an_interaction_are_named_and_give_no_direction():
    curve, crossing = run(people(lambda t: 0.3 * t.x**2)), run(people(lambda t: 0.3 * t.x * t.age))
    assert "for a curve in 'x', not for a steady trend" in words(curve)
    assert "for an interaction with 'age', not for a steady trend" in words(crossing)
    for result in (curve, crossing):
        assert result.pvalue == min(part.pvalue for part in result.components) < 1e-6
        assert ("goes with" in words(result)) == (result.effect.low * result.effect.high > 0)
        assert cs.weighted_chi2_sf(result.statistic, result.eigenvalues) == pytest.approx(
            result.pvalue
        )


def test_an_unordered_x_has_an_effect_for_each_category():
    frames = people(lambda t: 1.0 * (t.x == "b"), lambda t, rng: rng.choice(list("abc"), len(t)))
    result = run(frames)
    assert result.effect is None
    assert [e.contrast for e in result.effects] == [f"'x' = '{k}' against the rest" for k in "abc"]
    for effect, truth in zip(result.effects, (-0.5, 1, -0.5), strict=True):
        assert abs(effect.estimate - truth) < 3.5 * effect.se < 0.35


def test_a_category_with_one_row_gets_no_false_precision():
    source, target = people(lambda t: 0 * t.age, lambda t, rng: rng.choice(list("ab"), len(t)))
    frames = [frame.assign(x=["c", *frame.x[1:]]) for frame in (source, target)]
    result = run(frames)
    assert result.pvalue > 0.001 and result.effects[2].se > 0.7


def test_the_seed_changes_nothing():
    frames = people(lambda t: 0.1 * t.x)
    first, second = run(frames), run(frames, rng=1)
    assert (first.pvalue, first.effect) == (second.pvalue, second.effect)


def test_rounding_and_units_do_not_pick_the_family():
    frames = people(lambda t: np.log(t.x), lambda t, rng: rng.lognormal(size=len(t)) + 0.3)
    versions = [
        [f.assign(x=(f.x * unit).round(digits)) for f in frames]
        for unit, digits in ((1, 6), (1, 1), (17, 0))
    ]
    assert {run(frames).models["source"]["x"] for frames in versions} == {
        "x: Linear on normal scores"
    }


def test_linear_terms_under_a_threshold_are_flagged_and_own_terms_mend_it():
    frames = people(lambda t: 3.0 * (t.age > 0.7), lambda t, rng: rng.normal(1.5 * (t.age > 0.7)))
    linear = run(frames, terms="linear")
    assert linear.pvalue < 1e-6
    assert findings(linear)["move under richer terms"].level == "unreliable"
    assert "terms='auto'" in words(linear) and "a step in age" in words(linear)
    for terms in ("auto", ["linear", "I(age > 0.7)"]):
        result = run(frames, terms=terms)
        assert result.pvalue > 0.001 and result.diagnostics.verdict == "ok"


def test_own_terms_may_use_x_v_categories_and_odd_names():
    frames = people(lambda t: np.sin(5 * t.v) * 3, coin)
    frames = [frame.rename(columns={"age": "age.at entry"}) for frame in frames]
    terms = ["np.sin(5 * v)", "x:sex", "I(x * `age.at entry`)", "bs(`age.at entry`, df=4)"]
    own, plain = (
        run(frames, z=["age.at entry", "sex"], terms=t) for t in (["linear", *terms], "linear")
    )
    assert own.diagnostics.control.learner_r2 > 0.8 > 0.3 > plain.diagnostics.control.learner_r2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["agee:sex"]}, "'agee:sex' cannot be computed.*'age'"),
        ({"terms": ["y"]}, "'y' cannot be computed"),
        ({"terms": "v ~ age"}, "cannot be computed"),
        ({"terms": ["log(age)"]}, r"'log\(age\)' is NaN or infinite in \d+ rows"),
        ({"terms": 2}, "terms must be"),
        ({"terms": ["age:sex"], "reference": "models"}, "need reference='rows'"),
        ({"terms": ["age:sex"], "method": "algorithm1"}, "no terms of your own"),
        ({"reference": "rows", "score": "sign"}, "need reference='models'"),
        ({"reference": "rows", "method": "is"}, "reference must be"),
        ({"score": "signs"}, "score must be"),
    ],
)
def test_bad_terms_and_references(options, message):
    with pytest.raises(cs.InputError, match=message):
        run(people(lambda t: t.age, n=100), **options)


@pytest.mark.parametrize("options", [{}, {"score": "sign"}])
@pytest.mark.parametrize(
    "treatment",
    [
        lambda t, rng: t.age > 0.3,
        lambda t, rng: t.age + (t.sex == "f") > 0.5,
        lambda t, rng: 2 * t.age + 0.05 * rng.normal(size=len(t)),
    ],
)
def test_an_x_that_z_determines_is_refused_or_unreliable(treatment, options):
    try:
        found = findings(run(people(lambda t: t.x, treatment), **options))[
            "variance of X left by Z"
        ]
        message = found.advice
        assert found.level == "unreliable"
    except cs.InputError as error:
        message = str(error)
    assert "'age'" in message and "Take out of Z" in message


@pytest.mark.parametrize(
    ("made", "cause"),
    [(lambda t: t.x**2, "a function of 'x'"), (lambda t: t.x * t.age, "'x' times 'age'")],
)
def test_a_column_of_z_that_is_made_from_x_is_unreliable(made, cause):
    frames = [f.assign(extra=made(f)) for f in people(lambda t: t.age)]
    found = findings(run(frames, z=["age", "sex", "extra"]))["Z made from X"]
    assert found.level == "unreliable" and f"'extra' of Z is {cause}" in found.advice


def test_a_table_sorted_by_z_shows_no_column_made_from_x():
    frames = [f.sort_values("age") for f in people(lambda t: t.age, coin)]
    assert run(frames).diagnostics.verdict == "ok"


def test_lost_outcomes_are_a_finding():
    source, target = people(lambda t: t.age)
    source = source.assign(y=source.y.mask(np.arange(len(source)) % 3 == 0))
    assert "33% of the source's" in findings(run((source, target)))["source rows without Y"].advice


def test_a_misfit_that_cannot_bias_the_test_is_only_a_note():
    frames = [f.assign(v=np.maximum(f.v, 0.5) ** 2) for f in people(lambda t: t.age)]
    result = run(frames)
    fits = result.diagnostics.model_fit
    assert [(fit.population, fit.column) for fit in fits if fit.misfits] == [
        ("source", "v"),
        ("target", "x"),
        ("target", "v"),
    ]
    assert result.diagnostics.verdict == "ok" and min(m.pvalue for m in fits[0].misfits) < 1e-6
    model = cs.CovariateModel(x=cs.models.Linear(), v=cs.models.Linear())
    own = run(frames, source_model=model, reference="rows")
    assert own.diagnostics.verdict == "ok" and "fit 'v' only roughly" in words(own)


def test_too_many_columns_for_the_rows_are_a_finding():
    source, target, roles = tables("plain", np.random.default_rng(0), n=120, width=80)
    assert "columns of Z" in findings(cs.shifted_ci_test(source, target, **roles, rng=0))


@pytest.mark.parametrize("options", [{}, {"score": "sign"}, {"method": "algorithm1"}])
def test_balance_compares_the_populations_as_they_are(options):
    result = run(people(lambda t: t.age, shift=2.0), **options)
    gaps = {gap.column: gap for gap in result.diagnostics.balance}
    assert gaps["age"].before == pytest.approx(-2.0, abs=0.12)
    assert abs(gaps["age"].after) < 0.5


def test_the_covered_share_is_the_targets_mean_tilt():
    result = run(people(lambda t: t.x, n=4000, shift=2.0))
    edge = np.log(5) / 2 + 1  # the age at which the target is five times as dense
    truth = special.ndtr(edge - 2) + 5 * special.ndtr(-edge)
    assert result.effect.covered == pytest.approx(truth, abs=0.04)
    assert "of the target that the source covers" in words(result)


class Spy(linear_model.Ridge):
    seen = set()  # noqa: RUF012

    def fit(self, features, y):
        self.seen.add(tuple(features.columns))
        return super().fit(features, y)


@pytest.mark.parametrize("reference", ["rows", "models"])
def test_a_learner_sees_the_columns_under_their_names_or_as_arrays_if_it_must(reference):
    frames = [f.assign(smoker=1 * (f.index % 3 > 0)) for f in people(lambda t: 0.3 * t.x, n=300)]
    options = {"z": ["smoker", "sex", "age"], "reference": reference}
    run(frames, learner=Spy(), **options)
    assert Spy.seen == {("x", "v", "smoker", "sex=m", "age")}
    by_name = compose.make_column_transformer(
        (preprocessing.SplineTransformer(), ["age"]), remainder="passthrough"
    )
    by_place = preprocessing.FunctionTransformer(lambda features: features[:, :2])
    for step in (by_name, by_place):
        learner = pipeline.make_pipeline(step, linear_model.Ridge())
        assert run(frames, learner=learner, **options).pvalue < 0.05
    with pytest.raises(cs.InputError, match=r"learner needs a fit.*'smoker'"):
        run(frames, learner=pipeline.make_pipeline(by_name, linear_model.Ridge()), z=["smoker"])


def test_a_shuffling_splitter_follows_the_seed():
    learner = linear_model.LassoCV(cv=model_selection.KFold(3, shuffle=True))
    frames = people(lambda t: 0.1 * t.x, n=100)
    assert run(frames, learner=learner).pvalue == run(frames, learner=learner).pvalue
    assert learner.cv.random_state is None


@pytest.mark.parametrize(("name", "most"), [("OPT", 0.001), ("ACTG 175", 0.01), ("PBC", 1e-6)])
def test_real_tables_show_their_known_effects(name, most):
    source, target, roles = public.TABLES[name]()
    result = cs.shifted_ci_test(source, target, **roles, rng=0)
    assert result.pvalue < most and result.diagnostics.verdict != "unreliable"
    assert result.effect.low > 0 if name == "PBC" else result.effect.high < 0


def test_outliers_in_a_real_surrogate_are_no_finding():
    source, target, roles = public.TABLES["NHEFS"]()
    assert list(findings(cs.shifted_ci_test(source, target, **roles))) == ["source rows left out"]


def test_target_outcomes_that_contradict_an_effect_are_a_finding_however_little_it_covers():
    source, _ = people(lambda table: 0.5 * table.x)
    rng = np.random.default_rng(1)
    target = source.assign(age=source.age + 3, y=rng.normal(source.v))
    result = run((source, target))
    (check,) = [c for c in result.diagnostics.findings if c.name == "assumption: same effect"]
    assert result.effect.covered < 0.7 and "that the source does not cover" in check.advice


def test_a_ratio_of_z_alone_chooses_full_weights():
    result = run(people(lambda table: table.age, n=300), z_ratio=lambda z: np.ones(len(z)))
    assert (result.options["weights"], result.options["reference"]) == ("full", "models")
