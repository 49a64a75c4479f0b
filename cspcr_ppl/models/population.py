"""A model bound to columns: its factors, ready to give densities and draws."""

from dataclasses import dataclass, field, replace

import numpy as np

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Schema
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.guards import renumbered
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.stats.laws import Pending

_CHUNK = 16384


@dataclass(frozen=True)
class Population:
    """The factors by role.

    For a fitted model, `seen` has the categories in the rows of the fit, as `categories_in` gives
    them, and `rows` has some of those rows. `together` says that V's posterior is of both
    populations.
    """

    schema: Schema
    factors: dict[str, Factor]
    seen: dict[str, list[str]] = field(default_factory=dict)
    rows: Data | None = None
    together: bool = False

    def start_log_prob(self, role: str, data: Data) -> Pending:
        """Small data begins at once, so that several factors share one wait for JAX's thread."""
        if len(data) > _CHUNK:
            chunks = list(row_chunks(len(data), _CHUNK))
            return lambda: np.concatenate([self.log_prob_at(role, data, rows) for rows in chunks])
        pending = self.factors[role].start_log_prob(*arguments(data, role))

        def finish() -> np.ndarray:
            with renumbered():
                return pending()

        return finish

    def log_prob(self, role: str, data: Data) -> np.ndarray:
        return self.start_log_prob(role, data)()

    def log_prob_at(self, role: str, data: Data, rows: slice | np.ndarray) -> np.ndarray:
        """The log densities of some rows. An error names a row by its number in all the data."""
        with renumbered(rows):
            return self.log_prob(role, data[rows])

    def without_z(self) -> "Population":
        return replace(self, factors={k: f for k, f in self.factors.items() if k != "z"})

    def seen_in(self, role: str) -> dict[str, list[str]]:
        """By the name of a column of `role`, the categories that the rows of the fit showed."""
        if not self.seen:
            return {}
        keys = _category_keys(self.schema)[role]
        return {name: self.seen[key] for name, key in keys.items() if key in self.seen}

    def unseen_z(self, data: Data) -> dict[str, np.ndarray]:
        """By column, the rows in a category of Z that this population's own rows never showed."""
        unseen = {}
        seen = self.seen_in("z")
        for k, column in enumerate(data.schema.z.columns if seen else ()):
            if column.levels and column.name in seen:
                known = np.isin(column.levels, seen[column.name])
                unseen[column.name] = ~known[data.codes["z"][:, k].astype(int)]
        return {name: rows for name, rows in unseen.items() if rows.any()}

    def draw_z(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.factors["z"].given(np.empty((n, 0))).draw(rng, 1)[0]

    def draw(self, z_codes: np.ndarray, rng: np.random.Generator) -> Data:
        """Rows with the given Z, and X and V drawn from their factors."""
        if len(z_codes) <= _CHUNK:  # Left whole, the rows are known again by a factor's last law.
            codes = self._draw_chunk(z_codes, slice(None), rng)
        else:
            chunks = row_chunks(len(z_codes), _CHUNK)
            pieces = [self._draw_chunk(z_codes[rows], rows, rng) for rows in chunks]
            codes = {role: np.concatenate([piece[role] for piece in pieces]) for role in pieces[0]}
        return from_codes(self.schema, {"z": z_codes, **codes})

    def _draw_chunk(
        self, z_codes: np.ndarray, rows: slice, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        z = self.schema.z.design(z_codes)
        with renumbered(rows, shown=False):
            codes = {"x": self.factors["x"].given(z).draw(rng, 1)[0]}
            if "v" in self.factors:
                codes["v"] = self.factors["v"].given(z, codes["x"]).draw(rng, 1)[0]
        return codes


def categories_in(data: Data) -> dict[str, list[str]]:
    """The categories that the rows show, for each column that has any."""
    keys, seen = _category_keys(data.schema), {}
    for role in "zxv":
        for k, column in enumerate(data.schema[role].columns):
            if column.levels:
                codes = np.unique(data.codes[role][:, k]).astype(int)
                seen[keys[role][column.name]] = [column.levels[code] for code in codes]
    return seen


def _category_keys(schema: Schema) -> dict[str, dict[str, str]]:
    """By role and name, a column's key in `seen`: its name, marked if another column has that.

    Names can recur across roles, as when X is a bare array and Z has a column named "x".
    """
    keys: dict[str, dict[str, str]] = {role: {} for role in "zxv"}
    taken = set()
    for role in "zxv":
        for name in sorted(column.name for column in schema[role].columns if column.levels):
            key = name
            while key in taken:
                key += "'"
            taken.add(key)
            keys[role][name] = key
    return keys
