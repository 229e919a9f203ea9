"""Trees of arrays in files: one ``.npz`` each, written atomically, with no pickle."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from stereojax.storage.encoding import decode, encode
from stereojax.storage.migrations.trees import migrated, migrated_arrays

FORMAT_VERSION = 4


def write(path: Path, kind: str, tree: Any) -> None:
    """Replace ``path`` whole, or leave it as it was."""
    arrays: dict[str, Any] = {}
    header = {"format": "stereojax", "version": FORMAT_VERSION, "kind": kind}
    header["tree"] = encode(tree, arrays)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the rename must reach the disk before any file that relies on it
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: Path, kind: str) -> Any:
    """The tree in a file of this kind. The archive's checksums catch damage."""
    with path.open("rb") as file:
        try:
            # NumPy believes an entry's header, and may stop short of the entry's checksum.
            if (entry := zipfile.ZipFile(file).testzip()) is not None:
                raise ValueError(f"the checksum of {entry} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                version, found = header["version"], header["kind"]
                if version <= FORMAT_VERSION and found == kind:
                    tree = decode(header["tree"], migrated_arrays(archive, version))
                    return migrated(tree, kind, version)
        except MemoryError:
            raise
        except Exception as error:  # each decompressor and parser has errors of its own
            raise ValueError(f"{path} is damaged, or is not a stereojax file") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade stereojax to read it")
    raise ValueError(f"{path} holds a {found}, not a {kind}")
