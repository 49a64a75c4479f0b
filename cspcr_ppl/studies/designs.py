"""`TableDesign`: two simulated tables with a known answer, and no models."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.studies.design_laws import LAWS, DesignLaw, Draw
from cspcr_ppl.studies.replicate import Replicate, Tables
from cspcr_ppl.studies.world import Shared, World, check_rows


@dataclass(frozen=True)
class TableDesign:
    """One of the built-in designs, which draws a source table and a target table.

    Most designs break a linear, normal model in a way of their own, which `description` states.
    `run_study` takes a design wherever it takes a `Scenario`.

    Parameters
    ----------
    name : str
        One of the keys of `table_designs()`.
    effect : float
        With 0, X is independent of Y given Z in the target. Any other value is X's slope on V in
        the target or, in "direct", "u_shape" and "crossing", the size of its direct effect on Y.
    n : int, optional
        The source's rows. The default is 1,000, or 500 in "wide".
    n_target : int, optional
        The target's rows. By default, as many as the source has.
    known : int
        How many of the target's rows, picked at random, keep their outcome.

    Examples
    --------
    >>> source, target, roles = TableDesign("skewed", effect=0.25, n=200).simulate(rng=0)
    >>> source.shape, target.shape
    ((200, 8), (200, 7))
    >>> roles
    {'x': 'x', 'y': 'y', 'z': ['z0', 'z1', 'z2', 'z3', 'z4'], 'v': ['v0']}
    """

    name: str
    _: KW_ONLY
    effect: float = 0.0
    n: int | None = None
    n_target: int | None = None
    known: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        law, effect = _law(self.name), self.effect
        if isinstance(effect, bool) or not (isinstance(effect, Real) and math.isfinite(effect)):
            raise InputError(f"effect must be a finite number, with 0 the null, got {effect!r}.")
        for name, count in (("n", self.n), ("n_target", self.n_target)):
            if count is not None:
                check_rows(name, count, limits.MIN_ROWS)
                size = int(count) * law.width
                limits.check_limit("Rows times columns", size, limits.MAX_CELLS, f"Lower {name}.")
        rows = self.n_target or self.n or law.n
        if limits.check_count("known", self.known, 0) > rows:
            raise InputError(f"known must be at most the target's {rows} rows, got {self.known}.")

    @property
    def description(self) -> str:
        """What makes the design hard, in one sentence."""
        return LAWS[self.name].description

    def simulate(self, *, rng: Any = None) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
        """Draw the two tables.

        Parameters
        ----------
        rng : int, Generator or None
            With a `seed` from a study's p-values, the tables are the very ones behind that row.

        Returns
        -------
        source, target : DataFrame
            Only the source has Y, unless some outcomes are `known`.
        roles : dict
            The columns' names, as `shifted_ci_test` takes them: one for each of "x" and "y", and
            a list for each of "z" and "v".
        """
        tables = Tables.of(DesignWorld.of(self).draw(Shared(as_seed(rng))))
        return tables.source, tables.target, tables.roles


def table_designs(
    names: str | Iterable[str] | None = None, *, alternative: bool = False, n: int | None = None
) -> dict[str, TableDesign]:
    """Return the built-in table designs by name, ready for `run_study`.

    Parameters
    ----------
    names : str or list of str, optional
        By default all 19 designs or, with `alternative`, the 12 that have a standard effect.
    alternative : bool
        False gives each design's null, which measures size. True gives its standard effect, which
        measures power.
    n : int, optional
        The rows in each table, in place of each design's own number.

    Returns
    -------
    dict of TableDesign

    Examples
    --------
    >>> table_designs(["linear", "heavy"], alternative=True)["heavy"]
    TableDesign(name='heavy', effect=0.35, n=None, n_target=None)
    """
    if alternative not in (True, False):
        raise InputError(
            f"alternative must be True or False, got {alternative!r}. For an effect of your own, "
            "use TableDesign(name, effect=...)."
        )
    if names is None:
        names = [name for name, law in LAWS.items() if law.alternative or not alternative]
    designs = {}
    for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
        standard = _law(name).alternative
        effect = standard if alternative else 0.0
        if effect is None:
            raise InputError(
                f"The design {name!r} is meant for size, and has no standard effect. Leave it out, "
                f"or choose an effect with TableDesign({name!r}, effect=0.3)."
            )
        designs[name] = TableDesign(name, effect=effect, n=n)
    if not designs:
        raise InputError("names is empty; give at least one, or leave it out for all the designs.")
    return designs


def _law(name: Any) -> DesignLaw:
    if not (isinstance(name, str) and name in LAWS):
        raise InputError(f"A design must be one of {', '.join(LAWS)}; got {name!r}.")
    return LAWS[name]


@dataclass(frozen=True)
class DesignWorld(World):
    """A `TableDesign` with its defaults filled in. Its replicates have no models."""

    name: str
    effect: float
    n: int
    n_target: int
    known: int = 0

    @staticmethod
    def of(design: TableDesign) -> "DesignWorld":
        n = int(design.n or LAWS[design.name].n)
        return DesignWorld(
            design.name, float(design.effect), n, int(design.n_target or n), int(design.known)
        )

    def draw(self, shared: Shared) -> Replicate:
        source = Draw(stream(shared.seed, Stream.SCENARIO_LABELLED), self.n, False)
        target = Draw(stream(shared.seed, Stream.SCENARIO_UNLABELLED), self.n_target, True)
        rows = self._rows(target)
        covariates = from_codes(rows.schema, {role: rows.codes[role] for role in "zxv"})
        outcomes = rows[: self.known] or None
        return Replicate(self._rows(source), target_rows=covariates, target_outcomes=outcomes)

    def common(self) -> Any:
        return self.name

    def _rows(self, draw: Draw) -> Data:
        table = pd.DataFrame(LAWS[self.name].columns(draw, self.effect))
        # A column's name starts with its role.
        z, v, y = (table.filter(regex=f"^{role}") for role in "zvy")
        return Data(x=table["x"], z=z, v=v, y=y)
