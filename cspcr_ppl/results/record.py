"""The fields of a result, which its summary, report and JSON are made from."""

from dataclasses import dataclass, field
from typing import Any

from cspcr_ppl.diagnostics.context import Context
from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.runtime.deferred import Deferred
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
    background: Deferred[Context] | None = None
    # A one call's tables and options, for simulations. Users' rows are never stored with a result.
    analysis: Any = field(default=None, compare=False, metadata={"stored": False})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"analysis": None}

    @property
    def context(self) -> Context | None:
        """The populations side by side, and their own effects. It is computed on first use."""
        return self.background.get() if self.background else None

    @property
    def effect(self) -> Effect | None:
        """The effect in the target. It is None if there is none, or one for each category."""
        return self.effects[0] if len(self.effects) == 1 else None
