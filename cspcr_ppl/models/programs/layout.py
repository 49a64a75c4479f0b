"""A model's sites: which are parameters, which are data and which are latent."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.schema import Block
from cspcr_ppl.models.factor import Support

_MOST_TABULATED = 256


@dataclass(frozen=True)
class Site:
    """A site with a value for each row. `shape` is one step's, with the row axis left out."""

    name: str
    shape: tuple[int, ...]
    row_axis: int
    scan: int | None  # which of the model's scans holds it
    steps: int
    discrete: bool
    ends: tuple[float, float]
    fixed_ends: bool  # whether the kind of distribution sets them, whatever its arguments
    enumerable: bool
    normal: bool
    given: bool  # whether it has `obs=`
    limited: bool  # whether it is censored
    free_shape: tuple[int, ...] | None  # of its unconstrained form, if it could be integrated out
    role: str = ""  # empty for a latent
    columns: tuple[int, ...] | None = None

    def full_shape(self, n: int) -> tuple[int, ...]:
        return (*self.shape[: self.row_axis], n, *self.shape[self.row_axis :])

    @property
    def width(self) -> int:
        return self.steps * math.prod(self.shape)

    @property
    def states(self) -> np.ndarray:
        return np.arange(self.ends[0], self.ends[1] + 1)

    def without_ends(self) -> "Site":
        """This site, with only those ends that no parent could have set."""
        if self.fixed_ends:
            return self
        return replace(self, ends=(np.nan, np.nan), enumerable=False)


@dataclass(frozen=True)
class Parameter:
    shape: tuple[int, ...]
    free_shape: tuple[int, ...] | None  # of its unconstrained form; None if it is discrete


@dataclass(frozen=True)
class Layout:
    """One factor of a function.

    Attributes
    ----------
    sites, others : dict of Site
        The factor's data and the latents that it rests on; and the function's other row sites.
    drawn : str
        The roles that the function has sites for.
    reads_own, limits_read_x : bool
        Whether a law reads the factor's own values from an argument, and a censoring flag X.
    centred : list of str
        The parameters whose priors read other parameters.
    derived : dict
        The deterministic sites that read no latent, and whether each reads the rows.
    """

    block: Block
    sites: dict[str, Site]
    others: dict[str, Site]
    parameters: dict[str, Parameter]
    drawn: str
    reads_own: bool
    limits_read_x: bool
    centred: list[str]
    derived: dict[str, bool]

    @cached_property
    def observed(self) -> list[Site]:
        return [site for site in self.sites.values() if site.columns is not None]

    @cached_property
    def latent(self) -> list[Site]:
        return [site for site in self.sites.values() if site.columns is None]

    @cached_property
    def integrated(self) -> dict[str, slice]:
        """The continuous latents, each with its place among a row's unconstrained coordinates."""
        sizes = {s.name: math.prod(s.free_shape or ()) for s in self.latent if not s.discrete}
        ends = itertools.accumulate(sizes.values())
        return {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}

    @cached_property
    def n_integrated(self) -> int:
        return max((place.stop for place in self.integrated.values()), default=0)

    @cached_property
    def limited(self) -> list[Site]:
        return [site for site in self.observed if site.limited]

    @cached_property
    def order(self) -> np.ndarray:
        """Sorts the observed sites' values, side by side, into the data's column order."""
        return np.argsort([k for site in self.observed for k in site.columns or ()])

    @cached_property
    def support(self) -> Support:
        sites = [site for site in self.observed for _ in range(site.width)]
        low, high = np.array([site.ends for site in sites])[self.order].T
        return Support(np.array([site.discrete for site in sites])[self.order], low, high)

    @cached_property
    def is_normal(self) -> bool:
        """Whether the factor is one column with a plain normal law."""
        site = self.observed[0]
        return len(self.block) == 1 and site.normal and site.scan is None and not self.latent

    @cached_property
    def tabulated_states(self) -> np.ndarray | None:
        """The values of a factor that is one column with few of them."""
        site = self.observed[0]
        few = len(self.block) == 1 and site.enumerable and len(site.states) <= _MOST_TABULATED
        return site.states if few else None

    @cached_property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: parameter.shape for name, parameter in self.parameters.items()}

    @cached_property
    def n_coordinates(self) -> int:
        """The length of the unconstrained parameters as one vector; 0 if any is discrete."""
        shapes = [parameter.free_shape for parameter in self.parameters.values()]
        return 0 if None in shapes else sum(math.prod(shape or ()) for shape in shapes)

    def n_states(self, scan: int | None) -> int:
        sites = [site for site in self.latent if site.scan == scan and site.discrete]
        return math.prod(len(site.states) ** math.prod(site.shape) for site in sites)

    @cached_property
    def cost(self) -> int:
        """Roughly how many numbers one row needs at once."""
        chains = [self.n_states(site.scan) ** 2 for site in self.latent if site.scan is not None]
        return self.n_states(None) * (len(self.block) + max(chains, default=0))

    def joint_states(self, scan: int | None) -> dict[str, np.ndarray]:
        """Every joint value (states, *shape) of the latents outside scans, or in one step."""
        sites = [site for site in self.latent if site.scan == scan and site.discrete]
        axes = [site.states for site in sites for _ in range(math.prod(site.shape))]
        grid = np.array(list(itertools.product(*axes)))
        ends = np.cumsum([0] + [math.prod(site.shape) for site in sites])
        return {
            site.name: grid[:, start:stop].reshape(-1, *site.shape)
            for site, start, stop in zip(sites, ends, ends[1:], strict=False)
        }

    def unflatten(self, flat: Any) -> dict[str, Any]:
        """A vector of unconstrained coordinates, cut up by parameter."""
        pieces, start = {}, 0
        for name, parameter in self.parameters.items():
            size = math.prod(parameter.free_shape or ())
            pieces[name] = flat[start : start + size].reshape(parameter.free_shape)
            start += size
        return pieces
