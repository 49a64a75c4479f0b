"""The simulation of Xu, Huang, Hong, Li and Liu (2024), with all its knobs."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from cspcr_ppl.models.gaussian import Gaussian
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.models.regression.families import Linear
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.studies.scenario import Scenario


def _curved_surrogate(z: Any, x: Any) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 5.0).expand([z.shape[1]]).to_event(1))
    straight = numpyro.sample("straight", dist.Normal(0.0, 5.0))
    curved = numpyro.sample("curved", dist.Normal(0.0, 5.0))
    scale = numpyro.sample("scale", dist.HalfNormal(10.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z @ slopes + straight * x + curved * jnp.sin(x), scale))


def _outcome(z: Any, x: Any, v: Any) -> None:
    relevant = numpyro.sample("relevant", dist.Bernoulli(0.5).expand([z.shape[1]]).to_event(1))
    beta = numpyro.sample("beta", dist.Normal(0.0, 5.0))
    gamma = numpyro.sample("gamma", dist.Normal(0.0, 5.0))
    scale = numpyro.sample("scale", dist.HalfNormal(10.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("y", dist.Normal((z @ relevant) ** 2 + beta * v + gamma * x, scale))


def paper_scenario(
    *,
    a_source: float = 1.0,
    a_target: float = 0.0,
    beta: float = 1.0,
    gamma: float = 0.0,
    theta: float = 0.0,
    n: int = 500,
    n_fit: int | None = None,
    fit: Mapping[str, Any] | None = None,
    z_shift: float = 0.1,
    v_sd: float = 5.0,
    x_sd: float = 1.0,
    y_sd: float = 1.0,
    n_nuisance: int = 50,
    nuisance_sd: float = 0.1,
    u: Sequence[float] = (0, -1, 0.5, -0.5, 1),
    c_source: Sequence[float] = (-1, -0.5, 0, 1, 1.5),
    c_target: Sequence[float] = (1, -1, 0.5, -0.5, -1),
) -> Scenario:
    """The paper's scenario. By default X affects Y in the source, and not in the target.

    ::

        Z ~ N(0, 1) in the source, N(z_shift, 1) in the target, and nuisance columns
        X ~ N(u·Z, x_sd²)
        V ~ N(c·Z + (1 − θ) a X + θ a sin X, v_sd²)
        Y ~ N((Σ Z)² + β V + γ X, y_sd²)

    The null holds in the target when γ = 0 and either a_target or β is 0. The defaults are those
    of the authors' code; the paper's text has `z_shift=1` and `v_sd=1`.

    Parameters
    ----------
    a_source, a_target : float
        The effect a of X on V in each population.
    beta, gamma : float
        The effect β of V on Y, and the direct effect γ of X on Y.
    theta : float
        The share θ of X's effect on V that goes through sin X.
    n, n_fit : int
        The labelled rows, and the unlabelled rows (n_e) of each population. Without `n_fit` the
        analyst knows the true models.
    fit : dict, optional
        The family that the analyst fits for each of "z", "x" and "v"; the other factors are
        known. The default is `{"v": Linear()}`, and the paper's is `{"v": ElasticNet()}`.
    z_shift : float
        The mean of Z in the target, apart from its nuisance columns.
    v_sd, x_sd, y_sd : float
        The sd of the noise in V, X and Y.
    n_nuisance : int
        How many more columns Z has, which affect nothing and are alike in both populations.
    nuisance_sd : float
        Their sd.
    u, c_source, c_target : sequence of float
        One coefficient for each column of Z that is not a nuisance.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> paper_scenario(a_source=0, a_target=2, beta=1.4).simulate(rng=0).data
    Data(500 rows; columns z: 55, v: 1, x: 1, y: 1)
    """
    _check_numbers(-np.inf, a_source=a_source, a_target=a_target, z_shift=z_shift)
    _check_numbers(-np.inf, beta=beta, gamma=gamma, theta=theta)
    _check_numbers(0, v_sd=v_sd, x_sd=x_sd, y_sd=y_sd, nuisance_sd=nuisance_sd)
    limits.check_count("n_nuisance", n_nuisance, 0)
    limits.check_limit("n_nuisance", n_nuisance, limits.MAX_Z_COLUMNS, "Use fewer columns.")
    if np.ndim(u) != 1 or not np.shape(u) == np.shape(c_source) == np.shape(c_target) != (0,):
        raise InputError(
            f"u, c_source and c_target must be equally long, got {u}, {c_source} and {c_target}."
        )

    def padded(values: Any, nuisance: float = 0.0) -> np.ndarray:
        return np.r_[np.broadcast_to(values, len(u)), np.full(n_nuisance, float(nuisance))]

    def population(shift: float, c: Sequence[float], a: float) -> dict[str, tuple[Any, Any]]:
        """Each factor's form and parameters. Ready-made families compile nothing."""
        z = {"loc": padded(shift), "scale_tril": np.diag(padded(1, nuisance_sd))}
        x = {"intercept": 0.0, "slopes": padded(u), "scale": float(x_sd)}
        v: tuple[Any, Any]
        if theta * a == 0:
            v = Linear(), {"intercept": 0.0, "slopes": np.r_[padded(c), a], "scale": float(v_sd)}
        else:
            effects = {"straight": float((1 - theta) * a), "curved": float(theta * a)}
            v = _curved_surrogate, {"slopes": padded(c), **effects, "scale": float(v_sd)}
        return {"z": (Gaussian(), z), "x": (Linear(), x), "v": v}

    sides = population(0, c_source, a_source), population(z_shift, c_target, a_target)
    assumed = None
    if n_fit is not None:
        fit = {"v": Linear()} if fit is None else fit
        if not isinstance(fit, Mapping) or set(fit) - set("zxv"):
            raise InputError(f"fit must map some of 'z', 'x' and 'v' to families, got {fit!r}.")
        unknown = {role: (family, None) for role, family in fit.items()}
        assumed = _model(sides[0] | unknown), _model(sides[1] | unknown)
    elif fit is not None:
        raise InputError("fit needs n_fit, the number of rows to fit on.")
    params = {"relevant": padded(1), "beta": beta, "gamma": gamma, "scale": y_sd}
    return Scenario(
        _model(sides[0]),
        _model(sides[1]),
        _outcome,
        outcome_params={name: np.asarray(value, dtype=float) for name, value in params.items()},
        n=n,
        assumed=assumed,
        n_fit=n_fit,
    )


def _model(factors: dict[str, tuple[Any, Any]]) -> CovariateModel:
    model = CovariateModel(**{role: form for role, (form, _) in factors.items()})
    return model.with_posterior(**{role: values for role, (_, values) in factors.items()})


def _check_numbers(least: float, **values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, int | float | np.number) and least < value < np.inf):
            kind = "positive" if least == 0 else "finite"
            raise InputError(f"{name} must be a {kind} number, got {value!r}.")
