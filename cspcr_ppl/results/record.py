"""The fields of a result, which its summary, report and JSON are made from."""

from dataclasses import dataclass, field
from typing import Any

from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.stats.contrasts import Component
from cspcr_ppl.stats.effects import Effect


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
    effects: list[Effect] = field(default_factory=list)
    components: list[Component] = field(default_factory=list)

    @property
    def effect(self) -> Effect | None:
        """The effect in the target. It is None if there is none, or one for each category."""
        return self.effects[0] if len(self.effects) == 1 else None
