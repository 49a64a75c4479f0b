"""The fields of a result, which its summary, report and JSON are made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from cspcr_ppl.data.pair import Pair
from cspcr_ppl.diagnostics.context import Context
from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.diagnostics.sites import Sites
from cspcr_ppl.diagnostics.subgroups import Subgroups
from cspcr_ppl.results.notes import Note
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.stats.contrasts import Component
from cspcr_ppl.stats.effects import Effect


@dataclass(frozen=True)
class Setup:
    """Facts about the analysis that the report states, and that no other field holds as such.

    Attributes
    ----------
    sampling : dict
        For "source" and "target", the names of the "cluster", "row_weights" and "event" columns
        that the test used from that table.
    effect_is_slope : bool
        Whether an effect is for one step more of X, and not for one value against others.
    terms_searched, own_terms : bool and list of str
        Whether the regressions searched for terms, and the formulas that the user added.
    by_column : dict
        For each population, the roles whose model is a family for each named column.
    """

    sampling: dict[str, dict[str, str]] = field(default_factory=dict)
    effect_is_slope: bool = False
    terms_searched: bool = False
    own_terms: list[str] = field(default_factory=list)
    by_column: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class TableCall:
    """A one call's cleaned tables and its other arguments, from which a simulation repeats it."""

    pair: Pair
    arguments: dict[str, Any]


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
    # Users' rows are never stored with a result.
    analysis: TableCall | None = field(default=None, compare=False, metadata={"stored": False})
    typed_notes: list[Note] = field(default_factory=list)
    setup: Setup = field(default_factory=Setup)
    assumption_free: list[Effect] = field(default_factory=list)
    sites: list[Sites] = field(default_factory=list)
    by_group: list[Subgroups] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"analysis": None}

    def with_notes(self, before: Sequence[Note] = (), after: Sequence[Note] = ()) -> Self:
        """A copy with more notes, in both `typed_notes` and `notes`.

        Parameters
        ----------
        before, after : sequence of Note
            Those to put before and after the present ones.

        Returns
        -------
        Result
        """
        return replace(
            self,
            typed_notes=[*before, *self.typed_notes, *after],
            notes=[*(note.text for note in before), *self.notes, *(note.text for note in after)],
        )

    @property
    def context(self) -> Context | None:
        """The populations side by side, and their own effects. It is computed on first use."""
        return self.background.get() if self.background else None

    @property
    def subgroups(self) -> pd.DataFrame | None:
        """With `by`, the effect in each group. `pvalue_equal` tests whether they are the same."""
        names = "estimate", "se", "low", "high", "covered", "ratio", "ratio_low", "ratio_high"
        rows = [
            {"group": part.group, **{name: getattr(part.effect, name) for name in names}}
            | {"n_target": part.n_target, "contrast": own.contrast, "pvalue_equal": own.pvalue}
            for own in self.by_group
            for part in own.groups
        ]
        return pd.DataFrame(rows).dropna(axis=1, how="all") if rows else None

    @property
    def effect(self) -> Effect | None:
        """The effect in the target. It is None if there is none, or one for each category."""
        return self.effects[0] if len(self.effects) == 1 else None
