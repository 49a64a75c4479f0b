"""`ShiftedCITest`: the default test, and the doors to the published ones."""

from collections.abc import Callable
from typing import Any

from cspcr_ppl.citest.by_models.procedure import ModelsProcedure
from cspcr_ppl.citest.by_rows.given import Choices
from cspcr_ppl.citest.by_rows.procedure import RowsProcedure
from cspcr_ppl.citest.door import Test, common_options
from cspcr_ppl.citest.published import PublishedProcedure, ResampledProcedure, SourceOnlyProcedure
from cspcr_ppl.citest.scores import Score
from cspcr_ppl.citest.setting import Ratio
from cspcr_ppl.learners.formulas import Terms, read_terms
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError


class ShiftedCITest(Test):
    """Test X ⫫ Y | Z in a target population, from outcomes seen only in a source.

    It assumes that Y | X, Z, V is the same in both.

    Parameters
    ----------
    source, target : CovariateModel
        The covariates' law in each population. With a black-box ratio, `source` may be None.
    weights : "full", "overlap", "surrogate" or callable
        Where the test looks: at the whole target; where both populations have rows; or where the
        source has. A callable is a black-box `ratio(x, z, v)` for the whole target.
    control_variate : "learned", None or callable
        A callable `a(x, z, v)` returns (n,) or (n, L). It is a control for labels, so it makes
        "sign" the default score.
    learner : scikit-learn estimator, optional
        A model of Y given the columns X, V, Z. It gets them under their names, if they have any.
    score : "sign" or callable, optional
        By default the test looks for a trend, a curve and interactions in the size of Y. "sign"
        ranks (y − m(z)) · x among counterfeits, and a vectorised `score(x, y, z)` ranks itself.
    reference : {"models", "rows"}
        What stands for the target: draws from its model, or its own rows. With rows, the level
        holds when the models are wrong, and they only guide the weights. Rows with clusters,
        survey weights or filled gaps are tested by "rows" whenever the target has any.
    terms : "auto", "linear" or list of str
        With `reference="rows"`, whether the regressions search for curves, steps and products.
        Formulas such as `["age:sex", "log(dose)"]` add terms of your own.
    z_ratio : callable, optional
        With full or overlap weights, `z_ratio(z)` replaces the models of Z.
    n_labels, label_size : int
        L and K: ranks among KL − 1 counterfeits fall in L labels of K ranks.
    repeats : int
        How many fold splits of the learner to average over.
    alpha : float
        The level for the summary's wording and the tipping point.

    Examples
    --------
    >>> import numpy as np
    >>> from cspcr_ppl import Data, models
    >>> rng = np.random.default_rng(0)
    >>> def rows(effect):
    ...     z, x = rng.normal(size=(2, 1000))
    ...     v = effect * x + rng.normal(size=1000)
    ...     return Data(x=x, z=z, v=v, y=v + z)
    >>> source, target = rows(0.0), rows(0.4)
    >>> model = CovariateModel(x=models.Linear(), v=models.Linear())
    >>> test = ShiftedCITest(model.fit(source, rng=0), model.fit(target, rng=0))
    >>> result = test.run(source, rng=0)
    >>> result.pvalue < 0.001, round(result.effect.estimate, 1)
    (True, 0.4)
    """

    def __init__(
        self,
        source: CovariateModel | None,
        target: CovariateModel,
        weights: str | Ratio = "full",
        control_variate: str | Callable[..., Any] | None = "learned",
        learner: Any = None,
        score: Score | str | None = None,
        *,
        reference: str = "models",
        terms: Terms = "auto",
        z_ratio: Ratio | None = None,
        n_labels: int = 3,
        label_size: int = 20,
        repeats: int = 1,
        alpha: float = 0.05,
    ) -> None:
        _check_choice("weights", weights, ("full", "overlap", "surrogate"))
        _check_choice("control_variate", control_variate, ("learned", None))
        _check_choice("score", score, ("sign", None))
        if not (isinstance(reference, str) and reference in ("models", "rows")):
            raise InputError(f"reference must be 'models' or 'rows', got {reference!r}.")
        usable = hasattr(learner, "fit") and hasattr(learner, "predict")
        if learner is not None and (isinstance(learner, type) or not usable):
            raise InputError(f"learner must be a scikit-learn estimator or None, got {learner!r}.")
        limits.check_count("repeats", repeats, 1)
        limits.check_limit("repeats", repeats, limits.MAX_REPEATS, "10 is usually plenty.")
        choice = read_terms(terms)
        if score is None and callable(control_variate):
            score = "sign"
        common = common_options(
            source, target, weights, z_ratio, score, n_labels, label_size, alpha
        )

        if reference == "rows":
            if needs_models(score, control_variate, z_ratio):
                raise InputError(
                    "score, control_variate and z_ratio rest on the declared models, so they need "
                    "reference='models'."
                )
            super().__init__(RowsProcedure(**common, choices=Choices(choice, learner, repeats)))
        elif choice.formulas:
            raise InputError(
                "Terms of your own need reference='rows'. With reference='models', add them to Z "
                "as columns or write them into the models."
            )
        else:
            super().__init__(
                ModelsProcedure(**common, control=control_variate, learner=learner, repeats=repeats)
            )

    @staticmethod
    def published(
        source: CovariateModel | None,
        target: CovariateModel,
        enhanced: bool = False,
        *,
        weights: str | Ratio = "full",
        z_ratio: Ratio | None = None,
        control_variate: Callable[..., Any] | None = None,
        score: Score | None = None,
        n_labels: int = 3,
        label_size: int = 20,
        alpha: float = 0.05,
    ) -> Test:
        """The paper's Algorithm 1 as printed, or its Algorithm 2. Both take the models as exact.

        Parameters
        ----------
        source, target : CovariateModel
            The covariates' law in each population. With a black-box ratio, `source` may be None.
        enhanced : bool
            Whether to run Algorithm 2, which subtracts a control variate.
        weights : "full" or callable
            The models' density ratio, or a black-box `ratio(x, z, v)`.
        z_ratio : callable, optional
            `z_ratio(z)` replaces the models of Z.
        control_variate : callable, optional
            Algorithm 2's `a(x, z, v)`. The default marks the label that a row would get with V's
            first column in place of Y.
        score : callable, optional
            A vectorised `score(x, y, z)`. The default is y · x.
        n_labels, label_size : int
            L and K: ranks among KL − 1 counterfeits fall in L labels of K ranks.
        alpha : float
            The level for the summary's wording and the tipping point.

        Returns
        -------
        A test, whose `run` is that of `ShiftedCITest`.
        """
        _check_choice("weights", weights, ("full",))
        _check_choice("score", score, (None,))
        if control_variate is not None and not (enhanced and callable(control_variate)):
            raise InputError("control_variate must be a function of (x, z, v), with enhanced=True.")
        common = common_options(
            source, target, weights, z_ratio, score, n_labels, label_size, alpha
        )
        return Test(PublishedProcedure(**common, enhanced=enhanced, control=control_variate))

    @staticmethod
    def resampled(
        source: CovariateModel | None,
        target: CovariateModel,
        *,
        weights: str | Ratio = "full",
        z_ratio: Ratio | None = None,
        score: Score | None = None,
        n_labels: int = 3,
        label_size: int = 20,
        alpha: float = 0.05,
    ) -> Test:
        """The IS baseline: keep rows with a chance that follows their weight, then run PCR.

        Parameters
        ----------
        source, target, weights, z_ratio, score, n_labels, label_size, alpha
            As in `published`.

        Returns
        -------
        A test, whose `run` is that of `ShiftedCITest`.
        """
        _check_choice("weights", weights, ("full",))
        _check_choice("score", score, (None,))
        common = common_options(
            source, target, weights, z_ratio, score, n_labels, label_size, alpha
        )
        return Test(ResampledProcedure(**common))

    @staticmethod
    def source_only(
        source: CovariateModel,
        *,
        score: Score | None = None,
        n_labels: int = 3,
        label_size: int = 20,
        alpha: float = 0.05,
    ) -> Test:
        """The PCR baseline. It tests the source's null, which says nothing of a shifted target.

        Parameters
        ----------
        source : CovariateModel
            Only its model of X is used.
        score, n_labels, label_size, alpha
            As in `published`.

        Returns
        -------
        A test, whose `run` is that of `ShiftedCITest`.
        """
        _check_choice("score", score, (None,))
        common = common_options(source, None, "none", None, score, n_labels, label_size, alpha)
        return Test(SourceOnlyProcedure(**common))


def needs_models(score: Any, control_variate: Any, z_ratio: Any) -> bool:
    """Whether any of these options is one that only `reference="models"` has."""
    return score is not None or control_variate != "learned" or z_ratio is not None


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not callable(value) and not (isinstance(value, str | None) and value in choices):
        raise InputError(f"{name} must be one of {choices} or a function, got {value!r}.")
