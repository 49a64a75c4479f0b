"""The public API and command line as plain data, and what a later release has broken of it."""

import inspect
import re

import numpy as np
import typer

import cspcr_ppl as cs
from cspcr_ppl.cli.main import app
from tests.release import programs_0_1 as programs

_SPECIAL_METHODS = ("__call__", "__getitem__", "__len__", "_repr_html_")
# These lack an underscore, but are for the library's own use, and no page lists them.
_INTERNAL = {
    "cs.Data.sampling",
    "cs.Result.analysis",
    "cs.Result.background",
    "cs.Result.diagnostics.label_shares",
}
_OPEN_ENDED = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def exported():
    """Every public name, with its object."""
    packages = {"cs": cs, "cs.models": cs.models, "cs.studies": cs.studies}
    packages["cs.genetics"] = cs.genetics
    return {
        f"{prefix}.{name}": getattr(package, name)
        for prefix, package in packages.items()
        for name in package.__all__
    }


def is_from_library(value):
    return getattr(value, "__module__", "").startswith("cspcr_ppl")


def members(kind, instance=None):
    """The names of a class's public methods and attributes, less those from other libraries."""
    names = set(getattr(instance, "__dict__", ()))
    for base in filter(is_from_library, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
    return sorted(name for name in names if name in _SPECIAL_METHODS or not name.startswith("_"))


def describe(release):
    """For each name, member and command, its parameters, or None if it cannot be called."""
    instances = {type(instance): instance for instance in _instances()}
    surface = {"cs.__version__": None} if hasattr(cs, "__version__") else {}
    for name, value in exported().items():
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        surface[name] = _parameters(value) if callable(value) and not is_exception else None
        if inspect.isclass(value):
            surface |= _describe_class(name, value, instances.get(value))
    for name, value in release.returned().items():
        surface |= _describe_class(name, type(value), value)
    surface = {name: value for name, value in surface.items() if name not in _INTERNAL}
    root = typer.main.get_command(app)
    surface["cspcr"] = _flags(root)
    return surface | {f"cspcr {name}": _flags(command) for name, command in root.commands.items()}


def _instances():
    """Objects that show the attributes which a class sets only when it is built."""
    model = programs.declared_model(0.0, 0.0)
    families = [getattr(cs.models, name) for name in cs.models.__all__]
    return [
        cs.Data(x=[0, 1]),
        model,
        cs.ShiftedCITest(model, model),
        programs.one_call("algorithm2"),
        *(family() for family in families if inspect.isclass(family)),
        cs.studies.paper_scenario(n_nuisance=2),
        programs.study(),
        cs.genetics.Genotypes([[0]], ["ann"]),
        cs.genetics.GenotypeChain(np.full(3, 1 / 3), np.full((1, 3, 3), 1 / 3)),
        cs.genetics.HaplotypeHMM([1.0], [[1.0]], [[0.5]]),
    ]


def _describe_class(name, kind, instance):
    surface = {}
    for member in members(kind, instance):
        value = getattr(kind, member, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        surface[f"{name}.{member}"] = _parameters(value) if is_method else None
    # Programs catch errors, and pass distributions to NumPyro, by these base classes.
    public = {value for value in exported().values() if inspect.isclass(value)}
    for base in kind.__mro__[1:-1]:
        if base in public or base.__module__.startswith(("builtins", "numpyro")):
            surface[f"{name} as a {base.__name__}"] = None
    return surface


def _parameters(function):
    described = {}
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(listed):
        if parameter.name.startswith("_"):
            continue
        by_position = parameter.kind <= parameter.VAR_POSITIONAL
        described[_OPEN_ENDED.get(parameter.kind, parameter.name)] = {
            "kind": parameter.kind.description,
            "position": position if by_position else None,
            "required": parameter.default is parameter.empty and parameter.kind not in _OPEN_ENDED,
        }
    return described


def _flags(command):
    described, context = {}, command.make_context("cspcr", [], resilient_parsing=True)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        kind = "switch" if getattr(parameter, "is_flag", False) else parameter.param_type_name
        # Typer's releases keep the choices in different places, but all show them as "a|b".
        usage, _ = parameter.get_help_record(context) or ("", "")
        choices = re.search(r"\w+(\|\w+)+", usage)
        for flag in (*parameter.opts, *parameter.secondary_opts):
            described[flag] = {
                "kind": f"repeated {kind}" if parameter.multiple or parameter.nargs < 0 else kind,
                "position": arguments.index(parameter) if parameter in arguments else None,
                "required": parameter.required,
                "choices": choices[0].split("|") if choices else [],
            }
    return described


def breaks(released, current):
    """Each way in which a program written for `released` could fail with `current`."""
    found = []
    for name, parameters in released.items():
        if name not in current:
            found.append(f"{name} is gone")
        elif (parameters is None) != (current[name] is None):
            found.append(f"{name} changed between a method and an attribute")
        elif parameters is not None:
            found += [f"{name}: {text}" for text in _parameter_breaks(parameters, current[name])]
    return found


def _parameter_breaks(released, current):
    for name, before in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for key in ("kind", "position"):
            # An option that may now be repeated still works when it is given once.
            if current[name][key] not in (before[key], f"repeated {before[key]}"):
                yield f"{name} changed its {key} from {before[key]} to {current[name][key]}"
        for choice in before.get("choices", ()):
            if choice not in current[name]["choices"]:
                yield f"{name} lost the choice {choice}"
    for name, now in current.items():
        if now["required"] and not released.get(name, {}).get("required"):
            yield f"{name} is newly required"
