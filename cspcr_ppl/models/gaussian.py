"""A multivariate normal for Z."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.factor import Factor, Support
from cspcr_ppl.models.posterior import FitReport, Posterior
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.arrays import standardise
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.laws import Law


@dataclass(frozen=True)
class Gaussian:
    """A normal Z whose correlations are shrunk towards 0. It takes no arguments.

    Notes
    -----
    Its parameters are `loc` and `scale_tril`. `fit` sets them in closed form whatever the method,
    with no posterior: Z's model only chooses where the test looks, so its error cannot bias a
    p-value.

    Examples
    --------
    >>> from cspcr_ppl import CovariateModel, Data, models
    >>> z, x = np.random.default_rng(0).normal(size=(2, 200))
    >>> model = CovariateModel(z=Gaussian(), x=models.Linear()).fit(Data(x=x, z=z), rng=0)
    >>> len(model.sample(50, rng=0))
    50
    """

    def __call__(self, z: Any) -> None:
        """Run as a NumPyro model, with an LKJ prior on the correlations.

        Parameters
        ----------
        z : array_like or DataFrame
            The observed rows, (n, p). The model standardises them.

        Returns
        -------
        None
            `loc` and `scale_tril` are recorded as deterministic sites, in the units of `z`.
        """
        import numpyro
        import numpyro.distributions as dist

        standard, centre, inverse_sd = standardise(Data(x=np.zeros(len(z)), z=z).z)
        p = len(centre)
        mean = numpyro.sample("mean", dist.Normal(0.0, 5.0).expand([p]).to_event(1))
        sd = numpyro.sample("sd", dist.LogNormal(0.0, 1.0).expand([p]).to_event(1))
        root = numpyro.sample("correlation", dist.LKJCholesky(p, 2.0)) if p > 1 else np.eye(1)
        numpyro.deterministic("loc", centre + mean / inverse_sd)
        numpyro.deterministic("scale_tril", (sd / inverse_sd)[:, None] * root)
        with numpyro.plate("rows", len(z)):
            law = dist.MultivariateNormal(mean, scale_tril=sd[:, None] * root)
            numpyro.sample("z", law, obs=standard)


def fit_gaussian(data: Data) -> Posterior:
    standard, centre, inverse_sd = standardise(data.z)
    for k, column in enumerate(data.schema.z.columns):
        if column.levels is not None or inverse_sd[k] == 0:
            raise ModelError(
                f"Gaussian cannot model column {column.name!r}, which is constant or holds "
                "categories. Leave Z undeclared and use weights='surrogate', or write its model."
            )
    n, p = standard.shape
    correlation = standard.T @ standard / n
    # Shrink by the share of the off-diagonal's sum of squares that is sampling noise.
    squares = standard**2
    noise = (squares.T @ squares / n - correlation**2) / n
    off = ~np.eye(p, dtype=bool)
    share = noise[off].sum() / max((correlation[off] ** 2).sum(), 1e-300)
    correlation[off] *= 1 - np.clip(share, 1 / n, 1)
    root = np.linalg.cholesky(correlation) / inverse_sd[:, None]
    return Posterior({"loc": centre, "scale_tril": root}, FitReport("closed form", n))


class GaussianFactor(Factor):
    role = "z"

    def __init__(self, width: int, known: Posterior | Supplied) -> None:
        if isinstance(known, Supplied):
            known = known.posterior({"loc": (width,), "scale_tril": (width, width)}, "z")
        root = known.point["scale_tril"]
        if np.triu(root, 1).any() or (np.diag(root) <= 0).any():
            raise ModelError(
                "'scale_tril' of 'z' must be lower triangular with a positive diagonal."
            )
        self.posterior, self.params, self.key = known, known.point, known.identity
        self.support = Support(
            np.zeros(width, bool), np.full(width, -np.inf), np.full(width, np.inf)
        )

    def given(self, z: np.ndarray, x: np.ndarray | None = None) -> Law:
        return _GaussianLaw(self.params["loc"], self.params["scale_tril"], len(z))


@dataclass(frozen=True)
class _GaussianLaw(Law):
    loc: np.ndarray
    root: np.ndarray
    n: int

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        white = solve_triangular(self.root, (value - self.loc).T, lower=True, check_finite=False)
        constant = np.log(np.diag(self.root)).sum() + len(self.loc) * math.log(2 * math.pi) / 2
        return -0.5 * (white**2).sum(axis=0) - constant

    def draw(self, rng: np.random.Generator, size: int, balanced: bool = False) -> np.ndarray:
        return self.loc + rng.standard_normal((size, self.n, len(self.loc))) @ self.root.T

    def cdf_bounds(self, value: np.ndarray) -> None:
        return None
