"""Read a FASTA or FASTQ file into Python, as `--corpus` reads it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from perplc_runtime.inputs.sequences import fasta_records, fastq_records
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, file_name, read_lines


def read_sequences(path: FilePath) -> Iterator[tuple[str, str]]:
    """The name and the letters of each record, one at a time. A name is the first word of the record's header."""
    file = file_name(path)
    lines = ((number, line.strip()) for number, line in enumerate(read_lines(path), 1) if line.strip())
    first = list(itertools.islice(lines, 1))
    read = fastq_records if first and first[0][1].startswith("@") else fasta_records
    record = None
    for record in read(itertools.chain(first, lines), file):
        yield record.name, record.letters
    if record is None:
        raise DataError(f"{file} has no sequence")
