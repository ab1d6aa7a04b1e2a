import codecs
import gzip
import unicodedata

import pytest

from api_programs import write
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import parse_json, read_lines, read_text

TEXT = "café €5\n\nnaïve ’s \n"
FORMS = {
    "utf-8": TEXT.encode(),
    "mark": codecs.BOM_UTF8 + TEXT.encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "windows-1252": TEXT.encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
    "no last newline": TEXT[:-1].encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    assert read_text(write(tmp_path / "f", FORMS[form])) == TEXT


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"\x7fELF\x02\x01\x01\x00\x00\x00" * 9, "f:1: this is not a text file"),
        ("é\n".encode() + "x\né\n".encode("latin-1"), "f:3: the file mixes encodings"),
        (TEXT.encode("utf-16")[:-1], "not a text file"),
        (gzip.compress(b"a\n" * 999, mtime=0)[:-9], "damaged gzip"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, complaint):
    with pytest.raises(DataError, match=complaint):
        read_text(write(tmp_path / "f", content))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(DataError, match=f"cannot read {path}"):
            read_text(path)


def test_lines_are_read_as_they_are_asked_for(tmp_path):
    lines = read_lines(write(tmp_path / "f", b"first\n" + b"line\n" * 9999 + b"\0"))
    assert next(lines) == "first"


def test_deep_json_is_an_error():
    with pytest.raises(DataError, match="nested too deeply"):
        parse_json("[" * 200_000, "deep.json")
