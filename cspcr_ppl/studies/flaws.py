"""Draw a population's rows, with the flaws by which the truth departs from its models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.models.factor import TITLES
from cspcr_ppl.models.population import Population
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import stream
from cspcr_ppl.stats.laws import FiniteLaw, Law, NormalLaw

KINDS = ("nonlinearity", "confounder", "scale", "spread", "tails", "overlap")
_SHIFTS = ("nonlinearity", "confounder", "overlap")  # those that a discrete column can have
_OVERLAP_SDS = 3.0
_REFERENCE_ROWS = 4096


@dataclass(frozen=True)
class Flaw:
    kind: str
    factor: str
    strength: float

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"kind must be one of {KINDS}, got {self.kind!r}.")
        if self.factor not in tuple(TITLES):
            raise InputError(f"factor must be one of {tuple(TITLES)}, got {self.factor!r}.")
        least = -1 if self.kind == "scale" else 0
        real = isinstance(self.strength, int | float | np.number)
        if not (real and least < self.strength < math.inf):
            raise InputError(f"strength must be a number above {least}, got {self.strength!r}.")


@dataclass(frozen=True)
class _Standard:
    """A column's mean and sd, which make a flaw's strength free of units."""

    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Standard":
        sd = values.std(axis=0)
        return cls(values.mean(axis=0), np.where(sd > 0, sd, 1))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.sd


class TruePopulation:
    """One population as it really is."""

    def __init__(self, population: Population, flaws: Sequence[Flaw], is_target: bool) -> None:
        self.population, self.is_target = population, is_target
        self.flaws = [flaw for flaw in flaws if is_target or flaw.kind != "overlap"]
        for flaw in flaws:
            if flaw.factor not in population.factors:
                raise InputError(f"The scenario has no {TITLES[flaw.factor]} to misspecify.")
        if self.flaws:
            rng = stream(0)
            self.reference = population.draw(population.draw_z(_REFERENCE_ROWS, rng), rng)
            self.z, self.x = _Standard.of(self.reference.codes["z"]), _Standard.of(self.reference.x)
            self.index = _Standard.of(self.reference.z.sum(axis=1))

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Data, np.ndarray]:
        """The rows, and what hidden confounders add to their Y, in units of Y's sd."""
        population, on_y = self.population, np.zeros(n)
        z = population.draw_z(n, rng)
        if not self.flaws:
            return population.draw(z, rng), on_y
        flaws = [(flaw, rng.standard_normal(n)) for flaw in self.flaws]
        for flaw, hidden in flaws:
            if flaw.kind == "confounder":
                on_y += flaw.strength * hidden
            if flaw.factor == "z":
                z = self._flawed_z(z, flaw, hidden, rng)
        codes, design = {"z": z}, population.schema.z.design(z)
        index = self.index(design.sum(axis=1))
        for role in (role for role in "xv" if role in population.factors):
            x = codes["x"] if role == "v" else None
            law = population.factors[role].given(design, x)
            # The target's V must not come to depend on X, or the null would no longer hold.
            by_x = x is not None and not self.is_target
            driver = self.x(x[:, 0]) if x is not None and by_x else index
            bend = math.sqrt(2) * np.sin(2 * driver) if by_x else _square(driver)
            own = [(flaw, hidden) for flaw, hidden in flaws if flaw.factor == role]
            codes[role] = _flawed_column(law, own, driver, bend, rng)
        return from_codes(population.schema, codes), on_y

    def _flawed_z(
        self, z: np.ndarray, flaw: Flaw, hidden: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        columns = np.flatnonzero(~self.population.factors["z"].support.discrete)
        # The first continuous column drives the second, or is the one that moves.
        needed = 2 if flaw.kind in ("nonlinearity", "spread") else 1
        if len(columns) < needed:
            raise InputError(
                f"{flaw.kind!r} needs {needed} continuous columns, and Z has {len(columns)}."
            )
        driver = self.z(z)[:, columns[:1]]
        moved = columns if flaw.kind in ("scale", "tails") else columns[needed - 1 : needed]
        noise = _distort(flaw, self.z(z)[:, moved], hidden[:, None], driver, _square(driver), rng)
        z = z.copy()
        z[:, moved] = self.z.mean[moved] + self.z.sd[moved] * noise
        return z


def _square(standard: np.ndarray) -> np.ndarray:
    return (standard**2 - 1) / math.sqrt(2)


def _flawed_column(
    law: Law,
    flaws: list[tuple[Flaw, np.ndarray]],
    driver: np.ndarray,
    bend: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    if not flaws:
        return law.draw(rng, 1)[0]
    if isinstance(law, NormalLaw):
        noise = rng.standard_normal(len(driver))
        for flaw, hidden in flaws:
            noise = _distort(flaw, noise, hidden, driver, bend, rng)
        return (law.loc + law.scale * noise)[:, None]
    table = law.finite()
    for flaw, hidden in flaws:
        if table is None or flaw.kind not in _SHIFTS:
            raise InputError(
                f"The flaw {flaw.kind!r} needs {TITLES[flaw.factor]} to be one normal column"
                f"{', or one with few values' if flaw.kind in _SHIFTS else ''}. Write the flawed "
                "truth as your own models, and pass the analyst's as `assumed`."
            )
        shift = {"nonlinearity": bend, "confounder": hidden}.get(flaw.kind, _OVERLAP_SDS)
        steps = np.linspace(-1, 1, len(table.values))
        logits = table.log_probs + flaw.strength * np.reshape(shift, (-1, 1)) * steps
        table = FiniteLaw(table.values, logits - logits.max(axis=-1, keepdims=True))
    assert table is not None
    return table.draw(rng, 1)[0]


def _distort(
    flaw: Flaw,
    noise: np.ndarray,
    hidden: np.ndarray,
    driver: np.ndarray,
    bend: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Standard residuals under one flaw. Confounder, spread and tails keep their variance at 1."""
    strength = flaw.strength
    if flaw.kind == "nonlinearity":
        return noise + strength * bend
    if flaw.kind == "confounder":
        return (noise + strength * hidden) / math.hypot(1, strength)
    if flaw.kind == "scale":
        return noise * (1 + strength)
    if flaw.kind == "spread":
        return noise * np.exp(strength * driver / 2 - strength**2 / 4)
    if flaw.kind == "tails":
        freedom = 2 + 1 / strength
        return noise * np.sqrt((freedom - 2) / rng.chisquare(freedom, hidden.shape))
    return noise + strength * _OVERLAP_SDS
