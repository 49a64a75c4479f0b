"""`cspcr test`: from one or two tables to a p-value and a report."""

import shlex
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cspcr_ppl.cli.common import names, say, working
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import check_destination, write_text
from cspcr_ppl.runtime.imports import prepare_matplotlib


class WeightsChoice(StrEnum):
    overlap = "overlap"
    surrogate = "surrogate"
    full = "full"


class ReferenceChoice(StrEnum):
    rows = "rows"
    models = "models"


class ScoreChoice(StrEnum):
    sign = "sign"


class MissingChoice(StrEnum):
    drop = "drop"
    indicate = "indicate"


class MethodChoice(StrEnum):
    default = "default"
    algorithm1 = "algorithm1"
    algorithm2 = "algorithm2"
    resampled = "is"
    pcr = "pcr"


class FitChoice(StrEnum):
    laplace = "laplace"
    nuts = "nuts"
    svi = "svi"


def _option(metavar: str, text: str, *flags: str) -> Any:
    return Option(*flags, metavar=metavar, help=text, show_default=False)


def test(
    tables: Annotated[list[Path], Argument(metavar="SOURCE [TARGET]", help="One or two tables.")],
    x: Annotated[str, _option("COL", "The treatment.", "--x")],
    y: Annotated[str, _option("COL", "The outcome; the target needs none.", "--y")],
    z: Annotated[list[str] | None, _option("A,B", "The confounders.", "--z")] = None,
    v: Annotated[list[str] | None, _option("C,D", "The surrogates.", "--v")] = None,
    population: Annotated[
        str | None, _option("COL", "With one table, the column of populations.", "--population")
    ] = None,
    target: Annotated[
        str | None, _option("VALUE", "Its value in the target; the rest is source.", "--target")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same result.")] = 0,
    json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    details: Annotated[bool, Option("--details", help="Also print every check.")] = False,
    report: Annotated[Path | None, _option("FILE.html", "Also write a one-page report.")] = None,
    models: Annotated[
        Path | None, _option("FILE.py", "Run this Python file and use its NumPyro models.")
    ] = None,
    weights: Annotated[
        WeightsChoice | None,
        Option(help="Where the test looks. By default, where the tables overlap."),
    ] = None,
    reference: Annotated[
        ReferenceChoice | None, Option(help="What stands for the target. By default, its rows.")
    ] = None,
    terms: Annotated[
        list[str] | None,
        _option("auto|linear|FORMULA", "Search for curves or not, or add a term such as age:sex."),
    ] = None,
    cluster: Annotated[str | None, _option("COL", "A label that dependent rows share.")] = None,
    row_weights: Annotated[str | None, _option("COL", "Survey weights, in either table.")] = None,
    event: Annotated[
        str | None, _option("COL", "1 if the follow-up time Y ended in the event, 0 if censored.")
    ] = None,
    horizon: Annotated[float | None, _option("TIME", "Compare survival up to this time.")] = None,
    missing: Annotated[
        MissingChoice, Option(help="Leave out rows with gaps in Z or V, or fill and mark the gaps.")
    ] = MissingChoice.drop,
    na: Annotated[
        list[str] | None,
        _option(
            "[COL=]A,B", "Values that mean missing, such as -999, in one column or all.", "--na"
        ),
    ] = None,
    score: Annotated[
        ScoreChoice | None, Option(help="Test only the sign of Y about its mean, as 0.1 did.")
    ] = None,
    method: Annotated[
        MethodChoice, Option(help="Ours, the paper's two, or a baseline.")
    ] = MethodChoice.default,
    family: Annotated[
        list[str] | None,
        _option("COL=NAME", "Model X or a V as linear, logistic, ordinal, categorical or count."),
    ] = None,
    categorical: Annotated[
        list[str] | None, _option("A,B", "Columns whose codes or categories have no order.")
    ] = None,
    fit: Annotated[FitChoice, Option(help="How to fit the models.")] = FitChoice.laplace,
    repeats: Annotated[int, Option(min=1, help="Fold splits to average over.")] = 1,
    alpha: Annotated[float, Option(help="The level of the conclusion.")] = 0.05,
    encoding: Annotated[str | None, _option("NAME", "The text encoding, such as cp1250.")] = None,
    delimiter: Annotated[str | None, _option("CHAR", "The character between cells.")] = None,
    decimal: Annotated[str | None, _option("CHAR", "The decimal mark: '.' or ','.")] = None,
    sheet: Annotated[
        str | None, _option("NAME", "The workbook's sheet, or R's data frame.")
    ] = None,
) -> None:
    """Test whether X and Y are related given Z in the target, from the source's outcomes.

    \b
    Examples:
      cspcr test early.csv late.csv --x treat --y died --z age,sex --v stay
      cspcr test all.csv --population wave --target late --x treat --y died \\
          --z age,sex --v stay --report report.html
    """
    expected = {(False, False): 2, (True, True): 1}.get(
        (population is not None, target is not None)
    )
    if len(tables) != expected:
        raise InputError(
            "Give two tables, SOURCE and TARGET, or one table with both --population and --target."
        )
    inputs_given = [path.resolve() for path in (*tables, models) if path]
    if report is not None and check_destination(report).resolve() in inputs_given:
        raise InputError(f"--report would overwrite the input {report}; choose another name.")

    with working("Reading the tables"):
        from cspcr_ppl.analysis.one_call import shifted_ci_test
        from cspcr_ppl.cli import inputs
        from cspcr_ppl.tables.reading import read_table

        form = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
        ids = inputs.id_columns(cluster, [x, y, population, *names(z), *names(v)])
        frames = [read_table(path, **form, sheet=sheet, text_columns=ids) for path in tables]
        z, v, categorical = (inputs.column_names(given, frames[0]) for given in (z, v, categorical))
        options: dict[str, Any] = {"x": x, "y": y, "z": z, "v": v}
        na_values = inputs.read_na_values(na, frames)
        if population is not None and target is not None:
            frames = inputs.split_populations(frames[0], population, target, options, na_values)
    with working("Fitting the models and testing"):
        options |= inputs.load_models(models) if models else {}
        options |= {"repeats": repeats} if repeats > 1 else {}
        options |= {"score": score.value} if score else {}
        result = shifted_ci_test(
            frames[0],
            frames[1],
            rng=seed,
            weights=weights and weights.value,
            reference=reference and reference.value,
            terms=terms or None,
            cluster=cluster,
            row_weights=row_weights,
            event=event,
            horizon=horizon,
            missing=missing.value,
            na_values=na_values,
            method=method.value,
            families=inputs.read_families(names(family)),
            categorical=categorical,
            fit=fit.value,
            alpha=alpha,
            **options,
        )
        text = result.to_json() if json else result.summary(details=details)
    if report is not None:
        with working("Writing the report"):
            prepare_matplotlib()
            from cspcr_ppl.results.report import render_report

            write_text(report, render_report(result, shlex.join(["cspcr", *sys.argv[1:]])))
    say(text)
    if json and result.diagnostics.verdict == "unreliable":
        advice = " ".join(f.advice for f in result.diagnostics.findings if f.level == "unreliable")
        say(f"Warning: this p-value is unreliable. {advice}", error=True)
