"""`ShiftedCITest`: the default test, and the doors to the published ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Evidence, working_rows
from cspcr_ppl.citest.base import Outcome, Test, contrast_names, name_of
from cspcr_ppl.citest.estimate import Estimate, estimate
from cspcr_ppl.citest.published import PublishedTest, ResampledTest, SourceOnlyTest
from cspcr_ppl.citest.scores import Score
from cspcr_ppl.citest.setting import Ratio, Setting
from cspcr_ppl.citest.terms import Recipe, Terms
from cspcr_ppl.citest.tilting import default_sensitivity
from cspcr_ppl.data import limits
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.errors import InputError
from cspcr_ppl.data.seeds import stream
from cspcr_ppl.diagnostics.direction import describe_direction
from cspcr_ppl.diagnostics.report import Control
from cspcr_ppl.models.model import CovariateModel

_REFERENCE = 13  # a random stream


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

    method = "default"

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
        super().__init__(source, target, weights, z_ratio, score, n_labels, label_size, alpha)
        usable = hasattr(learner, "fit") and hasattr(learner, "predict")
        if learner is not None and (isinstance(learner, type) or not usable):
            raise InputError(f"learner must be a scikit-learn estimator or None, got {learner!r}.")
        limits.check_count("repeats", repeats, 1)
        limits.check_limit("repeats", repeats, limits.MAX_REPEATS, "10 is usually plenty.")
        self._recipe = Recipe(self._labelling, score, learner, control_variate, repeats)

    def _compute(self, setting: Setting, seed: int) -> Outcome:
        n, live = len(setting.data), setting.z_weights > 0
        terms = Terms(setting.subset(live), self._recipe, seed)
        found = estimate(terms, n, self._reference(setting, seed))

        tested = found.rows @ found.projection
        influence = np.zeros(n)
        influence[live] = np.einsum("ij,ij->i", tested, tested)
        removed = 1 - influence.sum() / np.sum((found.plain @ found.projection) ** 2)
        fits = [fitted.fit for fitted in terms.outcomes]
        contrasts = contrast_names(setting.data, terms.categories)
        baseline = setting.weights if setting.kind == "custom" else setting.z_weights
        by_label = found.widened.projected(terms.basis)
        evidence = Evidence(
            influence=influence,
            direction=describe_direction(by_label, contrasts, n, float(baseline.mean())),
            control=Control(
                None if self._recipe.control is None else float(removed),
                float(np.mean(fits)) if fits else None,
            ),
            variance_shares=_variance_shares(found),
            counts_posterior=True,
            sensitivity=lambda: default_sensitivity(terms, found, n, self._alpha),
        )
        plugin = found.plugin
        return Outcome(found.corrected if found.posterior else plugin, plugin, evidence)

    def _reference(self, setting: Setting, seed: int) -> Data | None:
        """With a black-box ratio, the rows that give the control variate's target mean."""
        if setting.kind != "custom" or self._recipe.control is None:
            return None
        count = int(np.clip(10 * len(setting.data), 5000, 200_000))
        rows = working_rows(setting, count, stream(seed, _REFERENCE))
        if rows is None or len(rows) < limits.MIN_ROWS:
            raise InputError(
                "With a black-box ratio, the control variate needs the target's covariates. Pass "
                f"at least {limits.MIN_ROWS} rows as run(..., target_data=), declare Z and V in "
                "the target's model, or set control_variate=None."
            )
        return rows

    def _options(self) -> dict[str, Any]:
        return {
            "control_variate": name_of(self._recipe.control),
            "learner": name_of(self._recipe.learner) or "default",
            "repeats": int(self._recipe.repeats),
        }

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
        shared = source, target, weights, z_ratio, score, n_labels, label_size, alpha
        return PublishedTest(*shared, enhanced=enhanced, control=control_variate)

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
        return ResampledTest(source, target, weights, z_ratio, score, n_labels, label_size, alpha)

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
        return SourceOnlyTest(source, None, "none", None, score, n_labels, label_size, alpha)


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not callable(value) and not (isinstance(value, str | None) and value in choices):
        raise InputError(f"{name} must be one of {choices} or a function, got {value!r}.")


def _variance_shares(found: Estimate) -> dict[str, float]:
    parts = {"sampling": found.moments.covariance, **found.posterior}
    traces = {name: float(np.trace(found.projection @ part)) for name, part in parts.items()}
    total = sum(traces.values()) or 1.0  # the p-value refuses a variance of zero
    return {name: trace / total for name, trace in traces.items()}
