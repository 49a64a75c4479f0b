"""A one call's cleaned tables and settled options, and the steps from them to its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.analysis.accounting import Rows, account_for_rows, split_rows
from cspcr_ppl.analysis.categories import each_category, has_unordered_y
from cspcr_ppl.analysis.choice import ready_made
from cspcr_ppl.citest.options import Options, for_sampling, table_options
from cspcr_ppl.citest.procedure import Procedure
from cspcr_ppl.citest.setting import untreated_source
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.pair import POPULATIONS, Pair, varies
from cspcr_ppl.learners.formulas import Terms
from cspcr_ppl.models.estimators import estimate_ratio
from cspcr_ppl.models.model import CovariateModel, check_model, parts_of
from cspcr_ppl.models.scored import borrowing_x
from cspcr_ppl.results.notes import (
    Note,
    Unused,
    families_note,
    unused_option_note,
    z_classifier_note,
)
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.runtime.spelling import level_name, quoted
from cspcr_ppl.runtime.threads import one_thread

_GUIDING_ROWS = 30_000
_ROWS_A_VALUE = 100


@dataclass(frozen=True)
class Fitted:
    rows: Rows
    source: CovariateModel
    target: CovariateModel
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class TableAnalysis:
    """`models` has the user's own for the source and the target, or is None for ready-made ones."""

    pair: Pair
    options: Options
    families: Mapping[str, Any]
    models: tuple[CovariateModel, CovariateModel] | None
    fit: str
    horizon: float | None

    @classmethod
    def of(
        cls,
        pair: Pair,
        *,
        method: str = "default",
        weights: str | None = None,
        reference: str | None = None,
        terms: Terms | None = None,
        given: Mapping[str, Any] | None = None,
        plain_rows: bool = True,
        families: Mapping[str, Any] | None = None,
        models: tuple[CovariateModel, CovariateModel] | None = None,
        fit: str = "laplace",
        horizon: float | None = None,
    ) -> "TableAnalysis":
        """Settle the one call's arguments for these tables."""
        own = models is not None
        options = table_options(method, weights, reference, terms, given or {}, own, plain_rows)
        roles = [*pair.sampling, *(["missing"] if pair.filled.shape[1] else [])]
        options = for_sampling(options, roles, has_target_rows=True, source_is_fitted=True)
        return cls(pair, options, families or {}, models, fit, horizon)

    def fitted(self, seed: int) -> Fitted:
        table, roles, models, notes = self.pair.table, self.pair.roles, self.models, []
        needs_source = self.options.assume == "same_outcome"
        for x in roles["x"] if needs_source else ():
            if not varies(table[x], ~self.pair.in_target) and varies(table[x]):
                value = self.pair.as_written(x)[~self.pair.in_target].iloc[0]
                raise untreated_source(x, f"is constant, at {quoted(level_name(value))},")
        if models is None:
            table, roles, model = ready_made(self.pair, self.families, self.options)
            models = model, model
            notes.append(families_note(parts_of(model).describe()))
        rows = split_rows(replace(self.pair, table=table, roles=roles), self.horizon)
        self.pair.share_columns(rows.covariates)
        guides_only = self.models is None and self.options.reference == "rows"
        fitting = [_enough_to_guide(part) if guides_only else part for part in rows.fitting]
        if guides_only or not needs_source:
            source = target = _fit(models[1], fitting[1], self.fit, seed, 1)
            if needs_source:
                source = _fit(borrowing_x(models[0], target), fitting[0], self.fit, seed, 0)
        else:
            source, target = (_fit(models[k], fitting[k], self.fit, seed, k) for k in (0, 1))
        if self.fit != "laplace" and (source, target) == self.models:
            notes.append(unused_option_note("fit", Unused.ALREADY_FITTED))
        return Fitted(rows, source, target, notes)

    def estimates_z_ratio(self, source: CovariateModel, target: CovariateModel) -> bool:
        declared = all("z" in parts_of(model).declared for model in (source, target))
        options = self.options
        needed = options.reference == "models" and options.weights in ("full", "overlap")
        return needed and bool(self.pair.roles["z"]) and not declared and options.z_ratio is None

    def procedure(
        self, source: CovariateModel, target: CovariateModel, rows: tuple[Data, Data], seed: int
    ) -> Procedure:
        options = self.options
        if self.estimates_z_ratio(source, target):
            options = replace(options, z_ratio=estimate_ratio(*rows, roles="z", rng=seed))
        return Procedure.of(source, None if options.method == "pcr" else target, options)

    @one_thread
    def run(self, seed: int) -> Result:
        if self.options.detect == "any" and has_unordered_y(self.pair):

            def run(pair: Pair, alpha: float) -> Result:
                return replace(self, pair=pair, options=replace(self.options, alpha=alpha)).run(
                    seed
                )

            return each_category(self.pair, self.options.alpha, run)
        fitted = self.fitted(seed)
        rows, notes = fitted.rows, fitted.notes
        if self.estimates_z_ratio(fitted.source, fitted.target):
            notes = [*notes, z_classifier_note()]
        procedure = self.procedure(fitted.source, fitted.target, rows.fitting, seed)
        result = procedure.run(rows.tested, seed, rows.fitting[1], rows.target_outcomes)
        # Unordered categories were coded by their frequency, which is no order to report them in.
        effects = result.effects
        if len(self.pair.roles["x"]) == 1:
            effects = sorted(effects, key=lambda effect: effect.contrast)
        return account_for_rows(replace(result, effects=effects), self.pair, rows, notes)


def _enough_to_guide(data: Data) -> Data:
    """The rows to fit a model on that only guides the weights, whose error then hardly counts."""
    picked = spread_rows(len(data), _GUIDING_ROWS)
    if isinstance(picked, slice) or not data.sampling.is_simple:
        return data
    # A model rules out a value that it has not seen, and knows little of a rare one.
    for role in "zxv":
        for column, codes in zip(data.schema[role].columns, data.codes[role].T, strict=True):
            if role == "z" and column.levels is None:
                continue
            counts = np.unique(codes[picked], return_counts=True)[1]
            if len(counts) <= limits.MAX_CATEGORIES and (
                counts.min() < _ROWS_A_VALUE or len(counts) < len(np.unique(codes))
            ):
                return data
    return data[picked]


def _fit(model: Any, rows: Data, method: str, seed: int, index: int) -> CovariateModel:
    check_model(model)
    fitted: CovariateModel = model
    if not parts_of(model).rows:
        try:
            fitted = model.fit(rows, method=method, rng=stream(seed, Stream.ONE_CALL_FIT, index))
        except InputError as error:
            raise type(error)(f"In the {POPULATIONS[index]}: {error}") from error
    return fitted
