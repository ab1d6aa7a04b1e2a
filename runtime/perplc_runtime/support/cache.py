"""The user's cache of compiled things: one sealed file for each key, in one folder.

A key is a hash of everything that the entry depends on, so entries never change and racing writers agree; only
`code_version` checks and replaces its own. The cache is only ever a saving: an entry that is damaged, or that someone
else could have written, is a miss, and a failure to write is ignored. Past its size limit the entries used longest ago
go.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
import time
from collections.abc import Iterable

from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import TEMPORARY_SUFFIX, seal, sha256, unseal, write_atomically
from perplc_runtime.support.limits import CACHE_SIZE

ENTRY_NAME = r"[0-9a-f]{40}\.[a-z]+"
ABANDONED_SECONDS = 3600
SETTLED_NANOSECONDS = 2 * 10**9
"""A file that changed more recently could change again within one tick of its file system's clock."""


class Entry(NamedTuple):
    used: float
    size: int
    path: str


def folder() -> str:
    if chosen := os.environ.get("PERPLC_CACHE"):
        return os.path.abspath(os.path.expanduser(chosen))
    if sys.platform == "win32":
        return os.path.join(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~"), "perplc", "Cache")
    if sys.platform == "darwin":
        return os.path.expanduser("~/Library/Caches/perplc")
    return os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "perplc")


def key(kind: str, *parts: str | bytes) -> str:
    """The name of the entry that depends on exactly these parts. `kind` is a lower-case word, its file's suffix."""
    encoded = (part.encode(errors="surrogatepass") if isinstance(part, str) else part for part in parts)
    digest = sha256(b"".join(each for data in encoded for each in (len(data).to_bytes(8, "little"), data)))
    return f"{digest.hex()[:40]}.{kind}"


@functools.cache
def code_version(*paths: str, without: tuple[str, ...] = ()) -> str:
    """A hash of the source files at or below the paths, which changes when the code does, whatever its number.

    Folders with a name in `without` are left out. This runs at every start, so the hash is itself cached, with the
    inode, size and times of each file and folder. No edit keeps all of those: no program can set the time of a change.
    """
    name, settled = key("version", *paths, repr(without)), time.time_ns() - SETTLED_NANOSECONDS
    if (entry := get(name)) is not None:
        version, stamps, *watched = os.fsdecode(entry).split("\0")
        with contextlib.suppress(OSError):
            if _stamps(map(os.stat, watched)) == stamps:
                return version
    folders: list[str] = []
    sources = [each for path in paths for each in _source_files(path, without, folders)]
    statuses = list(map(os.stat, [*folders, *sources]))
    version = _hash_of_files(sources)
    # Windows has no time of a change, only one of creation, and a read-only image may set all times to 0 or 1.
    if sys.platform != "win32" and all(10**9 < each.st_ctime_ns < settled for each in statuses):
        put(name, os.fsencode("\0".join([version, _stamps(statuses), *folders, *sources])))
    return version


def _stamps(statuses: Iterable[os.stat_result]) -> str:
    return repr([(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in statuses])


def _hash_of_files(paths: list[str]) -> str:
    texts = []
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            texts.append(file.readall())
    return sha256(b"".join(texts)).hex()[:40]


def _source_files(path: str, without: tuple[str, ...], folders: list[str]) -> list[str]:
    """This adds to `folders` those that it lists."""
    if not os.path.isdir(path):
        return [path]
    found = []
    folders.append(path)
    with os.scandir(path) as listing:
        for item in listing:
            if item.name.endswith((".py", ".lark", ".ppl")) and not item.name.startswith("."):
                found.append(item.path)
            elif item.is_dir() and item.name not in ("__pycache__", *without):
                found += _source_files(item.path, without, folders)
    return sorted(found)


def path_of(name: str) -> str:
    return os.path.join(folder(), name)


def has(name: str) -> bool:
    return os.path.exists(path_of(name))


def get(name: str) -> bytes | None:
    path = path_of(name)
    try:
        with open(path, "rb") as file:
            content = unseal(file.read()) if _is_private(os.fstat(file.fileno())) else None
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def put(name: str, content: bytes) -> str | None:
    """Store an entry and give its path, or None where the cache cannot be written."""
    try:
        return store(name, content)
    except DataError:
        return None


def store(name: str, content: bytes) -> str:
    """`put`, for a caller that needs the file: a failure is a `DataError`."""
    path = path_of(name)
    try:
        os.makedirs(folder(), mode=0o700, exist_ok=True)
        with contextlib.suppress(FileNotFoundError):
            if os.path.islink(path) or not _is_private(os.stat(path)):
                os.unlink(path)
    except OSError as error:
        raise DataError(f"cannot write to the cache {folder()}: {error.strerror}") from None
    write_atomically(path, seal(content), mode=0o600)
    _trim(CACHE_SIZE.value, keep=path)
    return path


def entries() -> list[Entry]:
    """The entries, those used longest ago first. Other files in the folder are none of ours."""
    return _files(ENTRY_NAME)


def clear() -> None:
    for entry in entries() + _partial_files():
        try:
            os.unlink(entry.path)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise DataError(f"cannot delete {entry.path}: {error.strerror}") from None


def _is_private(status: os.stat_result) -> bool:
    """Entries hold native code, so only those that this user or the administrator wrote may be loaded."""
    return sys.platform == "win32" or (status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022)


def _trim(limit: int, keep: str) -> None:
    found = entries()
    excess = sum(entry.size for entry in found) - limit
    doomed = [entry for entry in _partial_files() if entry.used < time.time() - ABANDONED_SECONDS]
    for entry in found:
        if excess > 0 and entry.path != keep:
            doomed.append(entry)
            excess -= entry.size
    for entry in doomed:
        with contextlib.suppress(OSError):
            os.unlink(entry.path)


def _partial_files() -> list[Entry]:
    return _files(r"\.[0-9a-f]+" + re.escape(TEMPORARY_SUFFIX))


def _files(pattern: str) -> list[Entry]:
    found = []
    matches = re.compile(pattern).fullmatch
    with contextlib.suppress(OSError), os.scandir(folder()) as listing:
        for item in listing:
            if matches(item.name):
                with contextlib.suppress(OSError):  # Another process may be trimming too.
                    status = item.stat()
                    found.append(Entry(status.st_mtime, status.st_size, item.path))
    return sorted(found)
