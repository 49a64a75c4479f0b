"""The regression families that users declare."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.schema import Column
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.models.regression.automatic import confounding_terms, response_terms
from cspcr_ppl.models.regression.factor import Regression, lay_out
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.spelling import level_name
from cspcr_ppl.stats import likelihoods
from cspcr_ppl.stats.regression import Problem

_NO_LEVELS = np.empty(0)


@dataclass(frozen=True)
class Family:
    """A regression of X on Z, or of each column of V on Z, X and the columns before it."""

    likelihood: ClassVar[likelihoods.Likelihood]
    terms: str = field(default="linear", kw_only=True)

    def __post_init__(self) -> None:
        if not (isinstance(self.terms, str) and self.terms in ("linear", "auto")):
            raise InputError(
                f"A family's terms must be 'linear' or 'auto', got {self.terms!r}. For terms of "
                "your own, add them to Z as columns or write the factor as a NumPyro function."
            )

    def __call__(self, z: Any, x: Any, v: Any = None) -> None:
        """Run as a NumPyro model of v given z and x, or without v, of x given z.

        It records its parameters in the data's units, so `with_posterior` takes the result.

        Parameters
        ----------
        z, x, v : arrays
            The rows, as `Data` takes them.
        """
        import jax.numpy as jnp
        import numpyro

        from cspcr_ppl.models.regression.program import RegressionProgram

        role = "x" if v is None else "v"
        data = Data(z=z, x=x, v=v)
        if len(data.schema[role]) != 1:
            raise InputError("Called as a model, a family takes one column of v; use `fit`.")
        regression, problem, levels = self.prepare(role, data, 0)
        program = RegressionProgram(self.likelihood, len(levels), role)
        theta = program.model(problem.design, problem.y, problem.scales)
        for name, value in regression.named(problem.raw(theta), levels, jnp.exp).items():
            numpyro.deterministic(name, value)

    def prepare(
        self, role: str, data: Data, index: int, confounding: list[Term] | None = None
    ) -> tuple[Regression, Problem, np.ndarray]:
        """Set up the regression of one column. `fit` calls this; users need not.

        Parameters
        ----------
        role, data, index
            The column is number `index` of "x" or "v" in `data`.
        confounding : list, optional
            Terms of Z that X follows, if they are known already.
        """
        column, values = data.schema[role].columns[index], data.codes[role]
        levels = self._levels(column, values[:, index])
        y = np.searchsorted(levels, values[:, index]) if len(levels) else values[:, index]
        regression = lay_out(role, data.schema, index, self.likelihood, len(levels))
        parents = data.z, data.codes["x"] if role == "v" else None, values[:, :index]
        others = regression.others(*parents)
        if self.terms == "auto":
            if confounding is None:
                confounding = confounding_terms(data) if role == "v" else []
            terms = response_terms(self.likelihood, y, data, others, confounding)
            regression = replace(regression, terms=tuple(terms))
            others = regression.others(*parents)
        problem = Problem.build(column.name, self.likelihood, y, len(levels), data.z, others)
        return regression, problem, levels

    def point_estimate(self, problem: Problem) -> np.ndarray:
        """The parameters of a fit with no posterior. `fit` calls this; users need not.

        Parameters
        ----------
        problem
            The regression from `prepare`.
        """
        return problem.laplace().mean

    def _levels(self, column: Column, values: np.ndarray) -> np.ndarray:
        """Check that the column suits the family; return its levels, if it has finitely many."""
        if column.levels is not None:
            raise self._unsuited(column, "holds categories", "Logistic, Ordinal or Categorical")
        if np.ptp(values) == 0:
            raise InputError(f"Column {column.name!r} is constant, so it cannot be modelled.")
        return _NO_LEVELS

    def _unsuited(self, column: Column, problem: str, better: str) -> ModelError:
        return ModelError(
            f"{type(self).__name__} cannot model column {column.name!r}, which {problem}. "
            f"Use {better}."
        )


@dataclass(frozen=True)
class Linear(Family):
    """A normal response.

    Its fitted parameters are `intercept`, `slopes` and `scale`.

    Parameters
    ----------
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    likelihood = likelihoods.NormalLikelihood()

    def _levels(self, column: Column, values: np.ndarray) -> np.ndarray:
        levels = super()._levels(column, values)
        if ((values == values.min()) | (values == values.max())).all():
            raise self._unsuited(column, "has only two values", "Logistic")
        return levels


