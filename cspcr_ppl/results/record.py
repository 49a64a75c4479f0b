"""The fields of a result, which its summary, report and JSON are made from."""

from dataclasses import dataclass
from typing import Any

from cspcr_ppl.diagnostics.record import Diagnostics


@dataclass(frozen=True, repr=False)
class ResultRecord:
    method: str
    statistic: float
    pvalue: float
    pvalue_plugin: float
    eigenvalues: list[float]
    alpha: float
    seed: int
    columns: dict[str, list[str]]
    options: dict[str, Any]
    models: dict[str, dict[str, str]]
    diagnostics: Diagnostics
    rows: dict[str, int]
    notes: list[str]
    versions: dict[str, str]
