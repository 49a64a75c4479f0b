"""Ratios from a user's classifier, through `estimate_ratio`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

import cspcr_ppl as cs


def normal(shift, seed, n=600):
    return np.random.default_rng(seed).normal(shift, size=(n, 3))


def z_ratio(source, target, classifier, rng=0):
    rows = (cs.Data(x=np.zeros(len(z)), z=z) for z in (source, target))
    return cs.models.estimate_ratio(*rows, roles="z", classifier=classifier, rng=rng)


class RefusesItsOwnRows(BaseEstimator):
    """Once `strict` is set, it fails on a row that it was fitted to."""

    strict = False

    def fit(self, features, labels):
        self.seen_ = {row.tobytes() for row in np.float32(features)}
        self.model_ = LogisticRegression().fit(features, labels)
        return self

    def predict_proba(self, features):
        if self.strict:
            assert not self.seen_ & {row.tobytes() for row in np.float32(features)}
        return self.model_.predict_proba(features)


@pytest.mark.parametrize("copies", [1, 3, 12])
def test_no_row_is_scored_by_a_fit_that_saw_it(copies, monkeypatch):
    source, target = (normal(shift, seed).repeat(copies, 0) for shift, seed in [(0, 0), (0.4, 1)])
    target[0] = source[0]
    ratio = z_ratio(source[copies - 1 :], target, RefusesItsOwnRows())
    monkeypatch.setattr(RefusesItsOwnRows, "strict", True)
    rows = np.vstack([source, target, normal(0, 2)])
    values = ratio(rows)
    picked = np.random.default_rng(3).integers(len(rows), size=500)
    np.testing.assert_allclose(ratio(rows[picked]), values[picked], rtol=1e-12)
    np.testing.assert_allclose(ratio(rows[-1:]), values[-1:], rtol=1e-12)
    np.testing.assert_allclose(ratio(np.float32(rows)), values, rtol=1e-5)


@pytest.mark.parametrize(
    ("classifier", "largest_error"),
    [
        (LogisticRegression(), 0.25),
        (LogisticRegression(class_weight="balanced"), 0.25),
        (GaussianNB(), 0.35),
        (RandomForestClassifier(30), 0.65),
        (KNeighborsClassifier(), 0.7),
        (DecisionTreeClassifier(), 0.85),
    ],
    ids=lambda value: str(value),
)
def test_the_ratio_is_calibrated_on_its_own_rows_and_on_fresh_ones(classifier, largest_error):
    """A ratio of 1 everywhere would be off by 0.94 in the root mean square of its log."""
    source = normal(0, 0, n=1200)
    ratio = z_ratio(source, normal(0.5, 1), classifier)
    for rows in (source, normal(0, 2, n=1200)):
        weights, true = ratio(rows), 0.5 * rows.sum(axis=1) - 0.375
        assert weights.mean() == pytest.approx(1, abs=0.1)
        assert np.sqrt(np.mean((np.log(weights) - true) ** 2)) < largest_error
    far = ratio(np.array([[1e6] * 3, [-1e6] * 3]))
    assert ((far > 1e-3) & (far < 1201)).all()


def test_a_forest_corrects_most_of_a_shift():
    source = normal(0, 0, n=1200)
    weights = z_ratio(source, normal(0.5, 1), RandomForestClassifier(30))(source)
    assert np.average(source, weights=weights, axis=0).mean() == pytest.approx(0.5, abs=0.12)


def test_a_forest_invents_no_shift():
    source = normal(0, 0)
    weights = z_ratio(source, normal(0, 1), RandomForestClassifier(30))(source)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert weights.std() < 0.2


@pytest.mark.parametrize("in_target", [[100, 200, 300], [300, 300, 0]])
def test_categories_get_the_ratio_of_their_shares(in_target):
    counts = [[300, 200, 100], in_target]
    source, target = (pd.DataFrame({"site": np.repeat(list("abc"), n)}) for n in counts)
    ratio = z_ratio(source, target, DecisionTreeClassifier())
    expected = np.divide(in_target, counts[0])
    np.testing.assert_allclose(ratio([[0, 0], [1, 0], [0, 1]]), expected, rtol=0.15, atol=0.1)


def test_a_target_that_the_source_does_not_cover_is_warned_of():
    with pytest.warns(cs.ReliabilityWarning, match="no counterpart in the source") as caught:
        z_ratio(normal(0, 0), normal(4, 1), DecisionTreeClassifier())
    assert caught[0].filename == __file__


def test_the_same_rng_gives_the_same_ratio():
    source, target, forest = normal(0, 0, 100), normal(1, 1, 100), RandomForestClassifier(5)
    first, again, other = (z_ratio(source, target, forest, rng)(source) for rng in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()
    assert not hasattr(forest, "estimators_")


def named_rows(shift, seed, order):
    frame = pd.DataFrame(normal(0, seed), columns=["dose", "age", "marker"])
    frame = frame.assign(age=frame.age + shift, site=["a", "b"] * 300)
    return cs.Data.from_frame(frame, x="dose", z=order, v="marker")


@pytest.mark.parametrize(
    ("roles", "columns"), [("z", ("age", "site=b")), ("zxv", ("dose", "age", "site=b"))]
)
def test_the_classifier_always_sees_the_same_named_columns(roles, columns):
    seen = set()

    def watch(features):
        seen.add(tuple(features.columns))
        return features

    by_name = make_column_transformer(("passthrough", ["age"]))
    classifier = make_pipeline(FunctionTransformer(watch), by_name, LogisticRegression())
    source, target = named_rows(0, 0, ["age", "site"]), named_rows(0.5, 1, ["site", "age"])
    ratio = cs.models.estimate_ratio(source, target, roles=roles, classifier=classifier, rng=0)
    weights = ratio(source.z) if roles == "z" else ratio(source.x, source.z, source.v)
    assert seen == {columns}
    assert np.average(source.z[:, 0], weights=weights) == pytest.approx(0.5, abs=0.15)


def test_a_classifier_written_for_arrays_works_on_named_data():
    source, target = named_rows(0, 0, ["age", "site"]), named_rows(0.5, 1, ["age", "site"])
    classifier = make_pipeline(FunctionTransformer(lambda a: a[:, :1]), LogisticRegression())
    ratio = cs.models.estimate_ratio(source, target, roles="z", classifier=classifier, rng=0)
    assert np.average(source.z[:, 0], weights=ratio(source.z)) == pytest.approx(0.5, abs=0.15)


def test_a_frame_of_z_is_read_by_its_names():
    source, target = (pd.DataFrame(normal(s, s), columns=["a", "b", "c"]) for s in (0, 1))
    ratio = z_ratio(source, target.assign(a=source.a), None)
    np.testing.assert_array_equal(ratio(source[["c", "a", "b"]]), ratio(source.to_numpy()))


class GivesNan(LogisticRegression):
    def predict_proba(self, features):
        return np.full((len(features), 2), np.nan)


def test_refusals_name_the_cause():
    source, target = normal(0, 0), normal(0.3, 1)
    with pytest.raises(cs.InputError, match="no attribute 'predict_proba'"):
        z_ratio(source, target, Ridge())
    with pytest.raises(cs.InputError, match="two probabilities for each row"):
        z_ratio(source, target, GivesNan())
    with pytest.raises(cs.InputError, match="target has too few distinct rows"):
        z_ratio(source, target[:1], LogisticRegression())
    with pytest.raises(cs.InputError, match=r"a column for each of 'z0', 'z1', 'z2'.*\(600, 1\)"):
        z_ratio(source, target, None)(source[:, :1])
