"""Read text as people save it. Every text format comes through here, and gets lines in one normal form.

The encoding is the one that a byte-order mark names; else UTF-16 where every other byte is zero; else UTF-8; else
Windows-1252, which includes the printable part of Latin-1. A file that needs both of the last two is refused, since
one of the readings must be wrong. LF, CRLF and CR all end a line, text is composed (NFC), gzip is undone, and the
name `-` is standard input.
"""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import os
import re
import reprlib
import sys
import unicodedata
from collections.abc import Iterator
from typing import IO, Any, cast

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import check_file

FilePath = str | os.PathLike[str]

STDIN = "-"
LINES_AT_ONCE, BYTES_AT_ONCE = 1 << 12, 1 << 20
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CONTROL = "[\x00-\x08\x0e-\x19\x1b-\x1f]"
"""Control characters that no text has. Tab, the line and page breaks and DOS's end-of-file mark are not among them."""


def checked_path(path: object) -> str:
    with contextlib.suppress(TypeError, UnicodeError):
        if b"\0" not in (encoded := os.fsencode(cast(FilePath, path))):
            return os.fsdecode(encoded)
    raise DataError(f"expected a file's path, but found {reprlib.repr(path)}")


def file_name(path: FilePath) -> str:
    """What messages call a file."""
    return "<stdin>" if (name := checked_path(path)) == STDIN else name


def compose(text: str) -> str:
    """The normal form in which names are compared."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def read_text(path: FilePath) -> str:
    """A whole file, with LF after every line."""
    return _joined(read_lines(path), file_name(path))


def decode_text(data: bytes, name: str) -> str:
    """`read_text` for a file that is already in memory."""
    return _joined(_lines(io.BufferedReader(io.BytesIO(data)), name), name)


def _joined(lines: Iterator[str], name: str) -> str:
    parts, size = [], 0
    while some := list(itertools.islice(lines, LINES_AT_ONCE)):
        parts.append("\n".join([*some, ""]))
        check_file(size := size + len(parts[-1]), name)
    return "".join(parts)


def read_lines(path: FilePath) -> Iterator[str]:
    """Each line without its line break, read as it is asked for. Blank lines and spaces are kept."""
    with open_bytes(path) as stream:
        yield from _lines(stream, file_name(path))


def read_bytes(path: FilePath) -> bytes:
    with open_bytes(path) as stream:
        if os.path.isfile(path) and os.fspath(path) != STDIN:
            check_file(os.path.getsize(path), file_name(path), copies=1)
            return stream.read()
        parts, size = [], 0
        while part := stream.read(BYTES_AT_ONCE):
            parts.append(part)
            check_file(size := size + len(part), file_name(path))
        return b"".join(parts)


@contextlib.contextmanager
def open_bytes(path: FilePath) -> Iterator[IO[bytes]]:
    """Open a file or standard input. A failure to open or read it is a `DataError`."""
    try:
        if checked_path(path) != STDIN:
            with open(path, "rb") as stream:
                yield stream
        elif sys.stdin is None:
            raise DataError("standard input is closed")
        else:
            yield sys.stdin.buffer
    except OSError as error:
        raise DataError(f"cannot read {file_name(path)}: {error.strerror or error}") from None


def parse_json(text: str, name: str, first_line: int = 1, **options: Any) -> Any:
    """`json.loads`, with every failure a `DataError`."""
    import json

    try:
        return json.loads(text, **options)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise DataError(f"{name}:{line}:{error.colno}: this is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise DataError(f"{name}:{first_line}: the JSON is nested too deeply") from None
    except ValueError:
        raise DataError(f"{name}:{first_line}: a number in the JSON has too many digits") from None


def _lines(stream: IO[bytes], name: str) -> Iterator[str]:
    buffered = cast(io.BufferedReader, stream if hasattr(stream, "peek") else io.BufferedReader(cast(Any, stream)))
    head = buffered.peek(512)[:512]
    if head.startswith(b"\x1f\x8b"):
        yield from _unzipped_lines(buffered, name)
        return
    wide = _wide_encoding(head)
    # Latin-1 maps bytes to characters one for one, so a line's bytes can be had back once it has been split off.
    reader = io.TextIOWrapper(buffered, wide or "latin-1", newline=None)
    control = re.compile(CONTROL).search
    number = 0
    try:
        # A binary file may have no end to its first line.
        if not wide and (found := control(head.decode("latin-1").partition("\n")[0].partition("\r")[0])):
            raise _not_text(name, 1, found[0])
        for number, line in enumerate(reader if wide else _narrow_lines(reader, name), 1):
            if found := control(line):
                raise _not_text(name, number, found[0])
            # Files that were joined with `cat` have a mark at the start of each part.
            yield compose(line.rstrip("\n\x1a").lstrip("\ufeff"))
    except UnicodeError:
        raise DataError(f"{name}: this is not a text file: it starts as {wide} but does not go on so") from None
    finally:
        if not reader.closed:
            reader.detach()


def _not_text(name: str, line: int, control: str) -> DataError:
    return DataError(f"{name}:{line}: this is not a text file: it has the byte {ord(control):#04x}")


def _unzipped_lines(stream: IO[bytes], name: str) -> Iterator[str]:
    import gzip
    import zlib

    try:
        with gzip.GzipFile(fileobj=stream) as unzipped:
            if unzipped.peek(2).startswith(b"\x1f\x8b"):
                raise DataError(f"{name} is compressed twice")
            yield from _lines(cast(IO[bytes], unzipped), name)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is a damaged gzip file: {error}") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_lines(lines: Iterator[str], name: str) -> Iterator[str]:
    first: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if not line.isascii():
            data = line.encode("latin-1")
            try:
                line = data.decode("utf-8")
                first.setdefault("utf-8", number)
            except UnicodeDecodeError:
                line = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in data)
                first.setdefault("legacy", number)
            if len(first) == 2:
                raise DataError(
                    f"{name}:{number}: the file mixes encodings: line {first['utf-8']} is UTF-8 and line "
                    f"{first['legacy']} is not. Save all of it as UTF-8"
                )
        yield line
