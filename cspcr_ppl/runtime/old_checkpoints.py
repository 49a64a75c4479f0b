"""Checkpoints of release 0.1, which stored neither what they hold nor their pieces' keys.

A file's name is a hash of its key, so the keys are found by trying those that a run could have had.
"""

from collections.abc import Iterable
from pathlib import Path

from cspcr_ppl.runtime.store import Arrays, Manifest, file_name, piece_files, read_unsealed

_FIELDS = {
    "study": {"pvalue", "verdict", "findings", "ess", "error"},
    "scan": {"effect", "error", "z", "ess", "capped", "people", "row", "added"},
}
_LONGEST_PIECE = 500  # in replicates
_MOST_SHORT_PIECES = 16  # a group had more only if its pieces were as long as they could be
_MOST_ABSENT_PIECES = 1000  # in a row, before the search gives up
_MOST_ABSENT_GROUPS = 64


def read_old(folder: Path, manifest: Manifest) -> tuple[str, dict[str, Arrays], dict[str, str]]:
    """The checkpoint's kind, its sound pieces by file, and the keys that could be found by file."""
    files = piece_files(folder)
    pieces = {name: arrays for name in files if (arrays := read_unsealed(folder / name))}
    kinds = [k for k, fields in _FIELDS.items() if any(fields == set(p) for p in pieces.values())]
    # Damage to an archive's index can hide some of its arrays, and pass its checks.
    if not kinds and any(set(p) - _FIELDS["study"] - _FIELDS["scan"] for p in pieces.values()):
        return "pieces", pieces, {name: name for name in pieces}
    # Without a piece to go by, only a study has recorded JAX's precision.
    kind = kinds[0] if kinds else "study" if manifest.get("jax_bits") else "scan"
    pieces = {name: arrays for name, arrays in pieces.items() if set(arrays) == _FIELDS[kind]}
    keys: dict[str, str] = {}
    if kind == "scan":
        _follow(set(files), keys, "{}", 1, 100 * _MOST_ABSENT_PIECES)
    else:
        lengths = {len(arrays["pvalue"]) for arrays in pieces.values()}
        _find_study_keys(set(files), keys, lengths, _MOST_ABSENT_PIECES)
        # A group's last piece may be shorter than its key says, and may be its only one here.
        _find_study_keys(set(files), keys, range(1, _LONGEST_PIECE + 1), _MOST_SHORT_PIECES)
    return kind, pieces, keys


def _find_study_keys(
    files: set[str], keys: dict[str, str], sizes: Iterable[int], patience: int
) -> None:
    """A study's keys are "group:first replicate:replicates in each piece"."""
    group, last_seen = 0, 0
    while len(keys) < len(files) and group <= last_seen + _MOST_ABSENT_GROUPS:
        for size in sizes:
            if _follow(files, keys, f"{group}:{{}}:{size}", size, patience):
                last_seen = group
        group += 1


def _follow(files: set[str], keys: dict[str, str], pattern: str, step: int, patience: int) -> bool:
    """Add to `keys` the files that `pattern` names with 0, `step`, …; say whether there are any.

    It gives up after `patience` absent files in a row.
    """
    number, last_seen = 0, -1
    while len(keys) < len(files) and number <= last_seen + patience:
        key = pattern.format(number * step)
        if file_name(key) in files:
            keys[file_name(key)], last_seen = key, number
        number += 1
    return last_seen >= 0
