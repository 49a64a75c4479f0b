"""The methods that a study compares: each turns a replicate into a p-value."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.analysis.one_call import shifted_ci_test
from cspcr_ppl.citest.shifted import ShiftedCITest, Test, procedure_of
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.errors import InputError, recording_verdicts
from cspcr_ppl.studies.replicate import Replicate, Tables
from cspcr_ppl.studies.surrogate_index import surrogate_index_pvalue

Methods = str | Iterable[str] | Mapping[str, str | Callable[..., Any]]

_INDEX = "surrogate_index"
_ASSUMED = "surrogacy", "nothing"
TITLES = {
    "pcr": "PCR (source only)",
    "is": "IS",
    "algorithm1": "Algorithm 1",
    "algorithm2": "Algorithm 2",
    "default": "default",
    "surrogate": "surrogate weights",
    _INDEX: "surrogate index",
    "surrogacy": "assuming surrogacy",
    "nothing": "assuming nothing",
}


@dataclass(frozen=True)
class Record:
    """What one method made of one replicate. `error` is empty unless it failed."""

    pvalue: float = math.nan
    verdict: str = ""
    findings: str = ""
    ess: float = math.nan
    error: str = ""

    @property
    def error_type(self) -> str:
        return self.error.partition(":")[0]


def failure(error: Exception) -> Record:
    if isinstance(error, MemoryError):  # This is the machine's fault, so no piece may store it.
        raise error
    return Record(error=f"{type(error).__name__}: {error}"[:500])


class Method(ABC):
    """A way to test a replicate. Each is a dataclass whose fields are all that it depends on."""

    built_in = False  # Any other may run the user's code, so probes check it more closely.

    @abstractmethod
    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        """A p-value, or an object with a `pvalue`. With `diagnostics`, a `Result` if it can."""


def apply(method: Method, replicate: Replicate, seed: int, diagnostics: bool) -> tuple[Record, Any]:
    """The method's record, and whatever it returned; None if it failed."""
    try:
        with recording_verdicts():
            result = method.run(replicate, seed, diagnostics)
        pvalue = _pvalue_of(result)
        if not (diagnostics and isinstance(result, Result)):
            return Record(pvalue), result
        report = result.diagnostics
        findings = "; ".join(check.name for check in report.findings)
        return Record(pvalue, report.verdict, findings, report.ess), result
    except Exception as error:
        return failure(error), None


def _pvalue_of(result: Any) -> float:
    pvalue = getattr(result, "pvalue", result)
    # A decision would pass for a p-value of 0 or 1, with its meaning reversed.
    if np.ndim(pvalue) or np.asarray(pvalue).dtype.kind not in "fiu":
        raise InputError(
            "The method must return one p-value, or an object with a `pvalue`, got "
            f"{type(pvalue).__name__}."
        )
    if not 0 <= pvalue <= 1:
        raise InputError(f"The method's p-value must be between 0 and 1, got {float(pvalue)}.")
    return float(pvalue)


def run_test(test: Any, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
    """Run a test on the labelled rows."""
    if not isinstance(test, Test):
        return test.run(replicate.data, rng=seed)
    procedure = procedure_of(test)
    if not diagnostics:
        return procedure.pvalue(
            replicate.data, seed, replicate.target_rows, replicate.target_outcomes
        )
    procedure = replace(procedure, options=replace(procedure.options, verdict_only=True))
    return procedure.run(replicate.data, seed, replicate.target_rows, replicate.target_outcomes)


@dataclass(frozen=True)
class BuiltInOnModels(Method):
    """One of the tests in `TITLES`, given the analyst's models."""

    name: str
    n_labels: int = 3
    built_in = True

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        test = self._test(replicate.source, replicate.target)
        return run_test(test, replicate, seed, diagnostics)

    def _test(self, source: Any, target: Any) -> Test:
        name, n_labels = self.name, self.n_labels
        if name == "pcr":
            return ShiftedCITest.source_only(source, n_labels=n_labels)
        if name == "is":
            return ShiftedCITest.resampled(source, target, n_labels=n_labels)
        if name in ("algorithm1", "algorithm2"):
            return ShiftedCITest.published(source, target, name == "algorithm2", n_labels=n_labels)
        if name in _ASSUMED:
            return ShiftedCITest(source, target, n_labels=n_labels, assume=name)
        weights = "surrogate" if name == "surrogate" else "full"
        return ShiftedCITest(source, target, weights, n_labels=n_labels)


@dataclass(frozen=True)
class UsersOnModels(Method):
    """The user's function of the analyst's models, which returns a test."""

    function: Callable[..., Any]

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        arguments = inspect.signature(self.function).parameters
        rows = {"source_rows": replicate.source_rows, "target_rows": replicate.target_rows}
        wanted = {name: rows[name] for name in rows if name in arguments}
        if None in wanted.values():
            raise InputError("The method takes unlabelled rows, so the scenario must set n_fit.")
        test = self.function(replicate.source, replicate.target, **wanted)
        return run_test(test, replicate, seed, diagnostics)


@dataclass(frozen=True)
class BuiltInOnTables(Method):
    """One of the methods in `TITLES`, given two tables."""

    name: str
    built_in = True

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        tables = Tables.of(replicate)
        if self.name == _INDEX:
            return surrogate_index_pvalue(tables)
        source, target, roles = tables
        if self.name in _ASSUMED:
            return shifted_ci_test(source, target, **roles, assume=self.name, rng=seed)
        method, weights = ("default", self.name) if self.name == "surrogate" else (self.name, None)
        return shifted_ci_test(source, target, **roles, method=method, weights=weights, rng=seed)


@dataclass(frozen=True)
class UsersOnTables(Method):
    """The user's function of two tables, their roles and a Generator."""

    function: Callable[..., Any]

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        return self.function(*Tables.of(replicate), np.random.default_rng(seed))


def read_methods(methods: Methods, on_tables: bool) -> dict[str, Method]:
    """The methods by name, for table designs or else for scenarios."""
    known = [name for name in TITLES if on_tables or name != _INDEX]
    example = "source, target: ShiftedCITest(source, target)"
    if on_tables:
        example = "source, target, roles, rng: shifted_ci_test(source, target, **roles, rng=rng)"
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else [(m, m) for m in methods]
    by_name: dict[str, Method] = {}
    for name, method in pairs:
        named = isinstance(method, str) and method in known
        if not isinstance(name, str) or not (named or callable(method)):
            raise InputError(
                f"methods must be names from {known}, or a dict such as "
                f"{{'mine': lambda {example}}}, got {method!r}."
            )
        if isinstance(method, str):
            by_name[name] = BuiltInOnTables(method) if on_tables else BuiltInOnModels(method)
        elif on_tables:
            _check_takes_tables(name, method)
            by_name[name] = UsersOnTables(method)
        else:
            by_name[name] = UsersOnModels(method)
    if not by_name:
        raise InputError("methods is empty; give at least one, such as 'default'.")
    return by_name


def _check_takes_tables(name: str, method: Callable[..., Any]) -> None:
    """Refuse a function that would fail in every replicate, such as one meant for a `Scenario`."""
    try:
        inspect.signature(method).bind("source", "target", "roles", "rng")
    except TypeError as error:
        raise InputError(
            f"With table designs, the method {name!r} must be a function of (source, target, "
            f"roles, rng) that returns a p-value, but it cannot be called so: {error}."
        ) from error
