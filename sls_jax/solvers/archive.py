"""A header and groups of arrays on disk, with each process writing the masses that it holds.

The files are NumPy .npz archives, whose checksums reveal damage. One process writes one file.
Several also write a part each, into a folder beside it; the file, written last, names the parts.
"""

import json
import re
import secrets
import zipfile
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ..base import atomic, cluster
from ..kernels.masses import MASSES_ENTRY_PREFIX, LazyBlock
from .interface import Arrays

Header: TypeAlias = dict[str, Any]
_PIECE = 2**22
# Zip64 needs so many bytes for the sizes and the place of a large entry.
_LONGEST_EXTRA = 32
_PART = re.compile(r"[0-9a-f]{16}-\d+\.npz")


def parts_folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.parts")


def write(path: Path, header: Header, groups: dict[str, Arrays]) -> None:
    """Every process calls this together. Whenever one is killed, the old or the new is whole."""
    arrays = {f"{group}/{name}": x for group, saved in groups.items() for name, x in saved.items()}
    masses = {name: x for name, x in arrays.items() if f"/{MASSES_ENTRY_PREFIX}" in name}
    folder, parts = parts_folder(path), []
    if cluster.process_count() > 1:
        arrays = {name: x for name, x in arrays.items() if name not in masses}
        own = f"{secrets.token_hex(8)}-{cluster.process_index()}.npz" if masses else ""
        with cluster.fail_together():
            if masses:
                folder.mkdir(exist_ok=True)
                _write_file(folder / own, masses)
            parts = [name.decode() for name in cluster.exchange_messages(own.encode()) if name]
    with cluster.fail_together():
        if cluster.process_index() == 0:
            if missing := [name for name in parts if not (folder / name).exists()]:
                raise ValueError(
                    f"process 0 cannot see {folder / missing[0]}: give every process the same "
                    "checkpoint, on a disk that they share."
                )
            text = json.dumps(header | {"parts": parts}).encode()
            _write_file(path, {"header": np.frombuffer(text, np.uint8)} | arrays)
            _remove_parts(folder, keep=parts)


def read(path: Path, verify: bool) -> tuple[Header, dict[str, Arrays]]:
    """Masses stay on the disk until they are asked for. The processes share out the verifying."""
    groups: dict[str, Arrays] = defaultdict(dict)
    _read_file(path, groups, verify)
    header = json.loads(groups.pop("")["header"].tobytes())
    for name in header.get("parts", ()):
        if not _PART.fullmatch(name):
            raise ValueError(f"{name} is not the name of a part")
        _read_file(parts_folder(path) / name, groups, verify)
    return header, groups


def _write_file(path: Path, arrays: Arrays) -> None:
    with atomic.atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if f"/{MASSES_ENTRY_PREFIX}" not in name:
                    np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
                    continue
                layout = {"descr": array.dtype.str, "fortran_order": False, "shape": (len(array),)}
                np.lib.format.write_array_header_1_0(entry, layout)
                for low in range(0, len(array), _PIECE):
                    entry.write(np.ascontiguousarray(array[low : low + _PIECE]).data)


def _read_file(path: Path, groups: dict[str, Arrays], verify: bool) -> None:
    with zipfile.ZipFile(path) as archive:
        for number, entry in enumerate(archive.infolist()):
            # A damaged length of either field would hide the entries after it.
            if entry.comment or len(entry.extra) > _LONGEST_EXTRA:
                raise ValueError(f"{entry.filename} has a damaged entry in the directory")
            group, _, name = entry.filename.removesuffix(".npy").rpartition("/")
            with archive.open(entry) as stream:
                if (
                    name.startswith(MASSES_ENTRY_PREFIX)
                    and entry.compress_type == zipfile.ZIP_STORED
                ):
                    groups[group][name] = _left_on_disk(path, entry, stream)
                    turn = (number + sum(path.name.encode())) % cluster.process_count()
                    while verify and turn == cluster.process_index() and stream.read(_PIECE):
                        pass  # The checksum is tested at the entry's end.
                else:
                    groups[group][name] = np.lib.format.read_array(stream, allow_pickle=False)
                    if stream.read():
                        raise ValueError(f"{entry.filename} is longer than its array")


def _left_on_disk(path: Path, entry: zipfile.ZipInfo, stream: IO[bytes]) -> np.ndarray:
    np.lib.format.read_magic(stream)
    (size,), _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind != "f" or stream.tell() + size * dtype.itemsize != entry.file_size:
        raise ValueError(f"{entry.filename} is not a block of masses")
    # An entry's local header has 30 bytes, and ends with the lengths of the two fields that follow.
    lengths = np.fromfile(path, "<u2", 2, offset=entry.header_offset + 26).tolist()
    offset = entry.header_offset + 30 + sum(lengths) + stream.tell()
    return LazyBlock.block(partial(_fetch, path, offset, dtype), dtype, size)


def _fetch(path: Path, offset: int, dtype: np.dtype, start: int, count: int) -> np.ndarray:
    return np.fromfile(path, dtype, count, offset=offset + start * dtype.itemsize)


def _remove_parts(folder: Path, keep: list[str]) -> None:
    """Those of earlier saves, and the drafts of killed ones. Other files are not ours."""
    with suppress(OSError):
        for each in folder.iterdir():
            name = re.sub(r"^\.(.*)\.[0-9a-f]{8}\.draft$", r"\1", each.name)
            if _PART.fullmatch(name) and each.name not in keep:
                each.unlink()
        folder.rmdir()
