"""Match a function's sites to the data's columns, and refuse what gives no factor of its own."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cspcr_ppl.data.schema import Block, Column
from cspcr_ppl.models.guards import UnmatchedError
from cspcr_ppl.models.programs.arguments import Signature
from cspcr_ppl.models.programs.dependence import Dependence, dependence_of
from cspcr_ppl.models.programs.function import TRIAL_ROWS, Behaviour, ModelFunction
from cspcr_ppl.models.programs.integration import STAGES
from cspcr_ppl.models.programs.layout import Layout, Site
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import ModelError

Columns = dict[str, tuple[int, ...]]  # by site


def arrange(function: ModelFunction, behaviour: Behaviour) -> Layout:
    """The layout of one factor. The function's other sites only pass their values on."""
    signature, sites = function.signature, behaviour.sites
    if function.trial is not None:  # The parents had values, so ends may only look fixed.
        sites = {name: site.without_ends() for name, site in sites.items()}
    reads = dependence_of(function, behaviour)
    sites = _with_roles(function, sites, reads, list(behaviour.parameters))
    own = _with_latents(
        [site for site in sites.values() if site.role == signature.role], sites, reads
    )
    others = {name: site for name, site in sites.items() if name not in own}
    drawn = "".join(role for role in "zxv" if any(site.role == role for site in sites.values()))
    latents = {name for name, site in sites.items() if not site.role}
    layout = Layout(
        block=signature.schema[signature.role],
        sites={name: site for name, site in sites.items() if name in own},
        others=others,
        parameters=behaviour.parameters,
        drawn=drawn,
        reads_own=any(signature.role in reads["law"][name].inputs for name in own),
        limits_read_x=any("x" in reads["flags"][name].inputs for name in own),
        centred=[k for k in behaviour.parameters if reads["law"][k].sites - {k}],
        derived={
            k: bool(r.inputs or r.sites & sites.keys())
            for k, r in reads["derived"].items()
            if not r.sites & latents
        },
    )
    _check_order(signature, layout, sites, reads)
    _check_priors(signature.role, behaviour, layout, latents, reads)
    _check_sites(signature.role, layout, reads)
    return layout


def _refusal(name: str, role: str, problem: str) -> ModelError:
    return ModelError(f"Site {name!r} in the model of {role!r} {problem}")


def block_from_sites(role: str, sites: dict[str, Site]) -> Block:
    """The columns that the sites define, where there is no data."""
    if role in sites:
        site = sites[role]
        return Block.unnamed(role, site.width, flat=site.shape == () and site.scan is None)
    if role == "x" and len(sites) > 1:
        return Block.unnamed(role, 1)
    return Block(tuple(Column(name) for name, site in sites.items() if site.width == 1))


def _with_roles(
    function: ModelFunction, sites: dict[str, Site], reads: Dependence, parameters: list[str]
) -> dict[str, Site]:
    """A site is data if `obs=` gives it some, or if it is named for a declared role or column."""
    signature, placed = function.signature, dict(sites)
    given = {
        name: _role_given(site, signature, reads) for name, site in sites.items() if site.given
    }
    for role in "zxv":
        block, observing = signature.schema[role], [k for k in given if given[k] == role]
        named = [k for k, site in placed.items() if not site.given and not site.role]
        candidates = {
            k: sites[k] for k in sites if k in observing + named * (role in signature.roles)
        }
        if not len(block):
            placed |= {k: replace(sites[k], role=role) for k in candidates if k == role}
            continue
        columns = _by_value(function, role, {k: sites[k] for k in observing})
        columns = columns or _by_name(role, candidates, block, in_order=len(signature.roles) == 1)
        if not columns and len(observing) == 1:
            columns = {observing[0]: tuple(range(len(block)))}
        if not columns and (role == signature.role or observing):
            raise _unmatched(role, block, list(sites), parameters)
        for name in set(observing) - set(columns):
            raise _refusal(
                name,
                role,
                f"observes a value that is made from {role!r}, and is not one of its columns. Give "
                "each column one site, and add any other value to the data as a column.",
            )
        for name, picked in columns.items():
            placed[name] = replace(sites[name], role=role, columns=picked)
        if columns and role == "z" and len(block) < len(block.design_names):
            _check_codes(function, next(iter(columns)))
    return placed


