"""Density ratios estimated from two samples, for use where there are no models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned, from_codes
from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.models.declared import Declared, arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.model import check_data
from cspcr_ppl.models.posterior import FitOptions
from cspcr_ppl.models.regression.families import ElasticNet, Logistic
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, as_seed, seeded_clone, stream
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.regression import Problem


@dataclass(frozen=True, eq=False)
class EstimatedRatio:
    """A ratio over `roles`: call it as `ratio(x, z, v)`, or `ratio(z)` if it is of Z alone."""

    schema: Schema
    roles: str
    classifier: Any
    log_prior_odds: float
    surrogates: tuple[Factor, Factor] | None = None

    def __call__(self, *columns: Any) -> np.ndarray:
        x, z, v = (np.zeros(len(columns[0])), *columns, None) if len(columns) == 1 else columns
        codes = {"x": np.reshape(x, (-1, 1)), "z": self.schema.z.codes(np.array(z, dtype=float))}
        if self.surrogates:
            codes["v"] = np.reshape(v, (len(z), -1))
        return np.exp(self.log_ratio(from_codes(self.schema, codes)))

    def log_ratio(self, data: Data) -> np.ndarray:
        data = aligned(data, self.schema)
        probabilities = self.classifier.predict_proba(_features(data, self.roles))
        with np.errstate(divide="ignore"):
            ratio = np.log(probabilities[:, 1]) - np.log(probabilities[:, 0]) - self.log_prior_odds
        if self.surrogates:
            value, z, x = arguments(data, "v")
            ours, theirs = (factor.given(z, x).log_prob(value) for factor in self.surrogates)
            ratio += theirs - ours
        return ratio


@one_thread
def estimate_ratio(
    source: Data, target: Data, *, roles: str = "zxv", classifier: Any = None, rng: Any = None
) -> EstimatedRatio:
    """Estimate the density ratio from unlabelled rows, as the paper does.

    A probabilistic classifier gives the ratio of (X, Z), and an elastic net with normal residuals
    in each population gives that of V | X, Z.

    Parameters
    ----------
    roles : {"zxv", "zx", "z"}
        Which part of the ratio. Pass "zxv" as a test's `weights`, and "z" as its `z_ratio`.
    classifier : scikit-learn classifier, optional
        By default, a shrunken logistic regression on the columns and their squares.
    """
    if roles not in ("zxv", "zx", "z"):
        raise InputError(f"roles must be 'zxv', 'zx' or 'z', got {roles!r}.")
    check_data(source)
    check_data(target)
    roles = roles if len(source.schema.v) else roles[:2]
    schema = source.schema if "v" in roles else replace(source.schema, v=Block())
    target, generator = aligned(target, schema), stream(as_seed(rng), Stream.RATIO_CLASSIFIER)
    features = np.vstack([_features(source, roles), _features(target, roles)])
    classifier = _ShrunkenLogistic() if classifier is None else seeded_clone(classifier, generator)
    classifier.fit(features, np.repeat([0, 1], [len(source), len(target)]))

    def surrogate(data: Data) -> Factor:
        return (
            Declared("v", ElasticNet())
            .fit(data, False, FitOptions(), generator)
            .bind(schema, False)
        )

    surrogates = (surrogate(source), surrogate(target)) if "v" in roles else None
    return EstimatedRatio(schema, roles, classifier, np.log(len(target) / len(source)), surrogates)


def _features(data: Data, roles: str) -> np.ndarray:
    return np.hstack([data.schema.x.design(data.codes["x"]), data.z]) if "x" in roles else data.z


class _ShrunkenLogistic:
    def fit(self, features: np.ndarray, labels: np.ndarray) -> None:
        _, self.centre, self.inverse_sd = standardise(features)
        # The square of a two-valued column would only repeat it.
        ends = (features == features.min(axis=0)) | (features == features.max(axis=0))
        self.curved = ~ends.all(axis=0) & (features.shape[1] <= 500)
        rows = spread_rows(len(labels), 200_000)
        design = self._design(features[rows])
        problem = Problem.build(
            "population", Logistic.likelihood, labels[rows], 2, design, design[:, :0]
        )
        self.coefficients = problem.raw(problem.laplace().mean)

    def _design(self, features: np.ndarray) -> np.ndarray:
        standard = np.clip((features - self.centre) * self.inverse_sd, -6, 6)
        return np.hstack([standard, standard[:, self.curved] ** 2])

    def predict_proba(self, features: np.ndarray) -> np.ndarray:
        logit = self.coefficients[0] + self._design(features) @ self.coefficients[1:]
        return np.exp(-np.logaddexp(0, np.column_stack([logit, -logit])))
