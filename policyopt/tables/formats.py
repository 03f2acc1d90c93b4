"""Tell a file's format by its content, unpack it in memory if need be, and hand it to its reader."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from policyopt.errors import InputError, import_extra
from policyopt.problem.notes import Notes
from policyopt.problem.section import Section, shown
from policyopt.tables.grids import Grid, check_size, object_grid, text_grid
from policyopt.tables.text import MAX_BYTES, decode, read_bytes
from policyopt.tables.workbooks import workbook_grid

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OFFICE = b"\xd0\xcf\x11\xe0"  # the container of .xls, of .doc, and of any encrypted workbook
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_STREAMS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".parquet")
_ABOUT = re.compile(r"read_?me|licen[cs]e|notes?\b|metadata|\._", re.IGNORECASE)
_UNSUPPORTED = {
    rb"%PDF": "a PDF document",
    rb"\s*(?i:<!doctype html|<html|<table|<head|<meta)": "a web page (HTML)",
    rb"\s*<\?xml": "an XML document",
    rb'\s*(?:\{\s*"|\[\s*[\[{])': "JSON",
    rb"\{\\rtf": "a rich text (RTF) document",
    rb"version https://git-lfs": "a Git LFS pointer (`git lfs pull` fetches the real file)",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"(?s:.{257})ustar": "a tar archive",
    rb"SQLite format": "an SQLite database",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81|HEADER RECORD\*": "a SAS file",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or NetCDF file",
    rb"ARROW1|FEA1": "an Arrow (Feather) file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
}
_UNSUPPORTED_MEMBERS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "an Apple Numbers document",
}


def file_grid(path: Path, options: Section, names: Sequence[str], notes: Notes) -> Grid:
    """The grid of a file in any format. `names` are texts that it should hold, which can decide its encoding."""
    source = str(path)
    sheet = str(options.data.get("sheet", ""))
    data = read_bytes(path)
    kind = _format_of(data, source)
    if kind == "archive":
        data, sheet = _unpacked(data, source, sheet, notes)
        kind = _format_of(data, source)
    if kind == "archive":
        raise InputError("this is an archive within an archive; unpack it first", source=source)
    if kind.startswith("."):
        return workbook_grid(data, kind, source, sheet, notes, options.flag("count", False))
    if sheet:
        raise InputError(f"{source} is not a workbook, so it has no sheets", options.at("sheet"))
    if kind == "parquet":
        return _parquet_grid(data, source)
    separator = options.text("separator", "")
    if len(separator) > 1 or separator in ('"', "\n", "\r"):
        raise InputError(f"must be one character; got {shown(separator)}", options.at("separator"))
    decoded = decode(data, source, options.text("encoding", ""), names)
    del data  # it may be large
    if decoded.guess:
        notes.say(f"It is not UTF-8, and is read as {decoded.guess}.")
    return text_grid(decoded.text, source, separator)


def _format_of(data: bytes, source: str) -> str:
    """A workbook's usual suffix, or "archive", "parquet" or "text". Any other format is refused by its name."""
    if data.startswith(_ZIP):
        return _zip_format(data, source)
    if data.startswith(_OFFICE):
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise _unsupported("a workbook with a password", source)
        if "WordDocument".encode("utf-16-le") in data:
            raise _unsupported("a Word document", source)
        return ".xls"
    if data.startswith(tuple(_STREAMS)):
        return "archive"
    head = data[:1000].removeprefix(b"\xef\xbb\xbf")
    for signature, name in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise _unsupported(name, source)
    return "parquet" if data.startswith(b"PAR1") and b"\0" in data else "text"


def _zip_format(data: bytes, source: str) -> str:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError("this workbook or .zip archive is damaged, or was cut short", source=source) from None
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise _too_large(source)
    names = {member.filename for member in members}
    if marks := names & _UNSUPPORTED_MEMBERS.keys():
        raise _unsupported(_UNSUPPORTED_MEMBERS[min(marks)], source)
    if "[Content_Types].xml" in names:
        return ".xlsx"
    return ".ods" if "content.xml" in names else "archive"


def _unsupported(name: str, source: str) -> InputError:
    return InputError(f"this is {name}, which policyopt cannot read; save the table as CSV or .xlsx", source=source)


def _too_large(source: str) -> InputError:
    return InputError(f"an archive or a workbook may unpack to at most {MAX_BYTES // 1_000_000} MB", source=source)


def _unpacked(data: bytes, source: str, sheet: str, notes: Notes) -> tuple[bytes, str]:
    """The one table in an archive, and `sheet` unless it served to choose that table."""
    try:
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            name, sheet = _member(archive.namelist(), sheet, source)
            notes.say(f'The table in the archive is "{name}".')
            stream = archive.open(name)
        else:
            stream = next(opener for mark, opener in _STREAMS.items() if data.startswith(mark))(io.BytesIO(data))
        with stream:
            content = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        cause = "it has a password" if "password" in str(error) else f"it is damaged, or was cut short ({error})"
        raise InputError(f"cannot unpack this archive: {cause}", source=source) from None
    if len(content) > MAX_BYTES:
        raise _too_large(source)
    return content, sheet


def _member(names: list[str], sheet: str, source: str) -> tuple[str, str]:
    files = {name: PurePosixPath(name) for name in names if not name.endswith("/") and "__MACOSX" not in name}
    if named := [name for name, path in files.items() if sheet in (name, path.name, path.stem)]:
        return named[0], ""
    tables = [name for name, path in files.items() if path.suffix.lower() in _TABLE_SUFFIXES] or list(files)
    tables = [name for name in tables if not _ABOUT.match(files[name].name)] or tables
    if not tables:
        raise InputError("this archive is empty", source=source)
    if len(tables) > 1:
        message = f"this archive holds {len(tables)} tables; name one with `sheet`: {', '.join(tables[:12])}"
        raise InputError(message, source=source)
    return tables[0], sheet


def _parquet_grid(data: bytes, source: str) -> Grid:
    try:
        parquet = import_extra("pyarrow.parquet", "parquet", "a Parquet file")
    except InputError as error:
        raise InputError(error.message, source=source) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        if sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)) > MAX_BYTES:
            raise _too_large(source)
        check_size(about.num_rows * about.num_columns, source)
        frame = file.read(use_threads=False).to_pandas()
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"cannot read this as a Parquet file: {error}", source=source) from None
    return object_grid(frame, source)
