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
from cspcr_ppl.results.migration import migrated
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.report import render_for_notebook, render_report
from cspcr_ppl.results.summary import summary_text
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import write_text
from cspcr_ppl.runtime.imports import prepare_matplotlib
from cspcr_ppl.runtime.version import VERSION

_FORMAT, _VERSION = "cspcr-result", 3


@dataclass(frozen=True, repr=False)
class Result(ResultRecord):
    """The outcome of a test.

    Attributes
    ----------
    pvalue : float
        For the default test, it includes the error of everything that was estimated.
    effect : Effect or None
        The target's slope of Y on X given Z, in Y's units: its `estimate`, `se`, 95% interval from
        `low` to `high`, and the share of the target that is `covered`. It is None for the published
        methods, where the target's Z is unknown, and for an unordered X. Of two arms, it also has
        each one's mean and their `ratio`.
    effects : list of Effect
        One for each column of X. For an unordered X, that of each category against the rest, or
        against the `baseline`.
    assumption_free : list of Effect
        The effects that `assume="nothing"` would give, if the target has outcomes enough.
    sites : list of Sites
        With `sites=`, for each effect: each site's `errors`, and their `spread` beyond chance.
    subgroups, by_group : DataFrame or None, and list
        With `by=`, the effect in each group: as a frame, and as it is stored.
    components : list of Component
        The trend, the curve and each interaction that the default score tests.
    statistic, eigenvalues : float and list of float
        Under the null the statistic follows Σ λ χ²₁ over the eigenvalues. For the default score it
        is the χ²₁ value that matches the p-value.
    pvalue_plugin : float
        The p-value with declared models taken as exact.
    seed : int
        Pass it as `rng` to repeat the run.
    diagnostics : Diagnostics
        Its `verdict` is "ok", "caution" or "unreliable".
    context : Context or None
        The `baseline` table of source against target, and the `source_effects` and
        `target_effects` that each population's own outcomes give. Its `pathways` are the
        effect's parts.
    rows, notes : dict and list of str
        How many rows were used or left out, and what was chosen or changed on the way.
    typed_notes : list of Note
        The same notes, each with its `kind` and `facts`, for programs to read.
    method, alpha, columns, options, models, setup, versions
        How the result was made.
    background, analysis
        For the library's own use: `context` before it is computed, and a one call's tables, which
        are never stored.
    """

    def __repr__(self) -> str:
        return (
            f"Result(method={self.method!r}, statistic={self.statistic:.4g}, "
            f"pvalue={self.pvalue:.3g}, verdict={self.diagnostics.verdict!r})"
        )

    def summary(self, details: bool = False) -> str:
        """The answer, the verdict with its advice, the assumptions and the rows, on one screen.

        Parameters
        ----------
        details : bool
            Whether to give the whole report as text, with every check beside its threshold.

        Returns
        -------
        str
        """
        return summary_text(self, details)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report, as one page that loads nothing from anywhere.

        Parameters
        ----------
        path : path-like, optional
            A file to write it to as well.

        Returns
        -------
        str
        """
        page = render_report(self)
        if path is not None:
            write_text(path, page)
        return page

    def _repr_html_(self) -> str:
        return render_for_notebook(self)

    def plot(self, which: str | None = None, *, ax: Any = None) -> Any:
        """Draw the effect and the diagnostics.

        Parameters
        ----------
        which : str, optional
            One of "effect", "subgroups", "parts", "sites", "labels", "weights", "balance", "fit",
            "variance" and "sensitivity". By default, all that apply.
        ax : Matplotlib axis, optional
            Where to draw the one plot.

        Returns
        -------
        The figure of all plots, or the axis of one.
        """
        prepare_matplotlib()
        from cspcr_ppl.results.plots import plot_all, plot_one

        return plot_all(self) if which is None and ax is None else plot_one(self, which, ax)

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result as plain, versioned data, fit for strict JSON.

        Returns
        -------
        dict
            It has `pvalue`, `verdict` and `effect` at its top level.
        """
        record = {"format": _FORMAT, "version": _VERSION, **serialise.dump(self)}
        headline = {k: getattr(self.diagnostics, k) for k in ("verdict", "ess", "pareto_k")}
        return record | {
            "verdict": headline["verdict"],
            "effect": serialise.dump(self.effect),
            "diagnostics": headline | record["diagnostics"],
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`.

        Parameters
        ----------
        record : dict
            From this release or any earlier one.

        Returns
        -------
        Result
        """
        if not isinstance(record, dict) or record.get("format") != _FORMAT:
            raise InputError(f"This is not a stored result: its 'format' must be {_FORMAT!r}.")
        if record.get("version") not in range(1, _VERSION + 1):
            raise InputError(
                f"This result has format version {record.get('version')!r}, and this release reads "
                f"versions up to {_VERSION}. Upgrade cspcr-ppl."
            )
        try:
            result: Result = serialise.load(cls, migrated(record))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"The stored result is damaged: {error!r}.") from error
        return result

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON.

        Parameters
        ----------
        path : path-like, optional
            A file to write it to as well.

        Returns
        -------
        str
        """
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> "Result":
        """The inverse of `to_json`.

        Parameters
        ----------
        source : str or path-like
            The JSON text, or the path of its file.

        Returns
        -------
        Result
        """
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
    packages = {name: _version(name) for name in names}
    return {"cspcr-ppl": VERSION, **packages, "python": platform.python_version()}
