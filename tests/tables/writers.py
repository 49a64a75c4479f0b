"""Saving a frame in each format, with categories as that format's users hold them."""

import ctypes
import gzip
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

NA_INTEGER = -(2**31)


def coded(frame):
    """The frame with each Categorical as codes from 1, and the codes' labels."""
    frame, labels = frame.copy(), {}
    for name, values in frame.select_dtypes("category").items():
        labels[name] = dict(enumerate(values.cat.categories, 1))
        frame[name] = (values.cat.codes + 1.0).where(values.notna())
    return frame, labels


def as_words(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))


def write_sav(frame, path, **options):
    frame, labels = coded(frame)
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **options)


def _for_rdata(frame):
    """rdata cannot write the text type of pandas 3."""
    frame = frame.set_axis(frame.columns.astype(object), axis="columns")
    for name, values in frame.items():
        if values.dtype == "category":
            frame[name] = values.cat.rename_categories(values.cat.categories.astype(object))
        elif values.dtype.kind == "O":
            frame[name] = values.astype(object)
    return frame


def _sas_writer(path):
    """Only the C library inside pyreadstat can write SAS's own files."""
    library = ctypes.CDLL(pyreadstat._readstat_writer.__file__)
    if not hasattr(library, "readstat_begin_writing_sas7bdat"):
        pytest.skip("This build of pyreadstat hides ReadStat's SAS writer.")
    pieces = []

    @ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)
    def collect(start, size, _):
        pieces.append(ctypes.string_at(start, size))
        return size

    def call(name, *arguments):
        function = getattr(library, f"readstat_{name}")
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def finish(collect=collect):  # The default keeps the callback alive.
        call("end_writing", writer)
        path.write_bytes(b"".join(pieces))

    writer = call("writer_init")
    call("set_data_writer", writer, collect)
    return writer, call, finish


def write_sas(frame, path):
    """A table, and a catalog of its labels beside it."""
    frame, labels = coded(frame)
    string, double = 0, 5
    writer, call, finish = _sas_writer(path)
    variables = []
    for name, values in frame.items():
        kind, width = (double, 8) if values.dtype.kind in "if" else (string, 24)
        variables.append(call("add_variable", writer, name.encode(), kind, ctypes.c_size_t(width)))
        if name in labels:
            call("variable_set_format", variables[-1], f"{name}f".upper().encode())
    call("begin_writing_sas7bdat", writer, None, ctypes.c_long(len(frame)))
    for row in frame.itertuples(index=False):
        call("begin_row", writer)
        for variable, value in zip(variables, row, strict=True):
            if pd.isna(value):
                call("insert_missing_value", writer, variable)
            elif isinstance(value, str):
                call("insert_string_value", writer, variable, value.encode())
            else:
                call("insert_double_value", writer, variable, ctypes.c_double(value))
        call("end_row", writer)
    finish()
    writer, call, finish = _sas_writer(path.with_name("formats.sas7bcat"))
    for name, texts in labels.items():
        label_set = call("add_label_set", writer, double, f"{name}f".upper().encode())
        for code, text in texts.items():
            call("label_double_value", label_set, ctypes.c_double(code), text.encode())
    call("begin_writing_sas7bcat", writer, None)
    finish()


def r_vector(values, **attributes):
    """An R vector in R's own format. A list holds vectors that are already written."""
    if isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(map(_r_string, values))
    else:
        kind = 13 if isinstance(values[0], int) else 14
        body = np.array(values, ">i4" if kind == 13 else ">f8").tobytes()
    flags = kind | bool(attributes) << 9
    return (
        struct.pack(">ii", flags, len(values)) + body + (r_pairs(attributes) if attributes else b"")
    )


def _r_string(text):
    if text is None:
        return struct.pack(">ii", 9, -1)
    return struct.pack(">ii", 0x8009, len(text.encode())) + text.encode()


def r_pairs(items):
    pairs = (struct.pack(">ii", 0x402, 1) + _r_string(key) + item for key, item in items.items())
    return b"".join(pairs) + struct.pack(">i", 254)


def r_class(*names):
    return {"class": r_vector(names)}


def r_tibble(rows, **columns):
    return r_vector(
        list(columns.values()),
        names=r_vector(list(columns)),
        **{"row.names": r_vector([NA_INTEGER, -rows])},
        **r_class("tbl_df", "tbl", "data.frame"),
    )


def rds(item):
    return gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + item)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": write_sav,
    "zsav": lambda frame, path: write_sav(frame, path, compress=True),
    "sas7bdat": write_sas,
    "xpt": lambda frame, path: pyreadstat.write_xport(as_words(frame), path),
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(
        as_words(frame), path, file_format_version=5
    ),
    "rds": lambda frame, path: rdata.write_rds(path, _for_rdata(frame)),
    "RData": lambda frame, path: rdata.write_rda(
        path, {"trial": _for_rdata(frame), "n": np.arange(3.0)}
    ),
}
