"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

import pyarrow as pa

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.grid import check_size

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)]
_OTHER_FORMATS = re.compile(
    r'\s*(%PDF|\*\*COMPRESSED\*\*|<(\?xml|!doctype|html|table)|\[\s*\{|\{\s*")',
    re.IGNORECASE,
)
_SAMPLE_BYTES = 1 << 16


def load_bytes(path: Path, notes: list[str]) -> bytes:
    """The file's content, unpacked if it is compressed."""
    try:
        check_size(size=(size := path.stat().st_size))
        with path.open("rb") as stream:
            content = stream.read(size)  # One piece is much faster than a growing buffer.
            content += _read_within_limit(stream, len(content))  # A pipe has no size.
    except FileNotFoundError:
        raise InputError("there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the name of a readable file.") from None
    try:
        return _unpack(content, notes)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(
            f"it is damaged, cut short or locked ({e}). Save or download it again."
        ) from None


def _read_within_limit(stream: IO[bytes] | io.BufferedIOBase, before: int = 0) -> bytes:
    """Read in blocks, so that content past the limit is refused before it fills the memory."""
    content = io.BytesIO()
    while block := stream.read(1 << 24):
        check_size(size=before + content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _unpack(content: bytes, notes: list[str]) -> bytes:
    stream = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return _read_within_limit(gzip.GzipFile(fileobj=stream))
    if re.match(rb"BZh\d1AY&SY", content):
        return _read_within_limit(bz2.BZ2File(stream))
    if content.startswith(b"\xfd7zXZ"):
        return _read_within_limit(lzma.LZMAFile(stream))
    if not content.startswith(b"PK\x03\x04"):
        return content
    archive = zipfile.ZipFile(stream)
    check_size(size=sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:  # It is a workbook.
        return content
    if len(names) != 1:
        raise InputError(f"it is an archive of {len(names)} files. Unpack it and give one table.")
    notes.append(f"Read {names[0]!r} from the archive.")
    return _read_within_limit(archive.open(names[0]))


def is_plain_utf8(content: bytes) -> bool:
    """Whether `decode` would find UTF-8, with lines that end in a line feed. It copies nothing."""
    start = content[:2000]
    if b"\0" in start or start.count(b"\r") > start.count(b"\n") + 1:
        return False
    ends = pa.array([0, len(content)], pa.int64()).buffers()[1]
    try:
        whole = pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(content)])
        whole.validate(full=True)
    except pa.ArrowInvalid:
        return False
    _check_is_table(start.decode("latin-1"))
    return True


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with every line end as a line feed."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content, notes)
    _check_is_table(_decode_as(content[:2000], encoding or "latin-1", errors="ignore"))
    if encoding:
        text = _decode_as(content, encoding)
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError as error:
            text = _decode_legacy(content, error.start, notes)
    return with_line_feeds(text)


def with_line_feeds(text: str) -> str:
    """The text without a byte-order mark, and with one kind of line end."""
    text = text.removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _check_is_table(start: str) -> None:
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19]", start))
    if _OTHER_FORMATS.match(start) or controls > 2 or start.count("\0") > len(start) / 2:
        raise InputError(
            "it is not delimited text, an Excel workbook, or a Parquet, Stata, SPSS, SAS or R "
            "data file. Export it as CSV."
        )


def _decode_as(content: bytes, encoding: str, errors: str = "strict") -> str:
    try:
        return content.decode(encoding, errors)
    except LookupError:
        raise InputError(
            f"{encoding!r} is not a known encoding. Give --encoding a name such as cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
        raise InputError(
            f"line {line} is not valid {encoding}. "
            "Name the right encoding with --encoding, or save the file again as UTF-8."
        ) from None


def _unmarked_utf16(content: bytes, notes: list[str]) -> str | None:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 5, 10 * min(even, odd)):
        return None
    encoding = "utf-16-be" if even > odd else "utf-16-le"
    notes.append(f"Guessed the encoding {encoding}; --encoding sets it.")
    return encoding


def _decode_legacy(content: bytes, first_bad: int, notes: list[str]) -> str:
    """Decode what is not valid UTF-8: either UTF-8 with a few stray bytes, or a code page."""
    start = max(content.rfind(b"\n", 0, first_bad) + 1, first_bad - _SAMPLE_BYTES // 2)
    line = content.count(b"\n", 0, first_bad) + 1
    escaped = content.decode("utf-8", "surrogateescape")
    n_valid = len(escaped.encode("utf-8", "ignore")) - len(escaped.encode("ascii", "ignore"))
    n_stray = len(content) - len(escaped.encode("utf-8", "ignore"))
    if n_valid >= 2 * n_stray:
        notes.append(
            f"The file is UTF-8 but for {n_stray} byte(s), the first on line {line}, "
            "which were read as cp1252."
        )
        # Each stray byte b was decoded as the character 0xDC00 + b.
        repairs = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or b for b in range(128, 256)}
        return escaped.translate(repairs)
    sample = content[start : start + _SAMPLE_BYTES]
    encoding = _guess_code_page(sample[: sample.rfind(b"\n") + 1] or sample)
    if encoding is None:
        raise InputError(
            f"line {line} is not UTF-8, and the encoding is unclear. "
            "Name it with --encoding, or save the file again as UTF-8."
        )
    notes.append(f"Guessed the encoding {encoding}; if letters look wrong, set --encoding.")
    return _decode_as(content, encoding)


def _guess_code_page(sample: bytes) -> str | None:
    # Detectors do badly on a few accents among ASCII letters, which is nearly always cp1252.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"(?<![^\s,;])[^\s,;\x80-\xff]*[\x80-\xff][^\s,;]*", sample))
    best = from_bytes(words, cp_isolation=[*_CODE_PAGES, "gb18030", "euc_jp", "mac_roman"]).best()
    return best.encoding if best else None
