"""Stream the records of a FASTA or FASTQ file, from its numbered lines that are not blank."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from perplc_runtime.support.errors import DataError

Lines = Iterator[tuple[int, str]]


class NamedSequence(NamedTuple):
    """`title` is the header without its mark. `letters` has no white space."""

    line: int
    title: str
    letters: str

    @property
    def name(self) -> str:
        return (self.title.split() or [""])[0]


def fasta_records(lines: Lines, file: str) -> Iterator[NamedSequence]:
    header: tuple[int, str] | None = None
    parts: list[str] = []
    for number, line in itertools.chain(lines, [(0, ">")]):
        if line.startswith(">"):
            if header:
                yield NamedSequence(*header, "".join(parts))
            header, parts = (number, line[1:].strip()), []
        elif not line.startswith(";"):
            if header is None:
                raise DataError(f"{file}:{number}: a FASTA file starts with a line such as `>name`")
            parts += line.split()


def fastq_records(lines: Lines, file: str) -> Iterator[NamedSequence]:
    """Qualities are counted and dropped. A line of them may start with `@` or `+`, so only their number ends them."""
    for start, header in lines:
        if not header.startswith("@"):
            raise DataError(f"{file}:{start}: a FASTQ record starts with a line such as `@name`")
        parts: list[str] = []
        for _, line in lines:
            if line.startswith(("+", "@")):
                break
            parts += line.split()
        else:
            line = ""
        if not line.startswith("+"):
            raise DataError(f"{file}:{start}: this FASTQ record has no `+` line after its letters")
        letters, qualities = "".join(parts), 0
        while qualities < len(letters) and (more := next(lines, None)):
            qualities += len(more[1])
        if qualities != len(letters):
            raise DataError(
                f"{file}:{start}: this FASTQ record has {len(letters):,} letters, but not as many qualities"
            )
        yield NamedSequence(start, header[1:].strip(), letters)
