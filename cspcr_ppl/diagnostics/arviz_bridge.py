"""The one module that calls ArviZ. It serves both 0.23 and 1.x, whose interfaces differ."""

from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import renumbered
from cspcr_ppl.models.model import (
    CovariateModel,
    check_data,
    check_model,
    draws_z,
    own_population,
    parts_of,
)
from cspcr_ppl.models.posterior import Parameters, pooled, stack_draws
from cspcr_ppl.models.supplied import ATTRIBUTE, describe, exported_names
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.imports import import_arviz
from cspcr_ppl.runtime.seeds import as_seed, stream

_EXPORTED_CHAINS, _EXPORTED_DRAWS = 4, 500


def _is_legacy() -> bool:
    return str(import_arviz().__version__).startswith("0.")


def pareto_k(log_weights: np.ndarray) -> float | None:
    """The shape k̂ of the weights' tail, or None where they have too few values to have a tail."""
    finite = log_weights[log_weights > -np.inf]
    # These are the largest weights, which ArviZ fits. It cannot fit them if they are mostly tied.
    size = int(np.ceil(min(len(finite) / 5, 3 * np.sqrt(len(finite)))))
    tail = np.sort(np.partition(finite, -size - 1)[-size - 1 :])
    if (np.diff(tail) > 1e-9).sum() < max(5, size / 2) or tail[-1] - tail[0] < 1e-4:
        return None
    with np.errstate(all="ignore"):
        if _is_legacy():  # Its `psislw` makes this fit too, but takes five times as long.
            cutoff = max(tail[0] - tail[-1], np.log(np.finfo(float).tiny))
            above = tail[tail - tail[-1] > cutoff] - tail[-1]
            fit = import_arviz().stats.stats._gpdfit  # noqa: SLF001
            k = fit(np.exp(above) - np.exp(cutoff))[0] if len(above) > 4 else np.inf
        else:
            from arviz_stats.base import array_stats

            # It takes all the log weights, negated, and their number sets the length of the tail.
            k = array_stats.psislw(-finite)[1]
    return float(k) if np.isfinite(k) else None


def mixing(draws: Parameters) -> tuple[float | None, float | None]:
    """The largest R-hat and the smallest bulk ESS of (chain, draw, ...) draws."""
    matrix = np.concatenate([v.reshape(*v.shape[:2], -1) for v in draws.values()], axis=2)
    matrix = matrix[..., np.ptp(matrix, axis=(0, 1)) > 0].astype(float)
    if not matrix.size or matrix.shape[1] < 8:
        return None, None
    if len(matrix) == 1:  # R-hat needs two chains, and the halves of one still show drift.
        matrix = matrix[0, : matrix.shape[1] // 2 * 2].reshape(2, -1, matrix.shape[2])
    posterior = _from_draws({"all": matrix}).posterior
    with np.errstate(all="ignore"):
        rhat = np.asarray(import_arviz().rhat(posterior)["all"])
        ess = np.asarray(import_arviz().ess(posterior)["all"])
    return float(np.nan_to_num(rhat, nan=1.0, posinf=1e6).max()), float(np.nanmin(ess))


def _from_draws(posterior: Parameters, **groups: Parameters) -> Any:
    if _is_legacy():
        return import_arviz().from_dict(posterior=posterior, **groups)
    return import_arviz().from_dict({"posterior": posterior, **groups})


def to_arviz(
    model: CovariateModel,
    factor: str | None = None,
    *,
    rng: Any = 0,
    log_likelihood: bool = False,
    data: Data | None = None,
) -> Any:
    """Export the posterior of one factor for ArviZ.

    A Laplace or SVI posterior is exported as 2,000 draws. The object also records the columns and
    categories of the fit, and `with_posterior` takes it back.

    Parameters
    ----------
    model : CovariateModel
        A model that was fitted, or given a posterior.
    factor : {"z", "x", "v"}, optional
        The factor whose parameters to export; by default the last. The factors of one function
        all have its parameters.
    rng : int or Generator, default 0
        Seeds the draws from a Laplace or SVI posterior. Stored draws are exported as they are.
    log_likelihood : bool
        Whether to add each row's log density under that factor, for `arviz.loo`. A row's latent
        variables are integrated out of it.
    data : Data, optional
        The rows for the log likelihood and for deterministic sites. By default, those of the fit,
        which a model keeps if they are at most 5,000.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The first with ArviZ 0.23, and the second with 1.x. Its group `posterior` has a variable
        for each parameter and deterministic site, led by the axes `chain` and `draw`. Save it with
        `to_netcdf`. A deterministic site is left out if it reads a row's latent variable, is inside
        a scan, or reads rows that are not at hand.

    Raises
    ------
    ModelError
        If the factor has no posterior.
    """
    check_model(model)
    parts = parts_of(model)
    factor = factor or list(parts.declared)[-1]
    known = parts.declared[factor].known if factor in parts.declared else None
    if known is None:
        raise ModelError(f"The model has no posterior for {factor!r}; fit it first.")
    if parts.origin is None and data is not None:
        model = model.fit(data)  # This gives it the columns, and keeps a supplied posterior.
        parts = parts_of(model)
    elif parts.origin is None and not draws_z(model):
        raise ModelError(
            "Only the columns give the parameters' shapes. Pass the rows as `data=`, or fit it "
            "first, which keeps the posterior that you gave."
        )
    # Deterministic sites may read any role that their function draws.
    last = (parts.declared[factor].roles or factor)[-1]
    population = own_population(model, roles="zxv"[: "zxv".index(last) + 1])
    if factor not in population.factors:
        raise ModelError(f"The model's function does not draw {factor!r}.")
    bound, widest = population.factors[factor], list(population.factors.values())[-1]
    posterior = bound.posterior
    assert posterior is not None
    draws = posterior.draws or stack_draws([posterior.point], 1)
    if posterior.gaussian is not None:
        count = _EXPORTED_CHAINS * _EXPORTED_DRAWS
        draws = stack_draws(bound.parameter_draws(count, stream(as_seed(rng))), _EXPORTED_CHAINS)

    if data is not None:
        check_data(data, model)
    rows = aligned(data, population.schema) if data else parts.rows if parts.has_all_rows else None
    groups = (
        {"log_likelihood": {factor: _log_likelihood(bound, draws, rows)}} if log_likelihood else {}
    )
    draws = widest.derived(draws, rows) | draws
    names = exported_names(draws)
    if _is_legacy():  # It can hold a slash, so programs may read a network's weights by that name.
        names |= {site: site for site in draws if "/" in site}
    exported = _from_draws({names[site]: np.array(v) for site, v in draws.items()}, **groups)
    side = parts.declared[factor].population
    exported.posterior.attrs[ATTRIBUTE] = describe(posterior.report, parts.origin, side)
    return exported


def _log_likelihood(factor: Factor, draws: Parameters, rows: Data | None) -> np.ndarray:
    """(chain, draw, n)."""
    if rows is None:
        raise InputError("The model does not hold all the rows of its fit. Pass them as `data=`.")
    lead, flat = next(iter(draws.values())).shape[:2], pooled(draws)
    count, (value, z, x) = lead[0] * lead[1], arguments(rows, factor.role)
    advice = "Pass fewer rows as `data=`."
    limits.check_limit("Draws times rows", count * len(rows), limits.MAX_CELLS, advice)
    with renumbered():
        points = ({name: values[k] for name, values in flat.items()} for k in range(count))
        table = [factor.at(params).given(z, x).log_prob(value) for params in points]
    return np.reshape(table, (*lead, len(rows)))
