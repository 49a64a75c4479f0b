"""Errors and warnings for what goes wrong in some rows of a model that is sound in form."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cspcr_ppl.models.guards import USE_X64, RowError, as_model_error, float32_note
from cspcr_ppl.models.programs import indices, sites
from cspcr_ppl.models.programs.program import FEWEST_ROWS, Program
from cspcr_ppl.runtime.errors import ModelError, PrecisionWarning

_SHOWN_COLUMNS = 8


def report_checks(failed: list[tuple[str, str]], role: str) -> None:
    """Warn of lost precision, and raise for the first (site, argument) that is invalid."""
    for site, argument in failed:
        place = f"Site {site!r} in the model of {role!r}"
        if argument == sites.PRECISE:
            warnings.warn(
                f"{place} has counts or shape parameters above {sites.LARGEST_IN_FLOAT32:,}, whose "
                f"log densities float32 gets wrong. To mend that, {USE_X64}.",
                PrecisionWarning,
                stacklevel=2,
            )
        elif argument == sites.FORGETFUL:
            raise ModelError(
                f"{place} is not a first-order Markov chain: the scan's carry remembers earlier "
                "latents, so they cannot be summed out. Carry only the current state, or merge "
                "the history into one latent."
            )
        elif argument == sites.AS_GIVEN:
            raise ModelError(
                f"{place} is given other values by `obs=` than the data's own, so its draws would "
                "not be values of that column. Pass the column as it is. For its log, use a law "
                "such as `LogNormal` or `TransformedDistribution`, or transform the column before "
                "you build the Data. Record a censored value as its limit."
            )
        else:
            raise ModelError(
                f"{place} has an invalid {argument!r} for some rows: NaN, or outside its range. "
                f"Scales must be positive and probabilities must sum to 1.{float32_note()}"
            )


def bad_index(program: Program, problem: str, row: int, z: np.ndarray, x: np.ndarray) -> RowError:
    """The error for a row, with parents `z` and `x`, at which the model reads out of bounds."""
    z = z[: len(z) - program.function.signature.by_population]
    values = [f"{value:g}" for value in z[:_SHOWN_COLUMNS]]
    if len(z) > _SHOWN_COLUMNS:
        values.append("...")
    parents = [f"z = [{', '.join(values)}]"] if values else []
    if program.role == "v":
        parents.append("x = " + ", ".join(f"{value:g}" for value in x))
    where = f" ({', '.join(parents)})" if parents else ""
    return RowError(program.subject, f"{where}: {problem}. {indices.ADVICE}", row)


@contextmanager
def naming_faults(program: Program, z: np.ndarray, xs: np.ndarray) -> Iterator[None]:
    """Name the factor in any error, and the row if an uncompiled model raises an IndexError.

    `xs` is x with a batch axis, (batch, n, columns).
    """
    try:
        with as_model_error(program.subject):
            yield
    except ModelError as error:
        if program.eager and isinstance(error.__cause__, IndexError):
            for x in xs:
                row = _first_failing_row(program, z, x)
                if row is not None:
                    problem = str(_index_problem(program, z[[row]], x[[row]]) or error.__cause__)
                    raise bad_index(program, problem, row, z[row], x[row]) from error.__cause__
        raise


def _first_failing_row(program: Program, z: np.ndarray, x: np.ndarray) -> int | None:
    if not _index_problem(program, z, x):
        return None
    passing, failing = 0, len(z)  # These are numbers of leading rows.
    while failing - passing > 1:
        middle = (passing + failing) // 2
        if _index_problem(program, z[:middle], x[:middle]):
            failing = middle
        else:
            passing = middle
    return passing


def _index_problem(program: Program, z: np.ndarray, x: np.ndarray) -> str | None:
    rows = np.resize(np.arange(len(z)), max(len(z), FEWEST_ROWS))
    try:
        with np.errstate(all="ignore"):
            values = np.ones((len(rows), len(program.layout.block)))
            shapes = program.function.site_shapes(
                program.function.anchored(z[rows], x[rows], values)
            )
    except ModelError as error:
        return str(error.__cause__) if isinstance(error.__cause__, IndexError) else None
    for name, parameter in program.layout.parameters.items():
        if shapes.get(name) != parameter.shape:
            return (
                f"it adds a group, whose index is out of bounds for parameter {name!r} of shape "
                f"{parameter.shape}"
            )
    return None
