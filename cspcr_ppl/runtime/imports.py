"""Importing libraries that may be absent, or that write to a home folder that is read-only."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import write_text

_ENVIRONMENT = threading.RLock()  # Threads share one environment.


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """A module that one of the package's extras installs, or an error that names the extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}. Install it with: pip install 'cspcr-ppl[{extra}]'"
        ) from error


@contextmanager
def _restoring(variable: str) -> Iterator[None]:
    with _ENVIRONMENT:
        before = os.environ.get(variable)
        try:
            yield
        finally:
            if before is None:
                os.environ.pop(variable, None)
            else:
                os.environ[variable] = before


@cache
def prepare_matplotlib() -> None:
    """Let Matplotlib settle on its folders. Call this before importing a module that plots.

    Where it cannot write, it uses a temporary folder and names that in the environment. The
    user's later processes would inherit a folder that is deleted when this one ends.
    """
    with _restoring("MPLCONFIGDIR"):
        import matplotlib

        matplotlib.get_configdir()
        matplotlib.get_cachedir()


@cache
def import_arviz() -> ModuleType:
    """ArviZ, without the daily notice of version 0.23 or the need to record that it was shown."""
    prepare_matplotlib()
    with _ENVIRONMENT:
        try:
            return _import_arviz_quietly()
        except OSError:
            # The cache is read-only, or another process was writing the same record.
            with _restoring("XDG_CACHE_HOME"), tempfile.TemporaryDirectory() as folder:
                os.environ["XDG_CACHE_HOME"] = folder
                return _import_arviz_quietly()


def _import_arviz_quietly() -> ModuleType:
    """Write the record that ArviZ 0.23 would, since a warning filter would act on every thread."""
    if "arviz" not in sys.modules and version("arviz").startswith("0."):
        folders = import_module("platformdirs")  # That version of ArviZ requires it.
        folder = Path(folders.user_cache_dir("arviz", "arviz"))
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / "daily_warning", date.today().isoformat())
    return import_module("arviz")
