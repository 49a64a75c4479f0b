"""`Result`: a p-value with everything needed to judge it and to reproduce it."""

import json
import os
import platform
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from cspcr_ppl.results import serialise
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.summary import render_template, summary_text
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import write_text
from cspcr_ppl.runtime.version import VERSION

_FORMAT, _VERSION = "cspcr-result", 1


@dataclass(frozen=True, repr=False)
class Result(ResultRecord):
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        U. Under the null it follows Σ λ χ²₁ over `eigenvalues`.
    pvalue : float
        For the default test, it includes the fitted models' uncertainty.
    pvalue_plugin : float
        The p-value with the models taken as exact.
    seed : int
        Pass it as `rng` to repeat the run.
    diagnostics : Diagnostics
        Its `verdict` is "ok", "caution" or "unreliable".
    rows, notes
        How many rows were used or left out, and what was chosen or changed on the way.
    """

    def __repr__(self) -> str:
        return (
            f"Result(method={self.method!r}, statistic={self.statistic:.4g}, "
            f"pvalue={self.pvalue:.3g}, verdict={self.diagnostics.verdict!r})"
        )

    def summary(self) -> str:
        """The conclusion, the checks beside their thresholds, and the advice, on one screen."""
        return summary_text(self)

    def _repr_html_(self) -> str:
        return render_template("result.html", self)

    def plot(self, which: str | None = None, *, ax: Any = None) -> Any:
        """Draw the diagnostics.

        With no `which`, return a Matplotlib figure of all plots that apply. Otherwise draw one of
        "labels", "weights", "balance", "fit", "variance" or "sensitivity", and return its axis.
        """
        from cspcr_ppl.results.plots import plot

        return plot(self.diagnostics, self.alpha, which, ax)

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result as plain, versioned data, fit for strict JSON."""
        record = {"format": _FORMAT, "version": _VERSION, **serialise.dump(self)}
        headline = {k: getattr(self.diagnostics, k) for k in ("verdict", "ess", "pareto_k")}
        return record | {
            "verdict": headline["verdict"],
            "diagnostics": headline | record["diagnostics"],
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        if not isinstance(record, dict) or record.get("format") != _FORMAT:
            raise InputError(f"This is not a stored result: its 'format' must be {_FORMAT!r}.")
        if record.get("version") != _VERSION:
            raise InputError(
                f"This result has format version {record.get('version')!r}, and this release reads "
                f"version {_VERSION}. Upgrade cspcr-ppl."
            )
        try:
            result: Result = serialise.load(cls, record)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"The stored result is damaged: {error!r}.") from error
        return result

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the result as JSON, and with `path`, also write it there."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> "Result":
        """The inverse of `to_json`: from the JSON text, or from the path of its file."""
        is_text = isinstance(source, str) and source.lstrip().startswith("{")
        try:
            return cls.from_dict(json.loads(str(source) if is_text else Path(source).read_bytes()))
        except json.JSONDecodeError as error:
            raise InputError(f"Expected the JSON text of a result: {error}.") from error


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a source tree
        return "unknown"


def installed_versions() -> dict[str, str]:
    names = ("numpy", "scipy", "jax", "numpyro", "scikit-learn", "arviz")
    found = {name: _version(name) for name in names}
    return {"cspcr-ppl": VERSION, **found, "python": platform.python_version()}
