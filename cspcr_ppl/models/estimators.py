"""Density ratios estimated from two samples, for use where there are no models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data, aligned, from_codes
from cspcr_ppl.data.frames import as_pandas
from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.learners.ratios import CrossFittedRatio, LogisticRatio
from cspcr_ppl.models.declared import Declared, arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.model import check_data
from cspcr_ppl.models.posterior import FitOptions
from cspcr_ppl.models.regression.families import ElasticNet
from cspcr_ppl.runtime.errors import InputError, warn_unreliable
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.runtime.spelling import listing
from cspcr_ppl.runtime.threads import one_thread

_LEAST_MEAN_RATIO = 0.5


@dataclass(frozen=True, eq=False)
class EstimatedRatio:
    """A ratio over `roles`: call it as `ratio(x, z, v)`, or `ratio(z)` if it is of Z alone."""

    schema: Schema
    roles: str
    classifier: LogisticRatio | CrossFittedRatio
    surrogates: tuple[Factor, Factor] | None = None

    def __call__(self, *columns: Any) -> np.ndarray:
        if len(columns) == 1:  # A ratio of Z alone never reads X, but `Data` must have one.
            columns = np.zeros((len(columns[0]), len(self.schema.x))), columns[0], None
        x, z, v = map(as_pandas, columns)
        names = self.schema.z.design_names
        if isinstance(z, pd.DataFrame) and set(z.columns) == set(names):
            z = z[names]
        z = np.array(z, dtype=float)
        if z.shape[1:] != (len(names),):
            raise InputError(
                f"z must have a column for each of {listing(names)}, as `Data.z` does, "
                f"got shape {z.shape}."
            )
        codes = {"x": np.reshape(x, (-1, len(self.schema.x))), "z": self.schema.z.codes(z)}
        if self.surrogates:
            codes["v"] = np.reshape(v, (len(z), -1))
        return np.exp(self.log_ratio(from_codes(self.schema, codes)))

    def log_ratio(self, data: Data) -> np.ndarray:
        data = aligned(data, self.schema)
        ratio = self.classifier.log_ratio(_features(data, self.roles))
        if self.surrogates:
            value, z, x = arguments(data, "v")
            source, target = (factor.given(z, x).log_prob(value) for factor in self.surrogates)
            ratio += target - source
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
    source, target : Data
        Each population's rows, with the same columns. Y is not used.
    roles : {"zxv", "zx", "z"}
        Which part of the ratio. Pass "zxv" as a test's `weights`, and "z" as its `z_ratio`.
    classifier : scikit-learn classifier, optional
        By default, a shrunken logistic regression on the columns and their squares, fitted to
        all rows. Your own needs `predict_proba`. It sees the columns of X and then Z, with an
        indicator such as "site=b" for each category but the first, in a DataFrame if the data has
        names. It is cross-fitted and calibrated, as the notes say.
    rng : int or Generator, optional
        Seeds the folds, the classifier and the elastic nets. By default they differ on each call.

    Returns
    -------
    callable
        The target's density over the source's at each row: `ratio(z)` for "z", and otherwise
        `ratio(x, z, v)`, with arrays as `Data` holds them.

    Warns
    -----
    ReliabilityWarning
        If your classifier finds that most of the target has no counterpart in the source.

    Notes
    -----
    Your classifier is fitted five times, each without a fifth of the rows. A row's values decide
    its fold, so it is scored by the fit that never saw it wherever it appears. Values that ten or
    more rows share, as with categories, get the average of the five fits. The log odds, and
    their smooth trend in the columns, are then rescaled to fit the held-out rows. Every ratio is
    finite and positive. A noisy classifier corrects only part of a shift, so give the test
    `target_data` and read its check of balance.

    The default is not cross-fitted. With more than about one column for every twenty rows of a
    population, its ratios are too small on the source's own rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> source, target = (Data(x=np.zeros(2000), z=rng.normal(m, 1, 2000)) for m in (0.0, 0.5))
    >>> ratio = estimate_ratio(source, target, roles="z", rng=0)
    >>> print(f"{np.average(source.z[:, 0], weights=ratio(source.z)):.1f}")
    0.5
    """
    if roles not in ("zxv", "zx", "z"):
        raise InputError(f"roles must be 'zxv', 'zx' or 'z', got {roles!r}.")
    check_data(source)
    check_data(target)
    roles = roles if len(source.schema.v) else roles[:2]
    schema = source.schema if "v" in roles else replace(source.schema, v=Block())
    target, generator = aligned(target, schema), stream(as_seed(rng), Stream.RATIO_CLASSIFIER)
    features = np.vstack([_features(source, roles), _features(target, roles)])
    in_target = np.repeat([False, True], [len(source), len(target)])
    fitted: LogisticRatio | CrossFittedRatio
    if classifier is None:
        fitted = LogisticRatio(features, in_target)
    else:
        fitted = CrossFittedRatio(classifier, features, in_target, _names(schema, roles), generator)
        _warn_if_uncovered(np.exp(fitted.log_ratio(features[~in_target])).mean())

    def surrogate(data: Data) -> Factor:
        return (
            Declared("v", ElasticNet())
            .fit(data, False, FitOptions(), generator)
            .bind(schema, False)
        )

    surrogates = (surrogate(source), surrogate(target)) if "v" in roles else None
    return EstimatedRatio(schema, roles, fitted, surrogates)


def _features(data: Data, roles: str) -> np.ndarray:
    return np.hstack([data.schema.x.design(data.codes["x"]), data.z]) if "x" in roles else data.z


def _names(schema: Schema, roles: str) -> list[str] | None:
    """The names of the columns of `_features`, unless the user gave none."""
    blocks = [schema.x, schema.z] if "x" in roles else [schema.z]
    if not any(block.named and len(block) for block in blocks):
        return None
    return [name for block in blocks for name in block.design_names]


def _warn_if_uncovered(mean_ratio: float) -> None:
    """The mean ratio over the source is the share of the target that the source stands for."""
    if mean_ratio < _LEAST_MEAN_RATIO:
        warn_unreliable(
            f"The estimated ratio averages {mean_ratio:.2g} over the source, where it should "
            "average 1, so most of the target has no counterpart in the source. Restrict the "
            "target to rows like the source's, or leave out the columns that separate them.",
            stacklevel=4,
        )
