"""The embedded server's append-only files: forcing them to disk, and repairing a torn end or a gap.

A power cut tears the end. A full disk leaves a gap: the server cuts a partial write off, but in a file that a rewrite
opened it goes on writing where that write had ended. It cannot load the zeros between.
"""

import logging
import mmap
import os
import re
import shlex
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from broker.errors import BrokerError
from broker.i18n import Text

log = logging.getLogger(__name__)

FOLDER = "appendonlydir"

_MANIFEST = "appendonly.aof.manifest"
_COMMAND = re.compile(rb"\*([1-9]\d{0,9})\r\n")
_ARGUMENT = re.compile(rb"\$(\d{1,10})\r\n")
_GAP = re.compile(rb"\0+")
_MULTI = b"*1\r\n$5\r\nMULTI\r\n"
_EXEC = b"*1\r\n$4\r\nEXEC\r\n"


class _Scan(NamedTuple):
    whole_bytes: int
    """Where the last whole transaction, or command outside one, ends."""
    damage_at: int
    """Where the first command that cannot be read begins."""


def force_to_disk(data_dir: Path) -> None:
    for file in (data_dir / FOLDER).glob("*.incr.aof"):
        try:
            with file.open("rb") as stream:
                os.fsync(stream)
        except FileNotFoundError:  # A rewrite has replaced it.
            continue
        except OSError as error:
            log.error("the store cannot be forced to disk", extra={"file": str(file), "error": error.strerror})


def size_on_disk(data_dir: Path) -> int:
    """The bytes in the files that the server would load. They exceed its own count by any gap."""
    return sum(file.stat().st_size for file in _files(data_dir, types="bi"))


def looks_torn(data_dir: Path) -> bool:
    """Whether a file lacks its last line break. The server would load a value that ends in zeros without a word."""
    for file in _files(data_dir):
        with file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - 2, 0))
            if stream.read() != b"\r\n":
                return True
    return False


def repair(data_dir: Path) -> bool:
    """Closes gaps, and cuts each torn file back to its last whole transaction. Returns whether it changed any.

    Damage that whole transactions follow is refused: they rest on what is lost, and dropping them is no small step.
    """
    files, repaired = _files(data_dir), False
    for index, file in enumerate(files):
        whole_bytes, damage_at = _scan(file)
        while whole_bytes == damage_at and (gap_end := _end_of_gap(file, damage_at)):
            _close_gap(file, damage_at, gap_end)
            whole_bytes, damage_at = _scan(file)
            repaired = True
        if whole_bytes == file.stat().st_size:
            continue
        later = files[index + 1 :]
        if _has_transaction(file, damage_at) or any(_has_transaction(each, 0) for each in later):
            cuts = [(file, whole_bytes), *((each, 0) for each in later)]
            commands = " && ".join(f"truncate -s {size} {shlex.quote(str(each))}" for each, size in cuts)
            raise BrokerError(
                Text("store.log_damaged", file=str(file), offset=damage_at, folder=str(file.parent), commands=commands)
            )
        _cut(file, whole_bytes, data_dir)
        repaired = True
    return repaired


def _files(data_dir: Path, types: str = "i") -> list[Path]:
    """The files that the server would load and that hold anything, oldest first: "i" for logs, "b" for their base."""
    try:
        manifest = (data_dir / FOLDER / _MANIFEST).read_text(errors="replace")
    except FileNotFoundError:
        return []
    listed = (data_dir / FOLDER / name for name in re.findall(rf"^file ([\w.]+) .*type [{types}]", manifest, re.M))
    return [file for file in listed if file.is_file() and file.stat().st_size]


def _scan(file: Path) -> _Scan:
    whole_bytes = position = 0
    in_transaction = False
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while end := _end_of_command(data, position):
            if end - position <= len(_MULTI) and (command := data[position:end]) in (_MULTI, _EXEC):
                in_transaction = command == _MULTI
            position = end
            if not in_transaction:
                whole_bytes = end
    return _Scan(whole_bytes, damage_at=position)


def _end_of_command(data: mmap.mmap, position: int) -> int | None:
    if not (command := _COMMAND.match(data, position)):
        return None
    position = command.end()
    for _ in range(int(command[1])):
        if not (argument := _ARGUMENT.match(data, position)):
            return None
        position = argument.end() + int(argument[1]) + 2
        if data[position - 2 : position] != b"\r\n":
            return None
    return position


def _end_of_gap(file: Path, start: int) -> int | None:
    """Where zeros end, if a whole write follows them. Those of a power cut end within one, or with the file."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if not (zeros := _GAP.match(data, start)) or not _end_of_command(data, end := zeros.end()):
            return None
        next_exec = data.find(_EXEC, end)
        return end if next_exec < 0 or data.find(_MULTI, end, next_exec) >= 0 else None


def _close_gap(file: Path, start: int, end: int) -> None:
    closed = file.with_suffix(".closed")
    try:
        shutil.copyfile(file, closed)
        with file.open("rb") as source, closed.open("r+b") as stream:
            source.seek(end)
            stream.seek(start)
            shutil.copyfileobj(source, stream)
            stream.truncate()
            stream.flush()
            os.fsync(stream)
    except OSError as error:
        closed.unlink(missing_ok=True)
        raise _not_copied(file, error) from None
    closed.replace(file)
    log.warning(f"{file.name} had a gap of {end - start} zeros, as a full disk leaves; it was closed")


def _not_copied(file: Path, error: OSError) -> BrokerError:
    size, folder = file.stat().st_size, str(file.parents[1])
    return BrokerError(
        Text("store.log_not_copied", file=str(file), reason=str(error.strerror), size=size, folder=folder)
    )


def _has_transaction(file: Path, after: int) -> bool:
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(_MULTI, after)
        return start >= 0 and data.find(_EXEC, start) >= 0


def _cut(file: Path, whole_bytes: int, data_dir: Path) -> None:
    copy = data_dir / f"{file.name}.torn-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
    size = file.stat().st_size
    try:
        shutil.copyfile(file, copy)
        with copy.open("rb") as stream:
            os.fsync(stream)
    except OSError as error:
        copy.unlink(missing_ok=True)
        raise _not_copied(file, error) from None
    os.truncate(file, whole_bytes)
    log.warning(
        f"the end of {file.name} was torn, as by a power cut: its last {size - whole_bytes} bytes were cut off, "
        f"every whole transaction is kept, and the file as it was found is now {copy}",
        extra={"copy": str(copy), "kept_bytes": whole_bytes, "dropped_bytes": size - whole_bytes},
    )
