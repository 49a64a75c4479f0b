"""`help()` is enough to call anything public: its docstring describes every parameter."""

import dataclasses
import inspect
import re

import pytest

from tests.release.surface import exported, members


def public_callables():
    """Each exported function and class, and each public method once, by name."""
    found = {}
    for name, value in exported().items():
        if inspect.isfunction(value):
            found[value] = name
        elif inspect.isclass(value) and not issubclass(value, Exception):
            found[value] = name
            for member in members(value):
                method = getattr(value, member, None)
                method = getattr(method, "__func__", method)
                if inspect.isfunction(method) and not member.startswith("_"):
                    found.setdefault(method, f"{name}.{member}")
    return {name: value for value, name in found.items()}


def described(docstring, headings):
    """The names that have a description in these numpydoc sections."""
    _, *parts = re.split(r"^(\S.*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    text = "\n".join(sections.get(heading, "") for heading in headings)
    entries = re.findall(r"^([\w*\\, ]+?)(?: :.*)?\n +\S", text, re.MULTILINE)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


def undocumented(function):
    docstring = inspect.getdoc(function)
    if not docstring:
        return ["the docstring itself"]
    headings = ["Parameters", "Other Parameters"]
    if dataclasses.is_dataclass(function):
        headings.append("Attributes")
    known = described(docstring, headings) | {"self", "cls"}
    public = [name for name in inspect.signature(function).parameters if not name.startswith("_")]
    return [name for name in public if name not in known]


def test_a_parameter_needs_an_entry_with_a_description():
    def example(a, b, c, d, e, **options):
        """It mentions `d`.

        Parameters
        ----------
        a, b : int
            These are described.
        c : int
        **options
            So are these.

        Returns
        -------
        e : int
            This is no parameter.
        """

    assert undocumented(example) == ["c", "d", "e"]
    assert undocumented(lambda: None) == ["the docstring itself"]


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_documented(name):
    missing = undocumented(CALLABLES[name])
    assert not missing, f"{name} does not document {', '.join(missing)}"
