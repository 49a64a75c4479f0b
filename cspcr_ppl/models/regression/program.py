"""A ready-made regression as a NumPyro model."""

from dataclasses import dataclass
from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import log_density

from cspcr_ppl.stats.likelihoods import Likelihood
from cspcr_ppl.stats.regression import DF, split


@dataclass(frozen=True)
class RegressionProgram:
    """Hashable, so that samplers compile once for each family and shape."""

    likelihood: Likelihood
    n_levels: int
    site: str = "response"

    def model(self, design: Any, y: Any, scales: Any) -> Any:
        theta = numpyro.sample("standardised", dist.StudentT(DF, 0.0, scales).to_event(1))
        coefficients, extra = split(theta, design.shape[1], self.likelihood.sizes(self.n_levels)[0])
        response = self.likelihood.distribution(design @ coefficients, extra)
        with numpyro.plate("rows", len(design)):
            numpyro.sample(self.site, response, obs=y.astype(int) if response.is_discrete else y)
        return theta

    def __call__(self, theta: Any, args: Any) -> Any:
        """The potential."""
        return -log_density(self.model, args, {}, {"standardised": theta})[0]
