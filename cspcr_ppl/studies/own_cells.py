"""The cells of a study of the user's own test: its nulls, and its sample sizes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cspcr_ppl.analysis.table_analysis import TableAnalysis
from cspcr_ppl.citest.door import Test, procedure_of
from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import bind, parts_of
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import stream
from cspcr_ppl.studies.blind import blind
from cspcr_ppl.studies.cells import Cell
from cspcr_ppl.studies.learned import LearnedOutcome
from cspcr_ppl.studies.outcome import OutcomeModel, with_outcome
from cspcr_ppl.studies.pilot import Pilot, SameTest, own_fits
from cspcr_ppl.studies.placebo import complete_columns, is_given_by_cluster
from cspcr_ppl.studies.scenario import check_rows
from cspcr_ppl.studies.study import knob_values
from cspcr_ppl.studies.table_world import SameCall, TableWorld

Sizes = int | Sequence[int] | None
Outcome = Callable[..., Any] | None


def subject_of(
    test: Any, data: Data | None, fit_method: str | None
) -> TableAnalysis | tuple[Test, Data]:
    """What to simulate: a one call's tables, or a test's own models on rows like `data`."""
    if fit_method not in (None, "laplace", "nuts", "svi"):
        raise InputError(f"fit_method must be 'laplace', 'nuts' or 'svi', got {fit_method!r}.")
    if isinstance(test, Test) and data is not None:
        if named := procedure_of(test).sampling_roles(data, None):
            raise InputError(
                f"No model can draw rows with `{named[0]}`. Pass the result of shifted_ci_test "
                "instead, with reference='rows'; its simulations keep the real rows."
            )
        return test, data
    if not isinstance(test, Result) or data is not None:
        raise InputError(
            "test must be a ShiftedCITest with its `data`, or a result of shifted_ci_test alone, "
            f"got {type(test).__name__} and {type(data).__name__}."
        )
    analysis = test.analysis
    if not isinstance(analysis, TableAnalysis):
        raise InputError(
            "This result has no tables: it was stored, or came from ShiftedCITest.run. Call "
            "shifted_ci_test again, or pass the test and its data."
        )
    analysis = replace(
        analysis, fit=fit_method or analysis.fit, horizon=test.options.get("horizon")
    )
    if analysis.models is None or test.options.get("reference") == "rows":
        return analysis
    found = analysis.fitted(
        test.seed
    )  # The test rests on the user's models, so they are the truth.
    own = analysis.test(found.source, found.target, found.rows.fitting, test.seed)
    return subject_of(own, found.rows.tested, fit_method)


def placebo_cells(analysis: TableAnalysis) -> list[Cell]:
    pair, nulls = analysis.pair, ["own Y"]
    # A cluster's V says more about a row's Y than its own V does, so it cannot set a true null.
    if complete_columns(pair, "v") and not is_given_by_cluster(pair):
        nulls.append("Y through V")
    return [
        Cell(
            {"null": null, "method": analysis.plan.method},
            TableWorld(analysis, null),
            SameCall(analysis),
        )
        for null in nulls
    ]


def null_cells(test: Test, data: Data, fit_method: str | None) -> list[Cell]:
    pilot = _pilot(test, data, fit_method)
    nulls, source, target = {"own Y": pilot}, pilot.source, pilot.target
    if (
        target is not None
        and "v" in parts_of(target).declared
        and isinstance(procedure_of(test).weights, str)
    ):
        source_v, target_v = (found.factors["v"] for found in bind(data, source, target)[1])
        # One estimate that serves both populations says that X acts alike in both.
        shared = source_v.key == target_v.key and (source_v.uncertain or "v" in own_fits(source))
        nulls["Y through V"] = replace(
            pilot,
            source=blind(source, pilot.data) if shared else source,
            target=blind(target, pilot.data),
            outcome=LearnedOutcome.of(pilot.data, direct=False),
        )
    return [
        Cell({"null": name, "method": test.method}, null, SameTest(test))
        for name, null in nulls.items()
    ]


def resampled_cells(
    result: Result, analysis: TableAnalysis, n: Sizes, n_fit: Sizes, outcome: Outcome
) -> list[Cell]:
    if outcome is not None and "event" in analysis.pair.sampling:
        raise InputError("An `outcome` model draws no censoring, so it cannot go with `event`.")
    found = tuple((c.kind, c.column) for c in result.components if c.pvalue < result.alpha)
    # A drawn Y has only the patterns that its model gives it.
    method = SameCall(analysis, found if outcome is None else None)
    return [
        Cell(
            at | {"method": result.method},
            TableWorld(analysis, None, at["n"], at.get("n_fit"), outcome),
            method,
        )
        for at in _points(result.rows["tested"], n, n_fit)
    ]


def pilot_cells(
    test: Test, data: Data, n: Sizes, n_fit: Sizes, outcome: Outcome, fit_method: str | None
) -> list[Cell]:
    pilot = _pilot(test, data, fit_method, outcome)
    pilot = replace(pilot, outcome=outcome or LearnedOutcome.of(pilot.data, direct=True))
    if n_fit is not None and not pilot.has_unlabelled_fit():
        raise InputError(
            "n_fit would change nothing: no model of X or V was fitted with `fit` to rows "
            "other than `data`. Leave it out."
        )
    return [
        Cell(
            at | {"method": test.method},
            replace(pilot, n=at["n"], n_fit=at.get("n_fit")),
            SameTest(test),
        )
        for at in _points(len(data), n, n_fit)
    ]


def _points(rows: int, n: Sizes, n_fit: Sizes) -> list[dict[str, Any]]:
    if n is None:
        n = sorted({max(limits.MIN_ROWS, rows * times // 2) for times in (1, 2, 4, 8)})
    points = [{"n": size} for size in _sizes("n", n, limits.MIN_ROWS)]
    if n_fit is None:
        return points
    sizes = _sizes("n_fit", n_fit, limits.MIN_FIT_ROWS)
    return [point | {"n_fit": size} for point in points for size in sizes]


def _sizes(name: str, values: Any, least: int) -> list[int]:
    sizes = knob_values(name, values)
    for size in sizes:
        check_rows(name, size, least)
    return sizes


def _pilot(test: Test, data: Data, fit_method: str | None, outcome: Any = None) -> Pilot:
    procedure = procedure_of(test)
    if procedure.source is None:
        raise InputError("To simulate rows, the test needs a model of the source; give it one.")
    models = [model for model in (procedure.source, procedure.target) if model is not None]
    data, (source, *_) = bind(data, *models)
    if len(data.schema.v) and "v" not in source.factors:
        raise InputError(
            "The data has V, and the source's model cannot draw it. Declare v in that model, or "
            "leave V out of the data."
        )
    # One real run raises what is wrong with the input, before it fails in every replicate.
    trial = data
    if outcome is not None:
        model = OutcomeModel(outcome, {}, source.factors["x"].is_integer)
        trial = with_outcome(data, model.draw(data, stream(0)))
    procedure.pvalue(trial, 0)
    return Pilot(procedure.source, procedure.target, data, fit_method=fit_method)
