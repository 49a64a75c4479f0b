"""A checkpoint on disk: a manifest, and one `.npz` file for each finished piece.

The manifest says which run it is, lists the pieces' keys, and has a checksum of itself. Each piece
ends with a seal: a hash of that checksum, its key and its other bytes. So a piece is trusted only
if it is whole, under its own name, and in its own checkpoint. A manifest that gains keys keeps its
first checksum as `origin`, which the seals go on using, so no stored piece is written again.

Format 1, of release 0.1, had no keys, checksum or seals; it can be read but not resumed. In format
2, of release 0.2, no manifest gained keys, a study's keys did not say where a piece stops, a scan's
loci had pieces of their own, and its rows counted from the start of each window.
"""

import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.files import atomic_path, write_text

Arrays = dict[str, np.ndarray]
Manifest = dict[str, Any]

_FORMAT = "cspcr-checkpoint"
_VERSION = 3
_MANIFEST = "checkpoint.json"
_SCRATCH = ".partial-"  # how the name starts of a file that a killed run was writing
_SEAL_BYTES = 32


class Store:
    """The checkpoint of one run. Opening it writes nothing, and refuses that of another run."""

    def __init__(self, folder: str | os.PathLike[str], identity: str, bits: int | None) -> None:
        self.folder, self.identity, self.bits = Path(folder), identity, bits
        self.manifest: Manifest = {}  # empty until a new checkpoint begins
        if (self.folder / _MANIFEST).is_file():
            self.manifest = read_manifest(self.folder)
            self._check_same_run()
        elif self.folder.exists():
            self._check_empty()

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {self.folder} {problem}. Give another folder; this one is unchanged, "
            "and cspcr_ppl.read_checkpoint opens what it holds."
        )

    def _check_same_run(self) -> None:
        if self.manifest["version"] == 1:
            self.refuse("was written by release 0.1, whose results must not mix with this one's")
        if self.manifest["identity"] != self.identity:
            self.refuse("belongs to a run with other data, models, options, seed or release")
        if self.manifest["jax_bits"] != self.bits:
            self.refuse(
                f"was computed with {self.manifest['jax_bits']}-bit JAX, "
                f"and this process has {self.bits}-bit"
            )

    def _check_empty(self) -> None:
        if not self.folder.is_dir():
            raise InputError(f"The checkpoint {self.folder} is a file; give a new or empty folder.")
        others = sorted(p.name for p in self.folder.glob("*") if not p.name.startswith(_SCRATCH))
        if others:
            raise InputError(
                f"The folder {self.folder} is not a checkpoint and holds other things, such as "
                f"{others[0]}; give a new or empty folder."
            )

    def begin(self, kind: str, keys: list[str], **details: Any) -> None:
        """Write the manifest, unless the run has begun before. `details` must suit JSON."""
        if self.manifest:
            return
        manifest = {"format": _FORMAT, "version": _VERSION, "identity": self.identity}
        self._write(manifest | {"jax_bits": self.bits, "kind": kind, "keys": keys, **details})

    def extend(self, keys: list[str]) -> None:
        """List further pieces, in one step that leaves the stored ones sound."""
        if keys:
            old = self.manifest
            self._write(old | {"keys": old["keys"] + keys, "origin": _origin(old)})

    def _write(self, manifest: Manifest) -> None:
        manifest["checksum"] = _checksum(manifest)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_text(self.folder / _MANIFEST, json.dumps(manifest) + "\n")
        except OSError as error:
            raise InputError(f"Cannot keep a checkpoint in {self.folder}: {error}.") from error
        self.manifest = manifest

    def load(self) -> dict[str, Arrays]:
        """The sound pieces. A damaged one is left out, and so runs again like a missing one."""
        return read_pieces(self.folder, self.manifest)

    def save(self, key: str, arrays: Arrays) -> None:
        # The prefix keeps names such as "file" apart from savez's own arguments.
        named: dict[str, Any] = {f"_{name}": array for name, array in arrays.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **named)
        body = buffer.getvalue()
        with atomic_path(self.folder / file_name(key)) as scratch:
            scratch.write_bytes(body + _seal(self.manifest, key, body))

    def discard(self, key: str) -> None:
        (self.folder / file_name(key)).unlink(missing_ok=True)


def file_name(key: str) -> str:
    """A hash, since a key may be too long or unsafe for a file's name."""
    return f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


def piece_files(folder: Path) -> list[str]:
    return sorted(p.name for p in folder.glob("*.npz") if not p.name.startswith("."))


def read_manifest(folder: Path) -> Manifest:
    """The manifest of a checkpoint in any format up to this release's."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(
            f"Cannot read {folder / _MANIFEST}: {error.strerror}. Give the folder that a study or "
            "a scan had as its `checkpoint`."
        ) from error
    except ValueError:
        manifest = None
    if isinstance(manifest, dict) and manifest.get("format") == _FORMAT:
        version = manifest.get("version")
        if isinstance(version, int) and version > _VERSION:
            raise InputError(
                f"The checkpoint {folder} has format version {version}, and this release reads up "
                f"to {_VERSION}. Upgrade cspcr-ppl, or give another folder."
            )
        if manifest.get("checksum") == _checksum(manifest) or (
            version == 1 and "checksum" not in manifest
        ):
            return manifest
    raise InputError(
        f"The checkpoint {folder} has a {_MANIFEST} that is damaged or belongs to another program. "
        "Restore that file, or give another folder."
    )


def read_pieces(folder: Path, manifest: Manifest) -> dict[str, Arrays]:
    """By key, the pieces whose seal is sound."""
    pieces = {}
    for key in manifest["keys"]:
        try:
            content = (folder / file_name(key)).read_bytes()
        except OSError:
            continue
        body, seal = content[:-_SEAL_BYTES], content[-_SEAL_BYTES:]
        if seal == _seal(manifest, key, body):
            pieces[key] = _unpack(body)
    return pieces


def read_unsealed(path: Path) -> Arrays | None:
    """A piece of format 1, or None if the archive's own checks show damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            return None if archive.testzip() else _unpack(path.read_bytes())
    except Exception:  # A damaged archive raises errors of many unrelated types.
        return None


def _unpack(body: bytes) -> Arrays:
    with np.load(io.BytesIO(body)) as stored:
        return {name.removeprefix("_"): stored[name] for name in stored.files}


def _checksum(manifest: Manifest) -> str:
    content = {name: value for name, value in manifest.items() if name != "checksum"}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _origin(manifest: Manifest) -> str:
    return str(manifest.get("origin", manifest["checksum"]))


def _seal(manifest: Manifest, key: str, body: bytes) -> bytes:
    return hashlib.sha256(json.dumps([_origin(manifest), key]).encode() + body).digest()
