"""How far a trend moves when its regressions change."""

from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True)
class Movement:
    """A trend before and after adding terms, and the sd of their difference, all in its se."""

    before: float
    after: float
    noise: float
    suspects: list[str]

    @property
    def size(self) -> float:
        return abs(self.after - self.before)

    def harmless(self, alpha: float) -> float:
        """A move so small that twice as much would still leave the result clearly significant."""
        kept = self.before * self.after > 0
        return float(kept * min(abs(self.before), abs(self.after)) + special.ndtri(alpha / 2))
