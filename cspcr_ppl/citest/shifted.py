"""`ShiftedCITest`: the default test, and the doors to the published ones."""

from collections.abc import Callable
from typing import Any

from cspcr_ppl.citest.default import DefaultProcedure
from cspcr_ppl.citest.door import Test, common_options
from cspcr_ppl.citest.published import PublishedProcedure, ResampledProcedure, SourceOnlyProcedure
from cspcr_ppl.citest.scores import Score
from cspcr_ppl.citest.setting import Ratio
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
    weights : "full", "surrogate" or callable
        The whole density ratio; that of V | X, Z alone; or a black-box `ratio(x, z, v)`.
    control_variate : "learned", None or callable
        A callable `a(x, z, v)` returns (n,) or (n, L).
    learner : scikit-learn estimator, optional
        The model of Y given the columns X, V, Z. It affects power, not validity.
    score : callable, optional
        A vectorised `score(x, y, z)`. The default is (y − m(z)) · x.
    z_ratio : callable, optional
        With full weights, `z_ratio(z)` replaces the models of Z.
    n_labels, label_size : int
        L and K: ranks among KL − 1 counterfeits fall in L labels of K ranks.
    repeats : int
        How many fold splits to average over.
    alpha : float
        The level for the summary's wording and the tipping point.

    Examples
    --------
    >>> from cspcr_ppl import Data, models
    >>> rng = np.random.default_rng(0)
    >>> def rows(effect):
    ...     z, x = rng.normal(size=(2, 1000))
    ...     v = effect * x + rng.normal(size=1000)
    ...     return Data(x=x, z=z, v=v, y=v + z)
    >>> ours, theirs = rows(0.0), rows(0.4)
    >>> model = CovariateModel(x=models.Linear(), v=models.Linear())
    >>> test = ShiftedCITest(model.fit(ours, rng=0), model.fit(theirs, rng=0))
    >>> test.run(ours, rng=0).pvalue < 0.001
    True
    """

    def __init__(
        self,
        source: CovariateModel | None,
        target: CovariateModel,
        weights: str | Ratio = "full",
        control_variate: str | Callable[..., Any] | None = "learned",
        learner: Any = None,
        score: Score | None = None,
        *,
        z_ratio: Ratio | None = None,
        n_labels: int = 3,
        label_size: int = 20,
        repeats: int = 1,
        alpha: float = 0.05,
    ) -> None:
        _check_choice("weights", weights, ("full", "surrogate"))
        _check_choice("control_variate", control_variate, ("learned", None))
        common = common_options(
            source, target, weights, z_ratio, score, n_labels, label_size, alpha
        )
        usable = hasattr(learner, "fit") and hasattr(learner, "predict")
        if learner is not None and (isinstance(learner, type) or not usable):
            raise InputError(f"learner must be a scikit-learn estimator or None, got {learner!r}.")
        limits.check_count("repeats", repeats, 1)
        limits.check_limit("repeats", repeats, limits.MAX_REPEATS, "10 is usually plenty.")
        super().__init__(
            DefaultProcedure(**common, control=control_variate, learner=learner, repeats=repeats)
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
        """The paper's Algorithm 1 as printed, or with `enhanced`, its Algorithm 2.

        The default score is y · x. Algorithm 2's default control variate marks the label that a
        row would get with V's first column in place of Y.
        """
        _check_choice("weights", weights, ("full",))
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
        """The IS baseline: keep rows with a chance that follows their weight, then run PCR."""
        _check_choice("weights", weights, ("full",))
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
        """The PCR baseline. It tests the source's null, which says nothing of a shifted target."""
        common = common_options(source, None, "none", None, score, n_labels, label_size, alpha)
        return Test(SourceOnlyProcedure(**common))


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not callable(value) and not (isinstance(value, str | None) and value in choices):
        raise InputError(f"{name} must be one of {choices} or a function, got {value!r}.")
