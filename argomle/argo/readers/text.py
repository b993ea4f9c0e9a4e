"""Delimited text, as people and programs save it."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv

from argomle.argo.readers import cells, preambles
from argomle.argo.readers.names import count_roles
from argomle.argo.readers.reading import NotProfiles, Reading, Unreadable
from argomle.argo.readers.table import Chunk, Table

MAX_LINE = 2**20  # characters
MAX_TITLE_LINES = 1000
BLOCK = 8 * 2**20
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = ("#", "%", "//")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _western(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are from a Western code page, wherever in the file the first of them stands."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("argomle-western", _western)


def decoded(stream: IO[bytes], start: bytes) -> IO[str]:
    """The text of a stream that begins with the bytes `start`."""
    encoding = next((name for mark, name in _BOMS if start.startswith(mark)), "utf-8-sig")
    even, odd = start[0:2000:2].count(0), start[1:2000:2].count(0)
    if encoding == "utf-8-sig" and max(even, odd) > len(start[:2000]) / 4 > 4 * min(even, odd):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    return io.TextIOWrapper(stream, encoding, "argomle-western" if encoding == "utf-8-sig" else "replace")


@dataclass
class _Header:
    line: int
    delimiter: str
    names: list[str]
    score: int
    passed_over: set[int] = field(default_factory=set)


def text_table(open_text: Callable[[], IO[str]], reading: Reading) -> Table:
    with open_text() as file:
        lines = file.read(2 * MAX_LINE).split("\n")
    lines = lines[
        : next((n for n, line in enumerate(lines) if not line.startswith(_COMMENT)), 0) + MAX_TITLE_LINES + 50
    ]
    if not any(line.strip(" \t\0\x1a") for line in lines):
        raise Unreadable("it is empty")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", "".join(lines[:20])[:2000].rstrip("\0"))) > 3:
        raise Unreadable("not a format that argomle reads: it is neither text, NetCDF, Parquet, Excel nor MATLAB")
    preambles.refuse_other_formats("\n".join(line[:200] for line in lines[:3]))
    constants = preambles.constants(lines)
    if "itp" in constants:
        lines[:2] = "", ""
    header = _find_header(lines, reading)
    if header.names[:1] == ["file"] and "date_update" in header.names:
        raise NotProfiles("index")
    if header.names[:3] == ["PLATFORM_CODE", "PARAMETER_NAME", "START_DATE"]:
        raise NotProfiles("grey list")
    attrs, hints = preambles.odv_columns(header.names, "\n".join(lines[: header.line]))
    if reading.verbatim:  # as pandas tells columns of one name apart
        header.names = [
            f"{name}.{n}" if (n := header.names[:at].count(name)) else name for at, name in enumerate(header.names)
        ]
    skip, units = header.line + 1, {}
    row = _split(lines[skip], header.delimiter) if skip < len(lines) else []
    if _is_units(row, header) or (preambles.is_exchange(lines) and "DBAR" in "".join(row).upper()):
        skip, units = skip + 1, {name: unit.strip("()[]") for name, unit in zip(header.names, row, strict=False)}
    first = _split(lines[skip], header.delimiter) if skip < len(lines) else []
    if len(first) == len(header.names) + 1 and first[-1] and lines[skip].startswith('"1"'):
        header.names.insert(0, "")  # R's write.table gives its row names no heading

    def chunks(columns: list[str]) -> Iterator[Chunk]:
        with open_text() as file:
            for _ in range(skip):
                file.readline()
            for line, block in _blocks(file, skip + 1):
                yield _parse(block, line, header, columns, reading.verbatim)

    return Table(header.names, chunks, units, attrs, hints, header.passed_over).with_constants(constants)


def _split(line: str, delimiter: str) -> list[str]:
    if len(line) > MAX_LINE:
        raise Unreadable(f"it has a line of over {MAX_LINE:,} characters, so it is not a table")
    try:
        row: list[str] = next(_rows(line.replace("\0", ""), delimiter), [])
    except csv.Error:
        return []
    return [cell.strip().strip("\ufeff\u200b'") for cell in row]


def _rows(text: str, delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if delimiter == " ":
        text = text.replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: list[str], reading: Reading) -> _Header:
    """The line, and the delimiter, that give the most names of position and time; failing that, the widest."""
    given = {name.strip().lower() for name in reading.settings.columns.values() if name}
    best, best_rank = _Header(0, ",", [], 0), (-1, False, 0)
    for number, line in enumerate(lines):
        if number >= MAX_TITLE_LINES and line.startswith(_COMMENT):
            continue
        bare = line.lstrip().lstrip("#%/").lstrip(" ") if line.lstrip().startswith(_COMMENT) else line
        numeric = False
        for delimiter in _DELIMITERS:
            if delimiter not in line and best.names:
                continue
            names = _split(line if bare[:1] == delimiter else bare, delimiter)
            score = count_roles(names) + sum(name.lower() in given for name in names)
            digits = sum(bool(re.fullmatch(r"[-+]?[\d.,]*\d", name)) for name in names)
            numeric |= delimiter == best.delimiter and digits >= 2 and len(names) >= len(best.names) - 1 and not score
            # Words in a title are no match for delimited names, nor a comment for a line that is not one.
            rank = (min(score, 2) * 2 - (delimiter == " "), bare is line, score or len(names) - number)
            if any(names) and (rank > best_rank or (rank == best_rank and score > 1 and number > best.line)):
                best, best_rank = _Header(number, delimiter, names, score), rank
        if numeric and best.score >= 2 and bare is line:
            break
    while best.delimiter == " " and best.names and not best.names[-1]:
        best.names.pop()
    return best


def _is_units(row: list[str], header: _Header) -> bool:
    """ERDDAP's second line, or a rule of dashes: words, and no number."""
    numbers = any(re.match(r"[-+−]?[.,]?\d", cell) and not re.fullmatch(r"1|1e-0?\d|0\.001", cell) for cell in row)
    return not numbers and 1 < len(row) <= len(header.names) + 1 and any(cells.text(cell) for cell in row)


