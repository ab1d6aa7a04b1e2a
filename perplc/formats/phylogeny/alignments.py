"""Read a multiple alignment as its columns, with the letters of each in the order of the given taxa.

FASTA is read here, with located errors. Clustal, Stockholm, NEXUS and PHYLIP are read by Biopython.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Sequence

from perplc.support.extras import require
from perplc_runtime.inputs.sequences import NamedSequence, fasta_records
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, compose, file_name, read_text
from perplc_runtime.values.names import quote, suggestion

GAPS = "-.?~"
NUCLEOTIDE_CODES = {
    **{"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"},
    **{"B": "CGT", "D": "AGT", "H": "ACT", "V": "ACG"},
    **dict.fromkeys("NX" + GAPS, "ACGT"),
}
AMINO_ACID_CODES = {
    **{"B": "DN", "Z": "EQ", "J": "IL", "U": "C", "O": "K"},
    **dict.fromkeys("X*" + GAPS, "ACDEFGHIKLMNPQRSTVWY"),
}
FORMATS = {
    r"(?i)#\s*STOCKHOLM": ["stockholm"],
    r"(?i)#NEXUS": ["nexus"],
    r"CLUSTAL|MUSCLE|PROBCONS|Kalign": ["clustal"],
    r"\d+\s+\d+": ["phylip-relaxed", "phylip", "phylip-sequential"],
}
"""Biopython's readers to try, by how a file starts."""


class Alignment(list[str]):
    """A string for each column, in upper case, with a letter for each of `taxa`.

    `ambiguous` has the letters that each gap or IUPAC code in it may stand for.
    """

    def __init__(self, columns: Iterable[str], taxa: tuple[str, ...], ambiguous: dict[str, str]) -> None:
        super().__init__(columns)
        self.taxa, self.ambiguous = taxa, ambiguous


def read_alignment(path: FilePath, taxa: Sequence[str] | None = None) -> Alignment:
    """The columns of an alignment, for a batch. With no `taxa` they have every sequence, in the order of the file."""
    file = file_name(path)
    records = _records(read_text(path), file)
    if not records:
        raise DataError(f"{file} has no sequence")
    rows = records if taxa is None else _in_order(records, taxa, file)
    for row in rows:
        if len(row.letters) != len(rows[0].letters):
            raise DataError(
                f"{_place(row, file)}: {quote(row.name)} has {len(row.letters):,} letters, but {quote(rows[0].name)} "
                f"has {len(rows[0].letters):,}. Are the sequences aligned?"
            )
        if found := re.search(r"[^A-Za-z.?~*-]", row.letters):
            raise DataError(f"{_place(row, file)}: letter {found.end()} of {quote(row.name)} is {quote(found[0])}")
    if not rows[0].letters:
        raise DataError(f"{_place(rows[0], file)}: the sequences have no letters")
    sequences = [row.letters.upper() for row in rows]
    names = tuple(row.name for row in rows) if taxa is None else tuple(taxa)
    return Alignment(map("".join, zip(*sequences)), names, _codes("".join(sequences)))


def _place(record: NamedSequence, file: str) -> str:
    return f"{file}:{record.line}" if record.line else file


class _EndingText(io.StringIO):
    """Some of Biopython's readers keep asking for lines at the end of a file that is cut short."""

    _reads_past_end = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._reads_past_end += not line
        if self._reads_past_end > 100:
            raise ValueError("the file ends early")
        return line


def _records(text: str, file: str) -> list[NamedSequence]:
    kinds = next((kinds for start, kinds in FORMATS.items() if re.match(start, text.lstrip())), None)
    if kinds is None:
        lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
        return list(fasta_records(lines, file))
    length = None
    if kinds[0].startswith("phylip"):
        _check_counts(text, file)
        length = text.split(maxsplit=2)[1].lstrip("0")
    reader = require("Bio.AlignIO", "bio", f"reading {file}, which is not FASTA,")
    faults = []
    for kind in kinds:
        try:
            found = reader.read(_EndingText(text.lstrip()), kind)
        except Exception as error:  # Biopython's readers fail in many ways.
            faults.append(str(error) or type(error).__name__)
            continue
        # In the wrong dialect of PHYLIP, letters are taken for a part of the name.
        if length not in (None, str(found.get_alignment_length())):
            faults.append(f"the sequences have {found.get_alignment_length()} letters, but the header says {length}")
        else:
            return [NamedSequence(0, record.id, str(record.seq)) for record in found]
    raise DataError(f"{file} is not one whole alignment in the {kinds[0].partition('-')[0]} format: {faults[0]}")


def _check_counts(text: str, file: str) -> None:
    """Biopython loops over the counts that a PHYLIP header gives, and never ends if there are no sequences."""
    for number, line in enumerate(text.split("\n"), 1):
        counts = re.fullmatch(r"\s*([+-]?\d+(?:_\d+)*)\s+([+-]?\d+(?:_\d+)*)\s*", line)
        if counts and not all(0 < float(count) <= len(text) for count in counts.groups()):
            raise DataError(f"{file}:{number}: the file cannot have this many sequences and letters")


def _in_order(records: list[NamedSequence], taxa: Sequence[str], file: str) -> list[NamedSequence]:
    """A taxon is a record's whole title or its first word. Newick writes a space as `_`, so failing that they match."""
    if isinstance(taxa, str) or not isinstance(taxa, Sequence) or not taxa or not all(isinstance(t, str) for t in taxa):
        raise DataError(f"the taxa must be a list of names, not {quote(taxa)}")
    exact: dict[str, list[NamedSequence]] = {}
    loose: dict[str, list[NamedSequence]] = {}
    for record in records:
        for name in {record.title, record.name}:
            exact.setdefault(name, []).append(record)
            loose.setdefault(name.replace(" ", "_"), []).append(record)
    rows = []
    for taxon in map(compose, taxa):
        found = exact.get(taxon) or loose.get(taxon.replace(" ", "_"))
        if not found:
            raise DataError(f"{file} has no sequence for {quote(taxon)}{suggestion(taxon, [r.name for r in records])}")
        if len(found) > 1:
            raise DataError(f"{_place(found[1], file)}: this is a second sequence for {quote(taxon)}")
        rows.append(found[0])
    return rows


def _codes(letters: str) -> dict[str, str]:
    """The sequences are nucleotides unless they have a letter that only amino acids have."""
    present = set(letters)
    is_nucleic = present <= {*"ACGTU", *NUCLEOTIDE_CODES}
    codes = NUCLEOTIDE_CODES if is_nucleic else AMINO_ACID_CODES
    thymine = "U" if is_nucleic and "U" in present and "T" not in present else "T"
    if is_nucleic and thymine == "T":
        codes = {**codes, "U": "T"}
    return {code: meaning.replace("T", thymine) for code, meaning in codes.items() if code in present}
