"""Write files whole or not at all, and seal bytes so that damage to them is noticed.

A file is written beside its target, flushed, and only then renamed over the target. So a reader, a kill or a full
disk leaves either the old file or the new one.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import stat
import sys
from collections.abc import Iterator
from typing import IO

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, checked_path

TEMPORARY_SUFFIX = ".perplc-partial"
SEAL_BYTES = 32
WORTH_OPENSSL = 1 << 19
"""Loading `hashlib` takes as long as CPython's own, slower SHA-256 takes over about this many bytes."""


def write_atomically(path: FilePath, content: bytes | str, mode: int | None = None) -> None:
    """Text is written as UTF-8."""
    with atomic_file(path, mode) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def atomic_file(path: FilePath, mode: int | None = None) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` if the block ends normally. A failure to write it is a `DataError`.

    With no `mode`, it keeps the mode of the file that it replaces.
    """
    path = checked_path(path)
    try:
        existing = os.stat(path) if os.path.exists(path) else None
        if existing is not None and not stat.S_ISREG(existing.st_mode):
            with open(path, "wb") as file:  # A device or a pipe must be written to, not replaced.
                yield file
        else:
            with _replacement(os.path.realpath(path), mode or 0o666, None if mode else existing) as new:
                yield new
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def _replacement(target: str, mode: int, existing: os.stat_result | None) -> Iterator[IO[bytes]]:
    temporary = os.path.join(os.path.dirname(target), f".{os.urandom(8).hex()}{TEMPORARY_SUFFIX}")
    try:
        with _named_when_whole(temporary, mode if existing is None else 0o600) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if existing is not None:
            _keep_access(temporary, existing)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)


def _keep_access(path: str, existing: os.stat_result) -> None:
    """Give a new file the group, owner and mode of the one that it replaces, as far as the system allows."""
    for owner, group in ((-1, existing.st_gid), (existing.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, owner, group)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        os.chmod(path, stat.S_IMODE(existing.st_mode))


@contextlib.contextmanager
def _named_when_whole(path: str, mode: int) -> Iterator[IO[bytes]]:
    """A new file. Where the system allows it has no name until the block ends, so that a kill leaves nothing behind."""
    with contextlib.ExitStack() as opened:
        try:
            opened.callback(os.close, descriptors := os.open("/proc/self/fd", os.O_RDONLY))
            number = os.open(os.path.dirname(path), getattr(os, "O_TMPFILE", 0) | os.O_RDWR, mode)
        except OSError:
            number = None
        if number is None:
            yield opened.enter_context(open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)))
            return
        yield opened.enter_context(open(number, "wb"))
        try:
            os.link(str(number), path, src_dir_fd=descriptors)
        except OSError:  # Some file systems have no links.
            os.lseek(number, 0, os.SEEK_SET)
            _copy(number, path, mode)


def _copy(source: int, path: str, mode: int) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        while part := os.read(source, 1 << 20):
            file.write(part)
        file.flush()
        os.fsync(file.fileno())


def seal(content: bytes) -> bytes:
    """The content, then its SHA-256. This detects accidents; anyone who can write the file can also seal it."""
    return content + sha256(content)


def unseal(sealed: bytes) -> bytes | None:
    """The content, or None if it has been cut short or altered."""
    content = sealed[:-SEAL_BYTES]
    return content if sha256(content) == sealed[-SEAL_BYTES:] else None


def sha256(data: bytes) -> bytes:
    """As the standard `random` does, this tries the lean internal module before `hashlib`."""
    if len(data) < WORTH_OPENSSL and "hashlib" not in sys.modules:
        with contextlib.suppress(ImportError):
            lean = importlib.import_module("_sha2" if sys.version_info >= (3, 12) else "_sha256")
            return bytes(lean.sha256(data).digest())
    import hashlib

    return hashlib.sha256(data).digest()
