"""Ready-made families for a `CovariateModel`, and density ratios estimated without models."""

from cspcr_ppl.models.estimators import estimate_ratio
from cspcr_ppl.models.gaussian import Gaussian
from cspcr_ppl.models.regression.families import (
    Categorical,
    Count,
    ElasticNet,
    Linear,
    Logistic,
    Ordinal,
)

__all__ = [
    "Categorical",
    "Count",
    "ElasticNet",
    "Gaussian",
    "Linear",
    "Logistic",
    "Ordinal",
    "estimate_ratio",
]
