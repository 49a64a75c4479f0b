"""The options that `cspcr test` and `cspcr screen` share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class WeightsChoice(StrEnum):
    overlap = "overlap"
    surrogate = "surrogate"
    full = "full"


class MissingChoice(StrEnum):
    drop = "drop"
    indicate = "indicate"


def option(metavar: str, text: str, *flags: str) -> Any:
    return Option(*flags, metavar=metavar, help=text, show_default=False)


Tables = Annotated[list[Path], Argument(metavar="SOURCE [TARGET]", help="One or two tables.")]
Y = Annotated[str, option("COL", "The outcome; the target needs none.", "--y")]
Z = Annotated[list[str] | None, option("A,B", "The confounders.", "--z")]
V = Annotated[list[str] | None, option("C,D", "The surrogates.", "--v")]
Population = Annotated[
    str | None, option("COL", "With one table, the column of populations.", "--population")
]
Target = Annotated[
    str | None, option("VALUE", "Its value in the target; the rest is source.", "--target")
]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]
Weights = Annotated[
    WeightsChoice | None, Option(help="Where the test looks. By default, where the tables overlap.")
]
Terms = Annotated[
    list[str] | None,
    option(
        "auto|linear|FORMULA",
        "Search for curves or not, or add a term such as age:sex. It runs as Python.",
    ),
]
Cluster = Annotated[str | None, option("COL", "A label that dependent rows share.")]
RowWeights = Annotated[str | None, option("COL", "Survey weights, in either table.")]
Event = Annotated[
    str | None, option("COL", "1 if the follow-up time Y ended in the event, 0 if censored.")
]
Horizon = Annotated[float | None, option("TIME", "Compare survival up to this time.")]
Missing = Annotated[
    MissingChoice, Option(help="Leave out rows with gaps in Z or V, or fill and mark the gaps.")
]
Na = Annotated[
    list[str] | None,
    option("[COL=]A,B", "Values that mean missing, such as -999, in one column or all.", "--na"),
]
Categorical = Annotated[
    list[str] | None, option("A,B", "Columns whose codes or categories have no order.")
]
Encoding = Annotated[str | None, option("NAME", "The text encoding, such as cp1250.")]
Delimiter = Annotated[str | None, option("CHAR", "The character between cells.")]
Decimal = Annotated[str | None, option("CHAR", "The decimal mark: '.' or ','.")]
Sheet = Annotated[str | None, option("NAME", "The workbook's sheet, or R's data frame.")]