def _role_given(site: Site, signature: Signature, reads: Dependence) -> str:
    roles = reads["value"][site.name].inputs & set("zxv")
    if not roles:
        raise _refusal(
            site.name,
            signature.role,
            "has its value fixed by `obs=` or `condition`, so its counterfeits would be the "
            f"observed data. Take an argument `{signature.role}=None` and use "
            f"`obs={signature.role}`.",
        )
    named = [role for role in roles if site.name in (role, *signature.schema[role].names)]
    return named[0] if named else max(roles, key="zxv".index)


def _check_codes(function: ModelFunction, name: str) -> None:
    """As a parent, `z` has indicators. As the value of a site, it has codes."""
    signature = function.signature
    if signature.role != "z" and any(argument.name == "z" for argument in function.arguments):
        raise _refusal(
            name,
            signature.role,
            "draws a Z with three or more categories in a column, so `z` would stand for both its "
            "codes and its indicators. Take each column as an argument of its own name, or give "
            "that column as numbers.",
        )


def _unmatched(role: str, block: Block, sites: list[str], parameters: list[str]) -> ModelError:
    wanted = f"a site named {role!r}"
    if block.named:
        wanted += f", or one for each column of {list(block.names)},"
    return UnmatchedError(
        f"The model of {role!r} must have {wanted} with a value for each row: inside a plate such "
        f"as `numpyro.plate('rows', {'n' if role == 'z' else 'len(z)'})`, or with `obs={role}`. "
        f"Its sites with such values are {sites}, and its others {parameters}."
    )


def _by_value(function: ModelFunction, role: str, sites: dict[str, Site]) -> Columns:
    """Which column each value of `obs=` is, if together they are each column once."""
    signature = function.signature
    width = len(signature.schema[role])
    if len(sites) < 2 or any(site.scan is not None for site in sites.values()):
        return {}
    table = function.trial or signature.stand_ins(TRIAL_ROWS)
    if function.trial is None:
        table[role] = table[role] * 0 + np.arange(2, 2 + table[role].shape[1])
    if table[role].shape[1] != width:
        return {}
    observed, columns = function.observed_values(table), {}
    for name, site in sites.items():
        values = observed[name]
        if values.size != len(table[role]) * site.width:
            return {}
        axis = values.shape.index(len(table[role]))
        values = np.moveaxis(values, axis, 0).reshape(len(table[role]), -1, 1)
        equal = np.isclose(values, table[role][:, None]).all(axis=0)
        if (equal.sum(axis=1) != 1).any():
            return {}
        columns[name] = tuple(equal.argmax(axis=1).tolist())
    return columns if sorted(sum(columns.values(), ())) == list(range(width)) else {}


def _by_name(role: str, sites: dict[str, Site], block: Block, in_order: bool) -> Columns:
    """Names alone never choose between two readings that both work."""
    readings: list[Columns] = []
    if all(name in sites for name in block.names):
        readings.append({name: (k,) for k, name in enumerate(block.names)})
    if role in sites and block.names != (role,):
        readings.append({role: tuple(range(len(block)))})
    if not readings and not block.named and len(block) > 1:  # Bare arrays follow the sites' order.
        data = [name for name, site in sites.items() if site.given] or list(sites) * in_order
        return {name: (k,) for k, name in enumerate(data)} if len(data) == len(block) else {}
    # A reading that needs no integral comes first, as one that needs one has always given way.
    tests: list[Callable[[Site], bool]] = [lambda site: site.enumerable, lambda site: True]
    for can_be_latent in tests:
        exact = [columns for columns in readings if _fits(columns, sites, can_be_latent)]
        if len(exact) > 1:
            raise ModelError(
                f"The model of {role!r} has a site named {role!r} and also sites named for the "
                f"columns {list(block.names)}, so either could be the data. Rename the latent ones."
            )
        if exact:
            return exact[0]
    # A reading that is not exact is still returned, so that the error can say what is wrong.
    return next(iter(readings), {})


def _fits(columns: Columns, sites: dict[str, Site], can_be_latent: Callable[[Site], bool]) -> bool:
    return all(
        site.width == len(columns[name]) if name in columns else can_be_latent(site) > site.given
        for name, site in sites.items()
    )


def _with_latents(data: Iterable[Site], sites: dict[str, Site], reads: Dependence) -> set[str]:
    """The names of the sites `data`, and of the latents that their laws rest on."""
    names, waiting = set(), [site.name for site in data]
    while waiting:
        names.add(name := waiting.pop())
        read = (reads["law"][name].sites | reads["flags"][name].sites) & sites.keys()
        waiting += [other for other in read - names if not sites[other].role]
    return names


