"""Blocked gzip: reading from any place in a file, finding places in its index, and writing.

cyvcf2 can neither tell nor seek a place, and many VCF files come without an index.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from cspcr_ppl.genetics.files.records import stamp_of
from cspcr_ppl.runtime.errors import InputError

# This is where a gzip member starts in the file, and an offset in the member's content.
Place = tuple[int, int]

_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_HEADER = _END[:16]  # Every block starts so, and its size follows.
_BLOCK = 0xFF00  # This much content fits in a block even if it does not compress.
_GZIP = 31  # zlib's code for a stream with a gzip header.
_READ, _CHUNK = 1 << 14, 1 << 18
_RESTART = 1 << 24  # Within one long member, the state of zlib is kept at steps of this size.
_COPY_SECONDS = 2  # An index that was copied with its file may be this much older.


def write_blocks(file: IO[bytes], content: bytes) -> None:
    """Append compressed blocks. `write_end` must follow the last."""
    for start in range(0, len(content), _BLOCK):
        part = content[start : start + _BLOCK]
        body = zlib.compress(part, wbits=-15) + struct.pack("<II", zlib.crc32(part), len(part))
        file.write(_HEADER + struct.pack("<H", len(_HEADER) + 1 + len(body)) + body)


def write_end(file: IO[bytes]) -> None:
    file.write(_END)


@lru_cache(maxsize=4)
def _restarts(path: Path, stamp: tuple[int, int]) -> dict[Place, tuple[int, int, Any]]:
    """Plain gzip has no blocks, so each process remembers states from which to go on."""
    return {}


class Content:
    """The content of a plain, gzip or blocked gzip file, with `tell` and `seek`."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("rb")
        self._restarts = _restarts(path.absolute(), stamp_of(path))
        start = self._file.read(16)
        self._compressed = start[:2] == _END[:2]
        self.is_blocked = start[:4] == _END[:4] and start[12:14] == b"BC"
        self._file.seek(max(0, path.stat().st_size - len(_END)))
        # A file that was cut between two blocks shows no other sign of it.
        if self.is_blocked and self._file.read() != _END:
            self.close()
            raise InputError(f"{path} is cut short; copy or download it again.")
        self._resume(0, 0, 0, zlib.decompressobj(_GZIP))

    def close(self) -> None:
        self._file.close()

    def _resume(self, member: int, start: int, position: int, inflater: Any) -> None:
        """Go on from `position` in the file, whose content lies at `start` in its `member`."""
        self._member, self._start, self._position = member, start, position
        self._inflater, self._buffer, self._used = inflater, b"", 0

    def tell(self) -> Place:
        return self._member, self._start + self._used

    def seek(self, member: int, offset: int) -> None:
        lies_ahead = member == self._member and offset >= self._start
        if not self._compressed:
            self._resume(0, offset, offset, None)
        elif not lies_ahead or offset > self._start + _RESTART:
            steps = ((member, step) for step in range(offset // _RESTART, 0, -1))
            states = (self._restarts[key] for key in steps if key in self._restarts)
            start, position, inflater = next(
                (state for state in states if state[0] <= offset),
                (0, member, zlib.decompressobj(_GZIP)),
            )
            self._resume(member, start, position, inflater.copy())
        while offset > self._start + len(self._buffer):
            if not self._fill() or self._member != member:
                raise InputError(f"{self._path} does not fit its index; index it again.")
        self._used = offset - self._start

    def read(self, size: int) -> bytes:
        parts = []
        while size and (self._used < len(self._buffer) or self._fill()):
            parts.append(self._buffer[self._used : self._used + size])
            self._used, size = self._used + len(parts[-1]), size - len(parts[-1])
        return b"".join(parts)

    def readline(self) -> bytes:
        parts, end = [], 0
        while not end and (self._used < len(self._buffer) or self._fill()):
            end = self._buffer.find(b"\n", self._used) + 1
            parts.append(self._buffer[self._used : end or None])
            self._used += len(parts[-1])
        return b"".join(parts)

    def _fill(self) -> bool:
        """Replace the buffer with the next content, and say whether there is any."""
        self._start, self._buffer, self._used = self._start + len(self._buffer), b"", 0
        while not self._buffer:
            self._file.seek(self._position)
            raw = self._file.read(_READ)
            if not self._compressed:
                self._buffer, self._position = raw, self._position + len(raw)
                return bool(raw)
            if self._inflater.eof:
                if not raw.strip(b"\0"):
                    return False
                self._resume(self._position, 0, self._position, zlib.decompressobj(_GZIP))
            self._inflate(raw)
        return True

    def _inflate(self, raw: bytes) -> None:
        inflater, key = self._inflater, (self._member, self._start // _RESTART)
        if key[1] and key not in self._restarts:
            self._restarts[key] = self._start, self._position, inflater.copy()
        try:
            self._buffer = inflater.decompress(raw, _CHUNK)
        except zlib.error as error:
            raise InputError(
                f"{self._path} is damaged ({error}). Copy or download it again, with its index."
            ) from error
        if not (raw or self._buffer or inflater.eof):
            raise InputError(f"{self._path} is cut short; copy or download it again.")
        left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        self._position += len(raw) - len(left)


def indexed_starts(path: Path, position: int) -> list[Place] | None:
    """For each chromosome in the file's index, a record from which to read on to `position`.

    It is None without a sound index. One from before the file's last change would lose records.
    """
    indexes = [index for end in (".tbi", ".csi") if (index := Path(f"{path}{end}")).is_file()]
    if (
        not indexes
        or min(i.stat().st_mtime for i in indexes) < path.stat().st_mtime - _COPY_SECONDS
    ):
        return None
    starts = []
    try:
        for bins in _bins(gzip.decompress(indexes[0].read_bytes())):
            if bins:
                before = [first for end, first in bins if end < position]
                starts.append(max(before) if before else min(first for _, first in bins))
    except (OSError, EOFError, ValueError, struct.error, zlib.error):
        return None
    return [(start >> 16, start & 0xFFFF) for start in sorted(starts)]


def _bins(index: bytes) -> Iterator[list[tuple[int, int]]]:
    """For each chromosome, each bin's last position and the virtual offset of its first record."""
    is_tabix = index[:4] == b"TBI\1"
    if is_tabix:
        shift, depth = 14, 5
        count, names_size = struct.unpack_from("<i24xi", index, 4)
        at = 36 + names_size
    elif index[:4] == b"CSI\1":
        shift, depth, extra_size = struct.unpack_from("<iii", index, 4)
        (count,), at = struct.unpack_from("<i", index, 16 + extra_size), 20 + extra_size
    else:
        raise ValueError("not an index")
    bin_header = struct.Struct("<Ii" if is_tabix else "<I8xi")
    for _ in range(count):
        (n_bins,), at, bins = struct.unpack_from("<i", index, at), at + 4, []
        for _ in range(n_bins):
            number, n_chunks = bin_header.unpack_from(index, at)
            chunks = struct.unpack_from(f"<{2 * n_chunks}Q", index, at + bin_header.size)
            at += bin_header.size + 16 * n_chunks
            # Level k has 8**k bins. A bin beyond the last level holds only counts.
            level = ((7 * number + 1).bit_length() - 1) // 3
            if level <= depth and chunks:
                end = (number - (8**level - 1) // 7 + 1) << (shift + 3 * (depth - level))
                bins.append((end, min(chunks[::2])))
        if is_tabix:
            at += 4 + 8 * struct.unpack_from("<i", index, at)[0]
        yield bins
