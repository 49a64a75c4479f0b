"""What reading needs of the bgen package beyond its public and stable ways."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cspcr_ppl.genetics.files.records import import_reader
from cspcr_ppl.runtime.errors import InputError

_COMPRESSIONS = (None, "zlib", "zstd")  # These are in the order of the format's codes.


@contextmanager
def open_reader(path: Path) -> Iterator[Any]:
    bgen = import_reader("bgen")
    try:
        with logging_left_alone():
            reader = bgen.BgenReader(str(path.absolute()), delay_parsing=True)
        try:
            yield reader
        finally:
            with logging_left_alone():
                reader.close()
    except InputError:
        raise
    except Exception as error:  # The C++ library's errors arrive as many unrelated types.
        raise InputError(
            f"{path} cannot be read as BGEN ({error}). It, or its .bgi index, is damaged or cut "
            "short; copy or download it again."
        ) from error


@contextmanager
def logging_left_alone() -> Iterator[None]:
    """bgen logs to the root logger, which configures itself if it has no handler."""
    handler = logging.NullHandler()
    logging.getLogger().addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)


def seeker(reader: Any) -> Callable[[int], Any]:
    """A function from an offset in the file to the variant there.

    The reader's own indexing first parses every variant of the file, in each worker. A variant
    can be built at any offset from the reader's stream, but no attribute gives that. Pickling a
    variant does, with a warning that could not be silenced for this thread alone.
    """
    held = {type(part).__name__: part for part in gc.get_referents(reader)}
    header, variant_type = reader.header, import_reader("bgen").BgenVar
    form = header.layout, _COMPRESSIONS.index(header.compression), header.nsamples
    return lambda offset: variant_type(held["IStream"], offset, *form, False, held["OpenStatus"])
