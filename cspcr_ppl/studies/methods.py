"""The tests that a study compares, and how one is applied to a replicate."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cspcr_ppl.citest.door import Test, procedure_of
from cspcr_ppl.citest.shifted import ShiftedCITest
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.studies.replicate import Replicate, Tables
from cspcr_ppl.studies.table_methods import INDEX, check_own, run_built_in, run_own

Method = Callable[..., Any]
Methods = str | Iterable[str] | Mapping[str, str | Method]

TITLES = {
    "pcr": "PCR (source only)",
    "is": "IS",
    "algorithm1": "Algorithm 1",
    "algorithm2": "Algorithm 2",
    "default": "default",
    "surrogate": "surrogate weights",
    INDEX: "surrogate index",
}
_ROWS = ("source_rows", "target_rows")


@dataclass(frozen=True)
class BuiltIn:
    """One of the methods in `TITLES`. A call gives its test for the analyst's two models."""

    name: str
    n_labels: int = 3

    def __call__(self, source: Any, target: Any) -> Test:
        name, n_labels = self.name, self.n_labels
        if name == "pcr":
            return ShiftedCITest.source_only(source, n_labels=n_labels)
        if name == "is":
            return ShiftedCITest.resampled(source, target, n_labels=n_labels)
        if name in ("algorithm1", "algorithm2"):
            return ShiftedCITest.published(source, target, name == "algorithm2", n_labels=n_labels)
        weights = "surrogate" if name == "surrogate" else "full"
        return ShiftedCITest(source, target, weights, n_labels=n_labels)


def read_methods(methods: Methods, on_tables: bool) -> dict[str, Method]:
    """The methods by name, for table designs or else for scenarios."""
    known = [name for name in TITLES if on_tables or name != INDEX]
    example = "source, target: ShiftedCITest(source, target)"
    if on_tables:
        example = "source, target, roles, rng: shifted_ci_test(source, target, **roles, rng=rng)"
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else [(m, m) for m in methods]
    found: dict[str, Method] = {}
    for name, method in pairs:
        named = isinstance(method, str) and method in known
        if not isinstance(name, str) or not (named or callable(method)):
            raise InputError(
                f"methods must be names from {known}, or a dict such as "
                f"{{'mine': lambda {example}}}, got {method!r}."
            )
        if on_tables and callable(method):
            check_own(name, method)
        found[name] = BuiltIn(method) if isinstance(method, str) else method
    if not found:
        raise InputError("methods is empty; give at least one, such as 'default'.")
    return found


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


def rows_wanted(method: Method) -> list[str]:
    """The unlabelled rows that a method asks for by name."""
    return [name for name in _ROWS if name in inspect.signature(method).parameters]


def apply(
    method: Method, replicate: Replicate | Tables, seed: int, diagnostics: bool
) -> tuple[Record, Any]:
    """The method's record, and whatever its test returned; None if it failed."""
    try:
        if isinstance(replicate, Tables):
            record, result = _run_on_tables(method, replicate, seed, diagnostics)
        else:
            record, result = _run(method, replicate, seed, diagnostics)
        if not 0 <= record.pvalue <= 1:
            raise InputError(f"The method's p-value must be between 0 and 1, got {record.pvalue}.")
    except Exception as error:
        return failure(error), None
    return record, result


def _run(method: Method, replicate: Replicate, seed: int, diagnostics: bool) -> tuple[Record, Any]:
    rows = {name: getattr(replicate, name) for name in rows_wanted(method)}
    if None in rows.values():
        raise InputError("The method takes unlabelled rows, so the scenario must set n_fit.")
    test = method(replicate.source, replicate.target, **rows)
    if not isinstance(test, Test):
        result = test.run(replicate.data, rng=seed)
        record = Record(float(getattr(result, "pvalue", result)))
    elif diagnostics:
        result = procedure_of(test).run(
            replicate.data, seed, replicate.target_rows, replicate.target_outcomes
        )
        record = _with_verdict(result)
    else:
        result = procedure_of(test).pvalue(replicate.data, seed, replicate.target_rows)
        record = Record(result)
    return record, result


def _run_on_tables(
    method: Method, tables: Tables, seed: int, diagnostics: bool
) -> tuple[Record, Any]:
    if isinstance(method, BuiltIn):
        result = run_built_in(method.name, tables, seed)
    else:
        result = run_own(method, tables, seed)
    if diagnostics and isinstance(result, Result):
        return _with_verdict(result), result
    return Record(float(getattr(result, "pvalue", result))), result


def _with_verdict(result: Result) -> Record:
    report = result.diagnostics
    findings = "; ".join(check.name for check in report.findings)
    return Record(result.pvalue, report.verdict, findings, report.ess)