@dataclass(frozen=True)
class ElasticNet(Linear):
    """The paper's estimator: an elastic net with 5-fold cross-validation and normal residuals.

    Unlike the other families, it penalises the columns in their own units, X included, which
    reproduces the published rates. It has no posterior, so p-values leave out its error.

    Parameters
    ----------
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    def point_estimate(self, problem: Problem) -> np.ndarray:
        from sklearn.linear_model import ElasticNetCV

        width, unit = len(problem.offset) - 1, np.exp(problem.offset[-1])
        to_raw = np.diag(problem.to_raw)[1:width]
        to_raw = np.where(to_raw > 0, to_raw, 1)  # a constant column
        features = np.asfortranarray(problem.design[:, 1:width] * unit / to_raw)
        y = problem.y * unit
        penalties = max(2 * np.abs(y @ features).max() / len(y), 1e-12) * np.logspace(0, -3, 20)
        net = ElasticNetCV(alphas=penalties, cv=5, max_iter=10_000).fit(features, y)
        theta = np.zeros(len(problem.scales))
        theta[1:width] = net.coef_ / to_raw
        theta[-1] = np.log(np.std(y - net.predict(features)) / unit)
        return theta


@dataclass(frozen=True)
class Count(Family):
    """A negative binomial response with a log link.

    Its fitted parameters are `intercept`, `slopes` and `concentration`.

    Parameters
    ----------
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    likelihood = likelihoods.CountLikelihood()

    def _levels(self, column: Column, values: np.ndarray) -> np.ndarray:
        levels = super()._levels(column, values)
        no_count = (values < 0) | (values != np.floor(values))
        if no_count.any():
            row = no_count.argmax()
            raise self._unsuited(column, f"has {values[row]:g} in row {row}", "Linear")
        return levels


@dataclass(frozen=True)
class _Finite(Family):
    levels: Sequence[Any] | None = None
    most_levels: ClassVar[int] = limits.MAX_MODELLED_CATEGORIES

    def _levels(self, column: Column, values: np.ndarray) -> np.ndarray:
        levels = np.unique(values)
        if self.levels is not None:
            declared = self._declared(column)
            undeclared = np.setdiff1d(levels, declared)
            if len(undeclared):
                raise self._unsuited(
                    column, f"has {column.show(undeclared[0])}", "`levels` that include it"
                )
            levels = declared
        elif len(levels) == 1 and levels[0] in (0, 1) and len(column.levels or "01") == 2:
            levels = np.array([0.0, 1.0])  # a rare event that these rows happen not to show
        if len(levels) == 1:
            raise InputError(f"Column {column.name!r} is constant, so it cannot be modelled.")
        if len(levels) > self.most_levels:
            problem = f"has {len(levels)} values (its limit is {self.most_levels})"
            raise self._unsuited(column, problem, "another family, or merge categories")
        return levels

    def _declared(self, column: Column) -> np.ndarray:
        if column.levels is None:
            return np.unique(np.asarray(self.levels, dtype=float))
        return np.flatnonzero(
            np.isin(column.levels, list(map(level_name, self.levels or ())))
        ).astype(float)


@dataclass(frozen=True)
class Categorical(_Finite):
    """Multinomial logit, for unordered values.

    Its fitted parameters are `intercept`, `slopes` and `levels`.

    Parameters
    ----------
    levels : sequence, optional
        Every value that the column can take. By default, values that the rows do not show are
        ruled out.
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    likelihood = likelihoods.CategoricalLikelihood()


@dataclass(frozen=True)
class Logistic(_Finite):
    """Logistic regression, for two values.

    Its fitted parameters are `intercept`, `slopes` and `levels`.

    Parameters
    ----------
    levels : sequence, optional
        Every value that the column can take. By default, values that the rows do not show are
        ruled out.
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    likelihood = Categorical.likelihood
    most_levels = 2


@dataclass(frozen=True)
class Ordinal(_Finite):
    """Proportional odds, for ordered values.

    Its fitted parameters are `intercept`, `slopes`, `gaps` and `levels`.

    Parameters
    ----------
    levels : sequence, optional
        Every value that the column can take. By default, values that the rows do not show are
        ruled out.
    terms : {"linear", "auto"}
        With "auto", `fit` adds the curves, steps and products of the parents that the rows show.
    """

    likelihood = likelihoods.OrdinalLikelihood()

    def _levels(self, column: Column, values: np.ndarray) -> np.ndarray:
        if column.nominal:
            raise self._unsuited(
                column, "has unordered categories", "Categorical, or an ordered pandas Categorical"
            )
        return super()._levels(column, values)
