"""`cspcr test`: from one or two tables to a p-value and a report."""

import shlex
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from cspcr_ppl.cli import options as shared
from cspcr_ppl.cli.common import check_table_count, names, say, working
from cspcr_ppl.cli.options import MissingChoice, option
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import check_destination, write_text


class ReferenceChoice(StrEnum):
    rows = "rows"
    models = "models"


class ScoreChoice(StrEnum):
    sign = "sign"


class MethodChoice(StrEnum):
    default = "default"
    algorithm1 = "algorithm1"
    algorithm2 = "algorithm2"
    resampled = "is"
    pcr = "pcr"


class AverageChoice(StrEnum):
    overlap = "overlap"
    all = "all"
    treated = "treated"


class DetectChoice(StrEnum):
    mean = "mean"
    any = "any"


class AssumeChoice(StrEnum):
    same_outcome = "same_outcome"
    surrogacy = "surrogacy"
    nothing = "nothing"


class FitChoice(StrEnum):
    laplace = "laplace"
    nuts = "nuts"
    svi = "svi"


def test(
    tables: shared.Tables,
    x: Annotated[list[str], option("COLS", "The treatment; several are tested jointly.", "--x")],
    y: shared.Y,
    z: shared.Z = None,
    v: shared.V = None,
    population: shared.Population = None,
    target: shared.Target = None,
    seed: shared.Seed = 0,
    json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    details: Annotated[bool, Option("--details", help="Print the whole report as text.")] = False,
    report: Annotated[
        Path | None, option("FILE.html", "Also write the report, as one page.")
    ] = None,
    models: Annotated[
        Path | None, option("FILE.py", "Run this Python file and use its NumPyro models.")
    ] = None,
    assume: Annotated[
        AssumeChoice,
        Option(help="Y is alike in both; or X acts only through V; or use the target's known Y."),
    ] = AssumeChoice.same_outcome,
    sites: Annotated[
        str | None, option("COL", "The source's sites. Each plays the target, to widen the result.")
    ] = None,
    average: Annotated[
        AverageChoice, Option(help="Whom the effect of an X with arms is averaged over.")
    ] = AverageChoice.overlap,
    baseline: Annotated[
        str | None, option("VALUE", "The arm that others are compared with.")
    ] = None,
    by: Annotated[str | None, option("COL", "A column of Z, for the effect in each group.")] = None,
    detect: Annotated[
        DetectChoice, Option(help="Find a change in Y's mean, or in its spread and tails too.")
    ] = DetectChoice.mean,
    weights: shared.Weights = None,
    reference: Annotated[
        ReferenceChoice | None, Option(help="What stands for the target. By default, its rows.")
    ] = None,
    terms: shared.Terms = None,
    cluster: shared.Cluster = None,
    row_weights: shared.RowWeights = None,
    event: shared.Event = None,
    horizon: shared.Horizon = None,
    missing: shared.Missing = MissingChoice.drop,
    na: shared.Na = None,
    score: Annotated[
        ScoreChoice | None, Option(help="Test only the sign of Y about its mean, as 0.1 did.")
    ] = None,
    method: Annotated[
        MethodChoice, Option(help="Ours, the paper's two, or a baseline.")
    ] = MethodChoice.default,
    family: Annotated[
        list[str] | None,
        option("COL=NAME", "Model X or a V as linear, logistic, ordinal, categorical or count."),
    ] = None,
    categorical: shared.Categorical = None,
    fit: Annotated[FitChoice, Option(help="How to fit the models.")] = FitChoice.laplace,
    repeats: Annotated[int, Option(min=1, help="Fold splits to average over.")] = 1,
    alpha: Annotated[float, Option(help="The level of the conclusion.")] = 0.05,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    sheet: shared.Sheet = None,
) -> None:
    """Test whether X and Y are related given Z in the target, from the source's outcomes.

    \b
    Examples:
      cspcr test early.csv late.csv --x treat --y died --z age,sex --v stay
      cspcr test all.csv --population wave --target late --x treat --y died \\
          --z age,sex --v stay --report report.html
    """
    check_table_count(tables, population, target)
    inputs_given = [path.resolve() for path in (*tables, models) if path]
    if report is not None and check_destination(report).resolve() in inputs_given:
        raise InputError(f"--report would overwrite the input {report}; choose another name.")

    with working("Reading the tables"):
        from cspcr_ppl.analysis.one_call import shifted_ci_test
        from cspcr_ppl.cli import inputs

        form = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
        named = {"x": x, "y": y, "z": z, "v": v, "categorical": categorical}
        sampling = {"cluster": cluster, "row_weights": row_weights, "event": event}
        frames, options = inputs.read_populations(
            tables, form, named | sampling, population, target, na
        )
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
            horizon=horizon,
            missing=missing.value,
            method=method.value,
            families=inputs.read_families(names(family)),
            fit=fit.value,
            alpha=alpha,
            assume=assume.value,
            sites=sites,
            average=average.value,
            baseline=baseline,
            by=by,
            detect=detect.value,
            **options,
        )
        text = result.to_json() if json else result.summary(details=details)
    if report is not None:
        with working("Writing the report"):
            from cspcr_ppl.results.report import render_report

            write_text(report, render_report(result, shlex.join(["cspcr", *sys.argv[1:]])))
    say(text)
    if json and result.diagnostics.verdict == "unreliable":
        advice = " ".join(f.advice for f in result.diagnostics.findings if f.level == "unreliable")
        say(f"Warning: this p-value is unreliable. {advice}", error=True)
