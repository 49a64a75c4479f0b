"""Parsing VCF and BCF records with htslib, through cyvcf2."""

import ctypes
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import IO, Any, TypeVar

import numpy as np

from cspcr_ppl.genetics.files.records import import_reader
from cspcr_ppl.runtime.errors import InputError

Parsed = TypeVar("Parsed")

_REDIRECTING = threading.Lock()  # Threads share one standard error.
_LOG_ERRORS = 1  # This is htslib's HTS_LOG_ERROR.


def parse(parts: list[bytes], use: Callable[[Any], Parsed], problem: str, **options: Any) -> Parsed:
    """Call `use` on a cyvcf2 reader of `parts`, which are a header and some records."""
    cyvcf2 = import_reader("cyvcf2")
    with _buffer() as file:
        file.writelines(parts)
        file.flush()
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        # htslib closes the descriptor that it is given.
        with _reporting(problem), closing(cyvcf2.VCF(os.dup(file.fileno()), **options)) as reader:
            return use(reader)


def _buffer() -> IO[bytes]:
    """A file with a descriptor, in memory where the system can do that."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("records"), "r+b")
    return tempfile.TemporaryFile()


@cache
def _verbosity() -> ctypes.c_int:
    """htslib's level of logging, which a user may have lowered. cyvcf2 cannot read it."""
    try:
        return ctypes.c_int.in_dll(
            ctypes.CDLL(import_reader("cyvcf2.cyvcf2").__file__), "hts_verbose"
        )
    except (OSError, ValueError):
        return ctypes.c_int()  # This build hides it, so the level stays as it is.


@contextmanager
def _reporting(problem: str) -> Iterator[None]:
    """Turn htslib's errors into an InputError, and drop its remarks on valid files.

    It writes both to the process's standard error, and after some errors it just stops reading.
    """
    failure = None
    if sys.stderr is not None:
        sys.stderr.flush()
    verbosity = _verbosity()
    # htslib's missing value is a signalling NaN, on which NumPy would warn.
    with _REDIRECTING, _buffer() as log, np.errstate(invalid="ignore"):
        original, level = os.dup(2), verbosity.value
        verbosity.value = _LOG_ERRORS
        os.dup2(log.fileno(), 2)
        try:
            yield
        except Exception as error:  # cyvcf2 raises a plain Exception.
            failure = error
        finally:
            verbosity.value = level
            os.dup2(original, 2)
            os.close(original)
        log.seek(0)
        lines = log.read().decode(errors="replace").splitlines(keepends=True)
        # What other threads wrote meanwhile is passed on.
        os.write(2, "".join(line for line in lines if line[:4] not in ("[W::", "[E::")).encode())
    errors = [line.partition("] ")[2].strip() for line in lines if line.startswith("[E::")]
    if errors or failure:
        raise InputError(f"{problem}: {errors[0] if errors else failure}") from failure
