"""Fitting a user's scikit-learn estimator, with the columns under their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import seeded_clone
from cspcr_ppl.runtime.spelling import listing


@dataclass(frozen=True)
class Fitted:
    """A fitted copy of an estimator, and the names under which it sees the columns, if it does."""

    estimator: Any
    names: list[str] | None
    method: str

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(getattr(self.estimator, self.method)(_framed(features, self.names)))


def fit_estimator(
    estimator: Any,
    what: str,
    method: str,
    features: np.ndarray,
    response: np.ndarray,
    names: list[str] | None,
    rng: np.random.Generator,
) -> Fitted:
    """Fit a seeded copy, whose `method` the result calls. `what` names it in an error."""
    seeded, errors = seeded_clone(estimator, rng), []
    # An estimator that is written for arrays, with an index such as [:, 0], fails on a frame.
    for shown in [names, None] if names else [None]:
        fitted = Fitted(seeded_clone(seeded, np.random.default_rng(0)), shown, method)
        try:
            fitted.estimator.fit(_framed(features, shown), response)
            fitted(features[:2])
        except MemoryError:
            raise
        except Exception as error:
            errors.append(error)
        else:
            return fitted
    columns = f"the columns {listing(names)}" if names else f"{features.shape[1]} unnamed columns"
    raise InputError(
        f"The {what} needs a fit and a {method} that work on {columns}, but it raised "
        f"{type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


def _framed(features: np.ndarray, names: list[str] | None) -> np.ndarray | pd.DataFrame:
    return pd.DataFrame(features, columns=names) if names else features
