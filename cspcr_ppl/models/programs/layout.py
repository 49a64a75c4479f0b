"""A model's sites: which are parameters, which are data and which are summed out."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.schema import Block, Column
from cspcr_ppl.models.factor import Support
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import ModelError

_MOST_TABULATED = 256


@dataclass(frozen=True)
class Site:
    """A site in the row plate. `shape` is one step's, with the row axis left out."""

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
    columns: tuple[int, ...] | None = None  # None for a latent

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
    block: Block
    sites: dict[str, Site]
    parameters: dict[str, Parameter]

    @cached_property
    def observed(self) -> list[Site]:
        return [site for site in self.sites.values() if site.columns is not None]

    @cached_property
    def latent(self) -> list[Site]:
        return [site for site in self.sites.values() if site.columns is None]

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
        sites = [site for site in self.latent if site.scan == scan]
        return math.prod(len(site.states) ** math.prod(site.shape) for site in sites)

    @cached_property
    def cost(self) -> int:
        """Roughly how many numbers one row needs at once."""
        chains = [self.n_states(site.scan) ** 2 for site in self.latent if site.scan is not None]
        return self.n_states(None) * (len(self.block) + max(chains, default=0))

    def joint_states(self, scan: int | None) -> dict[str, np.ndarray]:
        """Every joint value (states, *shape) of the latents outside scans, or in one step."""
        sites = [site for site in self.latent if site.scan == scan]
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


def arrange(
    role: str, sites: dict[str, Site], parameters: dict[str, Parameter], block: Block | None
) -> Layout:
    """Match sites to the data's columns; without `block`, the sites define the columns."""
    block = _block_from_sites(role, sites) if block is None and sites else block
    columns = _match(role, sites, block) if block else {}
    if block is None or not columns:
        wanted = f"a site named {role!r}"
        if block and block.named:
            wanted += f", or one for each column of {list(block.names)},"
        raise ModelError(
            f"The model of {role!r} must have {wanted} inside a plate over the rows, such as "
            f"`numpyro.plate('rows', {'n' if role == 'z' else 'len(z)'})`. Its sites in that "
            f"plate are {list(sites)}, and outside it {list(parameters)}."
        )
    placed = {name: replace(site, columns=columns.get(name)) for name, site in sites.items()}
    layout = Layout(block, placed, parameters)
    for site in layout.observed:
        if site.width != len(site.columns or ()):
            steps = "" if site.scan is None else f" in each of {site.steps} scan steps"
            raise ModelError(
                f"Site {site.name!r} has {site.width} values a row (shape {site.shape}{steps}), "
                f"but the data has shape (n, {len(site.columns or ())}) for it."
            )
    _check_latents(layout)
    return layout


def _block_from_sites(role: str, sites: dict[str, Site]) -> Block:
    if role in sites:
        site = sites[role]
        return Block.unnamed(role, site.width, flat=site.shape == () and site.scan is None)
    if role == "x":
        name = next(reversed(sites))
        return Block((Column(name),)) if len(sites) == 1 else Block.unnamed(role, 1)
    return Block(tuple(Column(name) for name, site in sites.items() if site.width == 1))


def _match(role: str, sites: dict[str, Site], block: Block) -> dict[str, tuple[int, ...]]:
    """The data's columns by site. Names alone never choose between two readings that both work."""
    readings: list[dict[str, tuple[int, ...]]] = []
    if all(name in sites for name in block.names):
        readings.append({name: (k,) for k, name in enumerate(block.names)})
    if role in sites and block.names != (role,):
        readings.append({role: tuple(range(len(block)))})
    if not readings and not block.named and len(sites) == len(block) > 1:
        return {name: (k,) for k, name in enumerate(sites)}  # Bare arrays follow the sites' order.
    exact = [columns for columns in readings if _is_exact(columns, sites)]
    if len(exact) > 1:
        raise ModelError(
            f"The model of {role!r} has a site named {role!r} and also sites named for the columns "
            f"{list(block.names)}, so either could be the data. Rename the latent ones."
        )
    # A reading that is not exact is still returned, so that the error can say what is wrong.
    return next(iter(exact or readings), {})


def _is_exact(columns: dict[str, tuple[int, ...]], sites: dict[str, Site]) -> bool:
    """Whether each site has as many values as its columns, or has none and can be summed out."""
    return all(
        site.width == len(columns[name]) if name in columns else site.enumerable
        for name, site in sites.items()
    )


def _check_latents(layout: Layout) -> None:
    for site in layout.latent:
        if not site.enumerable:
            kind = "has no fixed finite support" if site.discrete else "is continuous"
            raise ModelError(
                f"Site {site.name!r} is a per-row latent (it is not among the data's columns) and "
                f"{kind}, so it cannot be summed out and the density would not be exact. Use its "
                "marginal distribution, make it a finite discrete site, or add it to the data."
            )
        limits.check_limit(
            f"The number of joint states of site {site.name!r} and the latents beside it",
            min(layout.n_states(site.scan), 10**18),
            limits.MAX_STATES if site.scan is None else limits.MAX_CHAIN_STATES,
            "Write a chain with `scan`, or use a distribution that sums them out itself.",
        )
