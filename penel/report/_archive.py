"""The saved file: a zip of one JSON manifest and NumPy arrays, with no pickle."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from penel._exceptions import PenelError
from penel._typing import Array

FORMAT_VERSION = 2
_MANIFEST = "manifest.json"


def write_archive(path: str | os.PathLike[str], content: Any, arrays: list[Array]) -> None:
    """Write beside the target and rename, so that a failure leaves any older file whole."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    manifest = {"format": "penel", "version": FORMAT_VERSION, "content": content}
    try:
        with scratch.open("wb") as stream:
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for k, array in enumerate(arrays):
                    with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str]) -> tuple[int, Any, list[Array]]:
    """The format version, the manifest's content and the arrays."""
    with Path(path).open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != "penel":
                    raise KeyError("format")
                if manifest["version"] > FORMAT_VERSION:
                    raise PenelError(
                        f"{os.fspath(path)!r} has format version {manifest['version']}, newer than "
                        f"the version {FORMAT_VERSION} that this release reads. Upgrade penel."
                    )
                count = sum(name.startswith("arrays/") for name in archive.namelist())
                members = (archive.open(f"arrays/{k}.npy") for k in range(count))
                arrays = [np.load(member, allow_pickle=False) for member in members]
                return manifest["version"], manifest["content"], arrays
        except PenelError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
            raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], cause: Exception) -> PenelError:
    """The error for a file that cannot be read."""
    return PenelError(
        f"{os.fspath(path)!r} is truncated, damaged or not a penel file ({cause}). Copy or save "
        "it again."
    )
