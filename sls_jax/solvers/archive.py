"""The file format of a checkpoint: a JSON header and named groups of arrays.

The files are NumPy .npz archives, that is, zip files, whose checksums reveal damage. The array NAME
of the group GROUP is the entry `GROUP/NAME.npy`, and the header is the entry `header.npy`.

A single process writes everything into one main file. With several processes, each writes the
masses that it holds into a *part*, which is a further archive in the folder `FILE.parts`. Process 0
writes the main file last, and its header names the parts.

Masses can be huge, so they are written in chunks, and are read only when they are asked for.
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

# Masses are written this many at a time, and are verified this many bytes at a time.
_CHUNK_SIZE = 2**22
# What Zip64 needs in the "extra" field for the sizes and the offset of a large entry.
_MAX_EXTRA_FIELD_BYTES = 32
# A zip entry starts with a local header of this length. That ends with two lengths of 2 bytes each,
# which are those of the entry's name and of its extra field. These two follow, and then the data.
_LOCAL_HEADER_BYTES = 30
# A part is named by a random token and the index of the process that wrote it.
_PART_NAME = re.compile(r"[0-9a-f]{16}-\d+\.npz")


def write(path: Path, header: Header, groups: dict[str, Arrays]) -> None:
    """Write a checkpoint in place of the previous one.

    Every process calls this function together. Whenever a process is killed, either the previous
    checkpoint or this one is whole.

    Args:
        path: The main file.
        header: Any data that JSON can hold. The key "parts" is added.
        groups: The arrays of each group, by name. The masses are those that this process holds.
    """
    arrays = {
        f"{group}/{name}": array for group, saved in groups.items() for name, array in saved.items()
    }
    folder = parts_folder(path)
    parts = []
    if cluster.process_count() > 1:
        masses = {name: array for name, array in arrays.items() if _names_masses(name)}
        arrays = {name: array for name, array in arrays.items() if name not in masses}
        parts = _write_parts(folder, masses)
    with cluster.fail_together():
        if cluster.process_index() == 0:
            missing = [name for name in parts if not (folder / name).exists()]
            if missing:
                raise ValueError(
                    f"process 0 cannot see {folder / missing[0]}: give every process the same "
                    "checkpoint, on a disk that they share."
                )
            header_bytes = json.dumps(header | {"parts": parts}).encode()
            _write_file(path, {"header": np.frombuffer(header_bytes, np.uint8)} | arrays)
            _remove_stale_parts(folder, keep=parts)


def read(path: Path, verify: bool) -> tuple[Header, dict[str, Arrays]]:
    """Read a checkpoint, with all its parts.

    Args:
        path: The main file.
        verify: Whether to test the checksums of the masses too. The processes divide that work.

    Returns:
        The header, and the arrays of each group. Masses stay on the disk until they are asked for.
    """
    groups: dict[str, Arrays] = defaultdict(dict)
    _read_file(path, groups, verify)
    ungrouped = groups.pop("")
    header = json.loads(ungrouped["header"].tobytes())
    for name in header.get("parts", ()):
        if not _PART_NAME.fullmatch(name):
            raise ValueError(f"{name} is not the name of a part")
        _read_file(parts_folder(path) / name, groups, verify)
    return header, groups


def parts_folder(path: Path) -> Path:
    """The folder, beside a main file, that holds its parts."""
    return path.with_name(f"{path.name}.parts")


def _names_masses(name: str) -> bool:
    """Whether a name of the form GROUP/NAME is that of a block of masses."""
    return f"/{MASSES_ENTRY_PREFIX}" in name


def _write_parts(folder: Path, masses: Arrays) -> list[str]:
    """Write the part of this process, if it holds masses, and return the names of all the parts."""
    local_name = f"{secrets.token_hex(8)}-{cluster.process_index()}.npz" if masses else ""
    with cluster.fail_together():
        if masses:
            folder.mkdir(exist_ok=True)
            _write_file(folder / local_name, masses)
        return [name.decode() for name in cluster.exchange_messages(local_name.encode()) if name]


def _write_file(path: Path, arrays: Arrays) -> None:
    """Write the arrays as one .npz archive, atomically and without compression."""
    with atomic.atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if _names_masses(name):
                    _write_masses(entry, array)
                else:
                    np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def _write_masses(stream: IO[bytes], masses: np.ndarray) -> None:
    """Write a block of masses in the .npy format, fetching only one chunk of it at a time."""
    layout = {"descr": masses.dtype.str, "fortran_order": False, "shape": (len(masses),)}
    np.lib.format.write_array_header_1_0(stream, layout)
    for first in range(0, len(masses), _CHUNK_SIZE):
        stream.write(np.ascontiguousarray(masses[first : first + _CHUNK_SIZE]).data)


def _remove_stale_parts(folder: Path, keep: list[str]) -> None:
    """Delete the parts of earlier checkpoints, and the temporary files of killed writers.

    Other files are not ours, and stay. The folder goes too if that leaves it empty.
    """
    with suppress(OSError):
        for file in folder.iterdir():
            final_name = re.sub(r"^\.(.*)\.[0-9a-f]{8}\.draft$", r"\1", file.name)
            if _PART_NAME.fullmatch(final_name) and file.name not in keep:
                file.unlink()
        folder.rmdir()


def _read_file(path: Path, groups: dict[str, Arrays], verify: bool) -> None:
    """Add the arrays of one archive to `groups`."""
    with zipfile.ZipFile(path) as archive:
        for number, entry in enumerate(archive.infolist()):
            # A damaged length of either field would hide the entries after this one.
            if entry.comment or len(entry.extra) > _MAX_EXTRA_FIELD_BYTES:
                raise ValueError(f"{entry.filename} has a damaged entry in the directory")
            group, _, name = entry.filename.removesuffix(".npy").rpartition("/")
            is_uncompressed = entry.compress_type == zipfile.ZIP_STORED
            with archive.open(entry) as stream:
                if name.startswith(MASSES_ENTRY_PREFIX) and is_uncompressed:
                    groups[group][name] = _lazy_masses(path, entry, stream)
                    if verify and _verifying_process(path, number) == cluster.process_index():
                        while stream.read(_CHUNK_SIZE):
                            pass  # zipfile tests the checksum when it reaches the entry's end.
                else:
                    groups[group][name] = np.lib.format.read_array(stream, allow_pickle=False)
                    if stream.read():
                        raise ValueError(f"{entry.filename} is longer than its array")


def _verifying_process(path: Path, entry_number: int) -> int:
    """The index of the process that tests an entry's checksum.

    The processes take the entries in turn. The file's name decides which goes first, so that
    process 0 does not get the first entry of every file.
    """
    return (entry_number + sum(path.name.encode())) % cluster.process_count()


def _lazy_masses(path: Path, entry: zipfile.ZipInfo, stream: IO[bytes]) -> np.ndarray:
    """The masses of an uncompressed entry, as a block that reads from the disk on demand."""
    np.lib.format.read_magic(stream)
    (size,), _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind != "f" or stream.tell() + size * dtype.itemsize != entry.file_size:
        raise ValueError(f"{entry.filename} is not a block of masses")
    local_header_end = entry.header_offset + _LOCAL_HEADER_BYTES
    field_lengths = np.fromfile(path, "<u2", 2, offset=local_header_end - 4).tolist()
    offset = local_header_end + sum(field_lengths) + stream.tell()
    return LazyBlock.block(partial(_read_masses, path, offset, dtype), dtype, size)


def _read_masses(path: Path, offset: int, dtype: np.dtype, start: int, count: int) -> np.ndarray:
    """Read `count` masses from the index `start` on, of a block that begins at byte `offset`."""
    return np.fromfile(path, dtype, count, offset=offset + start * dtype.itemsize)