def _check_order(
    signature: Signature, layout: Layout, sites: dict[str, Site], reads: Dependence
) -> None:
    """The function must be a law of Z, times one of X given Z, times one of V given both."""
    role = signature.role
    later = set("zxv".partition(role)[2])
    for name in layout.sites:
        law = reads["law"][name]
        if read := later & (law.inputs | {sites[k].role for k in law.sites & sites.keys()}):
            raise _refusal(
                name,
                role,
                f"depends on {min(read)!r}. Write Z first, then X given Z, and then V given both.",
            )
    for site in layout.others.values():
        if site.role and site.role not in later:
            for name in _with_latents([site], sites, reads) & layout.sites.keys():
                raise _refusal(
                    name,
                    role,
                    f"is a latent variable that {site.name!r} depends on too, so {role!r} has no "
                    f"law of its own given its parents. Draw {name!r} after {site.name!r}, from a "
                    "law that depends on it, or give each of the two a latent variable of its own.",
                )
            if site.scan is not None and not site.given:
                raise _refusal(
                    site.name, role, f"is in a scan, so it needs `obs=` from {site.role!r}."
                )


def _check_priors(
    role: str, behaviour: Behaviour, layout: Layout, latents: set[str], reads: Dependence
) -> None:
    """A prior may read the data, but a term of the likelihood must be a site of the rows."""
    for name in behaviour.prior_sites:
        law, value = reads["law"][name], reads["value"][name]
        read = law.sites | value.sites
        is_likelihood = (law.inputs | value.inputs) & set(
            layout.drawn
        ) or read & behaviour.sites.keys()
        if read & latents or (name not in layout.parameters and is_likelihood):
            raise _refusal(
                name,
                role,
                "is a `numpyro.factor` or another term that reads the rows' own values, which "
                "changes the density but not the sampler. Write it into the distribution of a site "
                "with one value for each row. For a limit of detection, use "
                "`LeftCensoredDistribution(law, v <= limit)`.",
            )


def _check_sites(role: str, layout: Layout, reads: Dependence) -> None:
    for site in layout.observed:
        if site.width != len(site.columns or ()):
            steps = "" if site.scan is None else f" in each of {site.steps} scan steps"
            raise UnmatchedError(
                f"Site {site.name!r} has {site.width} values a row (shape {site.shape}{steps}), "
                f"but the data has shape (n, {len(site.columns or ())}) for it."
            )
    for site in layout.sites.values():
        flags = reads["flags"][site.name]
        if site.limited and (not site.role or flags.sites or role not in flags.inputs):
            raise _refusal(
                site.name,
                role,
                "is censored, but its flag is not set by its own value and a known limit, so its "
                f"draws could not follow its density. Take an argument `{role}`, record each "
                f"censored value as its limit, and write the flag as `{role} <= limit` or "
                f"`{role} >= limit`.",
            )
    for site in layout.latent:
        _check_latent(site, role, layout)


def _check_latent(site: Site, role: str, layout: Layout) -> None:
    latent = "is a latent variable of each row (it is not among the data's columns)"
    if site.enumerable:
        limits.check_limit(
            f"The number of joint states of site {site.name!r} and the latents beside it",
            min(layout.n_states(site.scan), 10**18),
            limits.MAX_STATES if site.scan is None else limits.MAX_CHAIN_STATES,
            "Write a chain with `scan`, or use a distribution that sums them out itself.",
        )
    elif site.discrete:
        raise _refusal(
            site.name,
            role,
            f"{latent} with no fixed finite support, so it cannot be summed out. Use the marginal "
            "distribution, or a `Categorical` over the values that matter.",
        )
    elif site.scan is not None:
        raise _refusal(
            site.name,
            role,
            f"{latent}, and a continuous one inside `scan` cannot be integrated out. Use the "
            "marginal distribution, such as `MultivariateNormal`, or a finite set of states.",
        )
    elif layout.n_integrated not in STAGES:
        raise _refusal(
            site.name,
            role,
            f"{latent}. Each row has {layout.n_integrated} continuous ones, and at most "
            f"{max(STAGES)} can be integrated out. Use the marginal distribution of the others, "
            "such as `Normal(mean, jnp.hypot(sd, error))` or `NegativeBinomial2`.",
        )
