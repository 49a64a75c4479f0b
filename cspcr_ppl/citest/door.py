"""The public face of a test: its arguments are checked once here, and its warning given."""

import warnings
from typing import Any

from cspcr_ppl.citest.procedure import Procedure
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import check_model
from cspcr_ppl.results.result import Result
from cspcr_ppl.results.wording import printable
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.stats.labels import Labelling


class Test:
    """A conditional independence test with its models and options set."""

    __test__ = False  # Pytest collects classes by name.

    def __init__(self, procedure: Procedure) -> None:
        self._procedure, self.method = procedure, procedure.method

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
            Their outcomes, if any, check the covariate-shift assumption and nothing else.

        Returns
        -------
        Result

        Warns
        -----
        ReliabilityWarning
            If the verdict is "unreliable".
        """
        return warn_if_unreliable(self._procedure.run(data, as_seed(rng), target_data))


def procedure_of(test: Test) -> Procedure:
    return test._procedure  # noqa: SLF001  (a public attribute would have to be kept for ever)


def common_options(
    source: Any,
    target: Any,
    weights: Any,
    z_ratio: Any,
    score: Any,
    n_labels: int,
    label_size: int,
    alpha: float,
) -> dict[str, Any]:
    """Check the arguments that every test takes, and return them as a `Procedure`'s fields."""
    if isinstance(weights, str) or source is not None:
        check_model(source)
    if weights != "none":
        check_model(target)
    if z_ratio is not None and not (callable(z_ratio) and weights in ("full", "overlap")):
        raise InputError(
            "z_ratio must be a function of z, and goes only with weights='full' or 'overlap'."
        )
    limits.check_count("n_labels", n_labels, 2)
    limits.check_count("label_size", label_size, 1)
    limits.check_limit("n_labels", n_labels, limits.MAX_LABELS, "Power is best near 3.")
    limits.check_limit(
        "n_labels times label_size", n_labels * label_size, limits.MAX_RANKS, "60 is usual."
    )
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise InputError(f"alpha must be between 0 and 1, got {alpha!r}.")
    return {
        "source": source,
        "target": target,
        "weights": weights,
        "z_ratio": z_ratio,
        "score": score,
        "labelling": Labelling(int(n_labels), int(label_size)),
        "alpha": alpha,
    }


def warn_if_unreliable(result: Result) -> Result:
    """Warn the caller's caller of an unreliable result."""
    if result.diagnostics.verdict == "unreliable":
        advice = result.diagnostics.findings[0].advice
        message = f"This p-value is unreliable. {advice} See result.summary()."
        warnings.warn(printable(message), ReliabilityWarning, stacklevel=3)
    return result