def _in_quotes(text: str) -> bool:
    return '"' in text and text.count('"') % 2 == 1


def _blocks(file: IO[str], line: int) -> Iterator[tuple[int, str]]:
    """Whole rows, some megabytes at a time, with the number of the first line."""
    while block := file.read(BLOCK):
        block += file.readline(MAX_LINE + 1)
        extra = 0
        inside_quotes = _in_quotes(block)
        while inside_quotes and extra < 100 and (more := file.readline(MAX_LINE + 1)):
            block, extra, inside_quotes = block + more, extra + 1, not _in_quotes(more)
        start = 0
        while start + MAX_LINE < len(block):
            end = block.rfind("\n", start, start + MAX_LINE + 1)
            if end < 0:
                number = line + block.count("\n", 0, start)
                raise Unreadable(f"line {number:,} has over {MAX_LINE:,} characters, so it is not a row of a table")
            start = end + 1
        yield line, block
        line += block.count("\n")


def _parse(block: str, line: int, header: _Header, columns: list[str], verbatim: bool) -> Chunk:
    places = {column: header.names.index(column) for column in columns}
    marks = (*_COMMENT, header.names[0] + header.delimiter if header.names[0] else "#")
    # One character is found many times quicker than several.
    irregular = block.startswith(marks) or any(mark[0] in block and "\n" + mark in block for mark in marks)
    if not (irregular or header.delimiter == " " or "\0" in block or "\x1a" in block or _in_quotes(block)):
        names = [str(place) for place in places.values()]
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(data := block.encode(errors="replace")),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(len(header.names))))
                ),
                pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=names,
                    strings_can_be_null=not verbatim,
                ),
            )
            return {column: table[str(place)].combine_chunks() for column, place in places.items()}
        except pa.ArrowInvalid:
            pass  # rows of unequal length
    kept: dict[str, list[str | None]] = {column: [] for column in columns}
    for row in _irregular_rows(block, line, header):
        for column, place in places.items():
            kept[column].append((row[place] if verbatim else row[place].strip() or None) if place < len(row) else None)
    return {column: pa.array(values, pa.string()) for column, values in kept.items()}


def _irregular_rows(block: str, line: int, header: _Header) -> Iterator[list[str]]:
    """The slow way, past comments, repeated headings, footers and rows that omit their last empty cells."""
    if "\0" in block.rstrip("\0"):
        number = line + block.count("\n", 0, block.index("\0"))
        raise Unreadable(f"line {number:,} holds zero bytes, so the file is damaged. Copy or save it again")
    block = re.sub(r"(?m)^[ \t]*(?:#(?!N/A)|%|//).*", "", block.rstrip("\0\x1a"))
    width, last = len(header.names), block.count("\n") + 1
    reader, before, short, ended = _rows(block, header.delimiter), 0, 0, False
    try:
        for row in reader:
            number, before = line + before, reader.line_num
            while len(row) > width and not row[-1].strip():
                row.pop()
            if row and row[-1].endswith("\n") and row[-1].count("\n") > 1 and before >= last - 1:
                raise Unreadable(f"a quote opened on line {number:,} is never closed. Close or remove it")
            numbers = sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in row[:50]) if len(row) != width else 2
            if not any(row):
                continue
            if row[0].lstrip("\ufeff") == header.names[0] != "" or row[0].strip() == "END_DATA":
                ended = row[0].strip() == "END_DATA"  # in CCHDO's format, anything may follow
                continue
            if ended and row[0] == "CTD":
                raise Unreadable(f"another cast's file begins on line {number:,}. Give the files apart, or in a zip")
            if ended or numbers < (1 if before == last else 2):
                header.passed_over.add(number)
                continue
            if len(row) > width or (len(row) < width and header.delimiter == " "):
                raise Unreadable(
                    f"line {number:,} has {len(row)} cells under {width} column names. "
                    "Quote cells that hold the delimiter, and write NaN in empty ones if spaces divide them"
                )
            if len(row) < width and before == last and not short and row[0][:1] and not row[0][0].isalpha():
                raise Unreadable(f"truncated: it ends in the middle of line {number:,}. Copy or save it again")
            short += len(row) < width
            yield row
    except csv.Error as error:
        raise Unreadable(f"line {line + before:,} cannot be read ({error}). Look for an unclosed quote") from None
