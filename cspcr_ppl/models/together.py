"""One posterior for both populations."""

from dataclasses import replace
from typing import Any

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.binding import binding_to
from cspcr_ppl.models.fitting import check_rows, fit_options, fit_parts
from cspcr_ppl.models.model import (
    CovariateModel,
    check_data,
    check_model,
    model_from,
    parts_of,
    settle,
)
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.seeds import as_seed


def fit_together(
    model: CovariateModel,
    source: Data,
    target: Data,
    *,
    method: str = "laplace",
    rng: Any = None,
    chains: int = 4,
    draws: int = 500,
    **nuts: Any,
) -> tuple[CovariateModel, CovariateModel]:
    """Fit one posterior to both populations, so that a small target borrows from the source.

    Each NumPyro function is fitted once, to the source's rows followed by the target's. It may
    take an argument `population`, which is 0 or 1 in each row; whatever does not depend on that
    is the same in both. A ready-made family cannot take it, and is fitted to each on its own.

    Parameters
    ----------
    model : CovariateModel
        The model of both populations.
    source, target : Data
        Their rows, with the same columns. Y is not used.
    method, rng, chains, draws, **nuts
        As in `CovariateModel.fit`.

    Returns
    -------
    source, target : CovariateModel
        A test of the two carries their shared uncertainty jointly. It gives a finding if the fit
        pools X's effect on V, since that assumes away the shift that the test corrects.

    Examples
    --------
    >>> import numpy as np
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> def joint(population, x=None, v=None):
    ...     effect = numpyro.sample("effect", dist.Normal(0, 2).expand([2]))
    ...     noise = numpyro.sample("noise", dist.HalfNormal(2))
    ...     x = numpyro.sample("x", dist.Bernoulli(0.5), obs=x)
    ...     numpyro.sample("v", dist.Normal(effect[population] * x, noise), obs=v)
    >>> x, noise = np.arange(400) % 2, np.random.default_rng(0).normal(size=400)
    >>> rows = Data(x=x, v=noise), Data(x=x[:100], v=2 * x[:100] + noise[:100])
    >>> source, target = fit_together(CovariateModel(joint), *rows, rng=0)
    >>> bool((target.log_prob(rows[1]) - source.log_prob(rows[1])).sum() > 50)
    True
    """
    options = fit_options(method, chains, draws, nuts)
    check_model(model)
    for rows in (source, target):
        check_data(rows)
        check_rows(rows)
    parts = parts_of(model)
    declared = {
        role: replace(part, population=0)
        if part.is_program and not isinstance(part.known, Supplied)
        else part
        for role, part in parts.declared.items()
    }
    model = model_from(replace(parts, declared=declared))
    parts = settle(model, source.schema, binding_to(source))
    check_data(source, model)
    check_data(target, model)
    first, second = fit_parts(parts, [source, target], options, as_seed(rng))
    return model_from(first), model_from(second)
