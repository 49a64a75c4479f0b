"""`CovariateModel`: one population's law of Z, X | Z and V | X, Z."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned, recoded
from cspcr_ppl.data.encoding import encode
from cspcr_ppl.data.schema import Block, Schema
from cspcr_ppl.models.binding import Binding, binding_to
from cspcr_ppl.models.declared import is_function, warn_if_rounded
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.fitting import check_rows, fit_options, fit_parts
from cspcr_ppl.models.guards import renumbered
from cspcr_ppl.models.parts import (
    ModelParts,
    audit_factors,
    bind_to_data,
    bind_without_data,
    declare,
    with_drawn_roles,
)
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.posterior import PosteriorError
from cspcr_ppl.models.supplied import read_supplied
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows
from cspcr_ppl.runtime.errors import InputError, ModelError, PrecisionWarning
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream


class CovariateModel:
    """The law of the covariates in one population. Immutable.

    Parameters
    ----------
    function : callable, optional
        One NumPyro function that draws X, V if the data has any, and perhaps Z. It takes the place
        of `z`, `x` and `v`, and its factors may share parameters.
    z : callable or Gaussian, optional
        The confounders: a NumPyro function of `n`, the number of rows. Only full weights and
        `sample(n)` need it.
    x : callable or family
        The treatment: a NumPyro function of `z`, or a family from `cspcr_ppl.models`.
    v : callable, family or dict of families by column, optional
        The surrogates: a NumPyro function of `z` and `x`, or families. It is needed whenever the
        data has V.

    Notes
    -----
    A function is traced each time that the model is used, so it gives its present value. If it
    has changed since `fit`, so that the fitted rows have other densities, it is refused.

    Examples
    --------
    >>> from cspcr_ppl import Data, models
    >>> z = np.random.default_rng(0).normal(size=(200, 2))
    >>> data = Data(x=z[:, 0] + z[:, 1] > 0.5 * np.cos(np.arange(200)), z=z)
    >>> model = CovariateModel(x=models.Logistic()).fit(data, rng=0)
    >>> model.counterfeits(data.z, 59, rng=0).shape
    (200, 59)
    """

    _parts: ModelParts

    def __init__(
        self, function: Any = None, *, z: Any = None, x: Any = None, v: Any = None
    ) -> None:
        specs = {"z": z, "x": x, "v": dict(v) if isinstance(v, Mapping) else v}
        if function is None:
            parts = ModelParts(
                declare({k: s for k, s in specs.items() if s is not None or k == "x"})
            )
        elif any(spec is not None for spec in specs.values()) or not is_function(function):
            raise ModelError(
                "Give either one NumPyro function for all the factors, as in "
                "CovariateModel(function), or each factor by name, as in CovariateModel(x=...)."
            )
        else:
            parts = ModelParts(declare(dict.fromkeys("zxv", function)), settled=False)
        vars(self).update(_parts=parts)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("CovariateModel is immutable; `fit` returns a new one.")

    def __repr__(self) -> str:
        parts = ", ".join(
            f"{role}={part.describe()}" for role, part in self._parts.declared.items()
        )
        return f"CovariateModel({parts})"

    def fit(
        self,
        data: Data,
        *,
        method: str = "laplace",
        rng: Any = None,
        chains: int = 4,
        draws: int = 500,
        **nuts: Any,
    ) -> "CovariateModel":
        """Fit the parameters of every factor.

        Parameters
        ----------
        data : Data
            Rows from this population. Y is not used, and the fit takes the rows as independent
            and equal. A test of clustered or weighted rows allows for that.
        method : {"laplace", "nuts", "svi"}
            Laplace suits regressions. Prefer NUTS for hierarchical priors and neural networks.
        rng : int, Generator or JAX key, optional
            The same value gives the same fit.
        chains, draws : int
            For NUTS: the number of chains, and of draws kept from each. There may be up to 10,000
            chains, and 10 million draws in all. Each chain first warms up for `draws` steps, or
            for 500 if that is more.
        **nuts
            With `method="nuts"`, NumPyro's `target_accept_prob`, `max_tree_depth`, `dense_mass`,
            `step_size` and `num_warmup`.

        Returns
        -------
        CovariateModel
            A new model, which remembers the columns and categories of `data`. A factor whose
            posterior came from `with_posterior` keeps it.
        """
        options = fit_options(method, chains, draws, nuts)
        check_data(data)
        check_rows(data)
        parts = settle(self, data.schema, binding_to(data))
        check_data(data, self)
        (fitted,) = fit_parts(parts, [data], options, as_seed(rng))
        return model_from(fitted)

    def with_posterior(
        self,
        posterior: Any = None,
        *,
        z: Any = None,
        x: Any = None,
        v: Any = None,
        population: int | None = None,
    ) -> "CovariateModel":
        """Return a model with the given parameters for some factors.

        Parameters
        ----------
        posterior : dict, MCMC or ArviZ object, optional
            The parameters of a model that is one function.
        z, x, v : dict, MCMC or ArviZ object, optional
            That factor's parameters, and those of any other that has the same function. A dict's
            arrays may lead with a draw axis, or with chain and draw axes; without either, the
            values are taken as known exactly.
        population : {0, 1}, optional
            For a posterior of both populations, which one this model is: 0 for the source.

        Returns
        -------
        CovariateModel
            A new model. The other factors stay as they were.
        """
        declared, origin = dict(self._parts.declared), self._parts.origin
        if population not in (None, 0, 1):
            raise InputError(f"population must be 0 for the source or 1, got {population!r}.")
        if posterior is not None and (x is not None or len(declared["x"].roles) < len(declared)):
            raise ModelError(
                "Name the factor that the posterior is for, as in with_posterior(v=...)."
            )
        given = {"z": z, "x": x if posterior is None else posterior, "v": v}
        for role, source in given.items():
            if source is None:
                continue
            if role not in declared:
                raise ModelError(f"A posterior was given for {role!r}, which the model lacks.")
            known = read_supplied(source, role)
            if origin and known.origin and origin.schema != known.origin.schema:
                raise ModelError(
                    f"The posterior for {role!r} was fitted with other columns or categories than "
                    "the rest of the model."
                )
            side, origin = (
                known.population if population is None else population,
                origin or known.origin,
            )
            for other in declared[role].roles or role:
                if other == role or given[other] is None:
                    declared[other] = replace(declared[other], known=known, population=side)
        model = model_from(replace(self._parts, declared=declared, origin=origin))
        # Otherwise only data can give the parameters' shapes.
        if origin or ("z" in declared and self._parts.settled):
            try:
                own_population(model)
            except PosteriorError:
                raise
            except InputError:
                pass  # Another factor is not ready yet, which its first use will report.
        return model

    def log_prob(self, data: Data) -> np.ndarray:
        """Score each row under the declared factors, at the point estimate.

        Parameters
        ----------
        data : Data
            The rows. Y is not used.

        Returns
        -------
        ndarray
            The log densities (n,), with −inf for a row that the model rules out.
        """
        data, (population,) = bind(data, self)
        total = np.zeros(len(data))
        for role, factor in population.factors.items():
            # A later factor need not make sense at a parent that is impossible.
            alive = np.flatnonzero(total > -np.inf)
            if len(alive):
                rows = slice(None) if len(alive) == len(data) else alive
                total[rows] += population.log_prob_at(role, data, rows)
                _warn_if_rounded_to_zero(factor, data, alive[total[rows] == -np.inf])
        return total

    def sample(self, n: int | None = None, *, rng: Any = None, z: Any = None) -> Data:
        """Draw rows from the model, at the point estimate.

        Parameters
        ----------
        n : int, optional
            The number of rows. It may be left out if `z` is given.
        rng : int, Generator or JAX key, optional
            The same value gives the same rows.
        z : array_like or DataFrame, optional
            Z's columns, or the array `Data.z`. Then only X and V are drawn, for these rows.

        Returns
        -------
        Data
            The rows, without Y.
        """
        generator = stream(as_seed(rng), Stream.MODEL_SAMPLE)
        if z is not None:
            population, codes = self._given_z(z)
            if n not in (None, len(codes)):
                raise InputError(
                    f"n must be left out or match the {len(codes)} rows of z, got {n}."
                )
            with renumbered():
                return population.draw(codes, generator)
        n = limits.check_count("n", n, 1)
        limits.check_limit("n", n, limits.MAX_ROWS, "Draw fewer rows.")
        if not draws_z(self):
            raise ModelError("The model has no factor for Z. Declare one, or pass `z=` to sample.")
        population = own_population(self)
        cells = n * len(population.schema.z)
        limits.check_limit("n times the columns of Z", cells, limits.MAX_CELLS, "Draw fewer rows.")
        return population.draw(population.draw_z(n, generator), generator)

    def counterfeits(self, z: Any, count: int, *, rng: Any = None) -> np.ndarray:
        """Draw values of X given Z, at the point estimate.

        Parameters
        ----------
        z : array_like or DataFrame
            Z's columns, or the array `Data.z`.
        count : int
            The number of draws for each row.
        rng : int, Generator or JAX key, optional
            The same value gives the same draws.

        Returns
        -------
        ndarray
            The draws (n, count), coded as `Data.x` is; or (n, count, k) for k columns.
        """
        count = limits.check_count("count", count, 1)
        population, codes = self._given_z(z, roles="x")
        shape = len(codes), count, len(population.schema.x)
        limits.check_limit("Rows times count", math.prod(shape), limits.MAX_CELLS, "Draw fewer.")
        generator, result = stream(as_seed(rng), Stream.COUNTERFEITS), np.empty(shape)
        for rows in row_chunks(len(codes)):
            with renumbered(rows):
                law = population.factors["x"].given(population.schema.z.design(codes[rows]))
                result[rows] = law.draw(generator, count).swapaxes(0, 1)
        return result[..., 0] if shape[2] == 1 else result

    def _given_z(self, z: Any, roles: str = "xv") -> tuple[Population, np.ndarray]:
        """The model bound to `z`, which is Z's columns or the array `Data.z`, and Z's codes."""
        block, codes = encode(z, "z")
        own = self._parts.origin.schema.z if self._parts.origin else block
        if block.named or not block.numeric:
            codes = recoded(codes, block, own, "z")
        elif len(block) == len(own.design_names):
            codes = own.codes(codes)
        else:
            raise InputError(
                f"z must have the {len(own.design_names)} columns that the model was fitted with, "
                f"got shape {codes.shape}."
            )
        population = bind_without_data(settle(self, Schema(z=block)), block, roles, codes)
        some = np.arange(len(codes))[spread_rows(len(codes), 64)]
        with renumbered(some):
            audit_factors(population.factors, population.draw(codes[some], stream(0)))
        return population, codes


def parts_of(model: CovariateModel) -> ModelParts:
    return model._parts  # noqa: SLF001  (a public attribute would have to be kept for ever)


def model_from(parts: ModelParts) -> CovariateModel:
    model = object.__new__(CovariateModel)
    vars(model).update(_parts=parts)
    return model


def settle(model: CovariateModel, schema: Schema, binding: Binding | None = None) -> ModelParts:
    """The model's parts, once it is known which roles its one function draws.

    That takes a trace, and so some columns. It is a fact about the function, so it is kept.
    """
    parts = parts_of(model)
    if not parts.settled:
        schema = parts.origin.schema if parts.origin else schema
        parts = with_drawn_roles(parts, schema, binding or Binding())
        if len(schema.z) or len(schema.x) or "z" in parts.declared:
            vars(model).update(_parts=parts)
    return parts


def draws_z(model: CovariateModel) -> bool:
    with suppress(ModelError):  # A function that fails without columns of Z needs them.
        return "z" in settle(model, Schema()).declared
    return False


def own_population(model: CovariateModel, z: Block | None = None, roles: str = "zxv") -> Population:
    """Bind a model without data: to the columns that it was fitted with, or that it draws."""
    return bind_without_data(settle(model, Schema(z=z or Block())), z, roles)


def bind(data: Data, *models: CovariateModel, roles: str = "zxv") -> tuple[Data, list[Population]]:
    """Bring the data and the models to one encoding: that of the first fitted model."""
    check_data(data)
    for model in models:
        check_model(model)
        settle(model, data.schema, binding_to(data))
    check_data(data, *models)
    origins = [origin for model in models if (origin := parts_of(model).origin)]
    data = aligned(data, origins[0].schema) if origins else data
    if any(parts_of(model).has_programs for model in models):
        warn_if_rounded(data)
    binding = binding_to(data)
    return data, [bind_to_data(parts_of(model), data, roles, binding) for model in models]


def _warn_if_rounded_to_zero(factor: Factor, data: Data, ruled_out: np.ndarray) -> None:
    doubtful = ruled_out[factor.support.allows(data.codes[factor.role][ruled_out])]
    if len(doubtful) and factor.rounding_note:
        warnings.warn(
            f"The model of {factor.role!r} gives row {doubtful[0]} a density of zero."
            f"{factor.rounding_note}",
            PrecisionWarning,
            stacklevel=3,
        )


def check_model(model: object) -> None:
    if not isinstance(model, CovariateModel):
        raise InputError(f"Expected a CovariateModel, got {type(model).__name__}.")


def check_data(data: Data, *models: CovariateModel) -> None:
    if not isinstance(data, Data):
        raise InputError(
            f"data must be a Data, got {type(data).__name__}. Use Data or Data.from_frame."
        )
    for model in models:
        check_model(model)
        for role in parts_of(model).declared if parts_of(model).settled else "":
            if not len(data.schema[role]):
                raise InputError(f"The model declares {role.upper()}, but the data has no {role}.")
