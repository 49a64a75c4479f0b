"""The tests that a study compares, and how one is applied to a replicate."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cspcr_ppl.citest.door import Test, procedure_of
from cspcr_ppl.citest.shifted import ShiftedCITest
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.studies.replicate import Replicate

Method = Callable[..., Any]
Methods = str | Iterable[str] | Mapping[str, str | Method]

TITLES = {
    "pcr": "PCR (source only)",
    "is": "IS",
    "algorithm1": "Algorithm 1",
    "algorithm2": "Algorithm 2",
    "default": "default",
    "surrogate": "surrogate weights",
}
_ROWS = ("source_rows", "target_rows")


@dataclass(frozen=True)
class BuiltIn:
    """One of the methods in `TITLES`."""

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


def read_methods(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else [(m, m) for m in methods]
    found: dict[str, Method] = {}
    for name, method in pairs:
        named = isinstance(method, str) and method in TITLES
        if not isinstance(name, str) or not (named or callable(method)):
            raise InputError(
                f"methods must be names from {list(TITLES)}, or a dict such as "
                f"{{'mine': lambda source, target: ShiftedCITest(source, target)}}, got {method!r}."
            )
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


def apply(method: Method, replicate: Replicate, seed: int, diagnostics: bool) -> tuple[Record, Any]:
    """The method's record, and whatever its test returned; None if it failed."""
    try:
        return _run(method, replicate, seed, diagnostics)
    except Exception as error:
        return failure(error), None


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
        report = result.diagnostics
        findings = "; ".join(check.name for check in report.findings)
        record = Record(result.pvalue, report.verdict, findings, report.ess)
    else:
        result = procedure_of(test).pvalue(replicate.data, seed, replicate.target_rows)
        record = Record(result)
    if not 0 <= record.pvalue <= 1:
        raise InputError(f"The method's p-value must be between 0 and 1, got {record.pvalue}.")
    return record, result
