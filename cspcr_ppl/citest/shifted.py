"""`ShiftedCITest`: the default test, and the published ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cspcr_ppl.citest.options import read_options
from cspcr_ppl.citest.procedure import Procedure
from cspcr_ppl.citest.scores import Score
from cspcr_ppl.citest.setting import Ratio
from cspcr_ppl.citest.slips import missing_code_checks
from cspcr_ppl.data.data import Data
from cspcr_ppl.learners.formulas import Terms
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.results.result import Result
from cspcr_ppl.results.wording import printable
from cspcr_ppl.runtime.errors import warn_unreliable
from cspcr_ppl.runtime.seeds import as_seed


class Test:
    """A conditional independence test with its models and options set."""

    __test__ = False  # Pytest collects classes by name.

    def __init__(self, procedure: Procedure) -> None:
        self._procedure, self.method = procedure, procedure.options.method

    def run(self, data: Data, *, rng: Any = None, target_data: Data | None = None) -> Result:
        """Test X ⫫ Y | Z in the target, from the source's rows.

        Parameters
        ----------
        data : Data
            The source's rows, with outcomes.
        rng : int, Generator or None
            The same seed gives the same result, and `Result.seed` records the one used.
        target_data : Data, optional
            Rows from the target. They check its model and give its Z for the effect. They stand
            for it with `reference="rows"`, and beside a black-box ratio.
            Their outcomes, if any, check the main assumption. `assume="nothing"` rests on them.

        Returns
        -------
        Result

        Warns
        -----
        ReliabilityWarning
            If the verdict is "unreliable".
        """
        result = self._procedure.run(data, as_seed(rng), target_data)
        checks = result.diagnostics.checks + missing_code_checks(data, target_data)
        diagnostics = replace(result.diagnostics, checks=checks)
        return warn_if_unreliable(replace(result, diagnostics=diagnostics))


def procedure_of(test: Test) -> Procedure:
    return test._procedure  # noqa: SLF001  (a public attribute would have to be kept for ever)


def warn_if_unreliable(result: Result) -> Result:
    """Warn the caller's caller of an unreliable result."""
    if result.diagnostics.verdict == "unreliable":
        advice = result.diagnostics.findings[0].advice
        message = f"This p-value is unreliable. {advice} See result.summary()."
        warn_unreliable(printable(message), stacklevel=3)
    return result


class ShiftedCITest(Test):
    """Test X ⫫ Y | Z in a target population, from outcomes seen only in a source.

    By default it assumes that Y | X, Z, V is the same in both.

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
    assume : {"same_outcome", "surrogacy", "nothing"}
        With "surrogacy", X acts on Y only through V, and the source's X may be constant. With
        "nothing", the outcomes in `target_data` decide the result and the source only sharpens it.
        Both test on the target's rows, and `source` may be None.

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
        assume: str = "same_outcome",
    ) -> None:
        given = _ranks(score, n_labels, label_size, alpha) | {"z_ratio": z_ratio, "assume": assume}
        given |= {"control_variate": control_variate, "learner": learner, "repeats": repeats}
        options = read_options("default", weights, reference, terms, given)
        super().__init__(Procedure.of(source, target, options))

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
        given = _ranks(score, n_labels, label_size, alpha)
        given |= {"z_ratio": z_ratio, "control_variate": control_variate}
        return _published(
            "algorithm2" if enhanced else "algorithm1", source, target, weights, given
        )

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
        given = _ranks(score, n_labels, label_size, alpha) | {"z_ratio": z_ratio}
        return _published("is", source, target, weights, given)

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
        return _published("pcr", source, None, "none", _ranks(score, n_labels, label_size, alpha))


def _ranks(score: Any, n_labels: int, label_size: int, alpha: float) -> dict[str, Any]:
    return {"score": score, "n_labels": n_labels, "label_size": label_size, "alpha": alpha}


def _published(method: str, source: Any, target: Any, weights: Any, given: dict[str, Any]) -> Test:
    options = read_options(method, weights, "models", "linear", given)
    return Test(Procedure.of(source, target, options))
