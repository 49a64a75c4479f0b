"""`Diagnostics`: everything that says how far a p-value can be believed."""

from dataclasses import dataclass, field

from cspcr_ppl.diagnostics.assumption import Assumption
from cspcr_ppl.diagnostics.direction import Direction
from cspcr_ppl.diagnostics.fit import ModelFit
from cspcr_ppl.diagnostics.posterior import Convergence
from cspcr_ppl.diagnostics.sensitivity import Sensitivity
from cspcr_ppl.diagnostics.verdict import LEVELS, Check
from cspcr_ppl.diagnostics.weights import Balance, Overlap, Weights
from cspcr_ppl.runtime.deferred import Deferred


@dataclass(frozen=True)
class Control:
    """The share of variance that the control variate removed, and the learner's out-of-fold R²."""

    variance_removed: float | None
    learner_r2: float | None


@dataclass(frozen=True)
class Extras:
    balance: list[Balance]
    ess_interval: list[float] | None
    sensitivity: list[Sensitivity]


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The checks behind a verdict. What the verdict does not need is computed on first use."""

    checks: list[Check]
    weights: Weights
    overlap: Overlap | None
    fits: Deferred[list[ModelFit]] = field(metadata={"name": "model_fit"})
    convergence: list[Convergence]
    variance_shares: dict[str, float]
    control: Control
    label_shares: Deferred[list[Direction]] = field(metadata={"name": "direction"})
    assumption: Assumption | None
    extras: Deferred[Extras]

    @property
    def verdict(self) -> str:
        """The worst level of any check: "ok", "caution" or "unreliable"."""
        return max((check.level for check in self.checks), key=LEVELS.index, default="ok")

    @property
    def findings(self) -> list[Check]:
        """The checks that are not ok, worst first."""
        failed = [check for check in self.checks if check.level != "ok"]
        return sorted(failed, key=lambda check: -LEVELS.index(check.level))

    @property
    def ess(self) -> float:
        return self.weights.ess

    @property
    def pareto_k(self) -> float | None:
        """None, for "not applicable", where the weights are constant or have few values."""
        return self.weights.pareto_k

    @property
    def model_fit(self) -> list[ModelFit]:
        return self.fits.get()

    @property
    def direction(self) -> list[Direction]:
        return self.label_shares.get()

    @property
    def balance(self) -> list[Balance]:
        return self.extras.get().balance

    @property
    def ess_interval(self) -> list[float] | None:
        return self.extras.get().ess_interval

    @property
    def sensitivity(self) -> list[Sensitivity]:
        return self.extras.get().sensitivity

    def __repr__(self) -> str:
        names = [check.name for check in self.findings]
        return f"Diagnostics(verdict={self.verdict!r}, ess={self.ess:.0f}, findings={names})"
