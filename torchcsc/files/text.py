"""A matrix in text, as people, spreadsheets, NumPy and MATLAB write it.

``numpy.loadtxt`` must be told the dialect and how many lines to skip. This module finds them out,
and stops wherever two readings are possible.
"""

import csv
import itertools
import json
import re
from typing import NamedTuple

import numpy as np

from torchcsc.files.source import ContentError

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_TO_PYTHON = str.maketrans(",dD", ".ee")
# What programs write for a value that they lack: neither a comment nor a title.
_NO_VALUE = r"(?i:[+-]?(nan|inf|infinity)|n/?a|null|none|#n/a|#[a-z/0]+[!?]|#{2,}(?=[,;\t]))"
_COMMENT = re.compile(rf'^\s*"?(%|//)|(^\s*"?|\s)(?!{_NO_VALUE})#|\s(%|//)\s*[^\W\d]')
_SEPARATORS = ' \t,;"'
# Numbers are ASCII in every code page, so other bytes may be read as Windows-1252 without harm.
_SUBSTITUTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_SUBSTITUTES |= {0xFEFF: "", 0x2212: "-"}
_NOT_TEXT = "it is neither text nor a supported image, .npy or .mat file"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_matrix(content: bytes) -> np.ndarray:
    """Parse the bytes of a text file into a 2-D float64 array."""
    lines = _data_lines(_decode(content))
    delimiter = _delimiter(list(lines.values()))
    rows = [_Row(number, _split(number, line, delimiter)) for number, line in lines.items()]
    margin = min(next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows)
    rows = [_Row(row.line, row.cells[margin:]) for row in rows]
    _check_numbers(rows)
    _check_rectangle(rows)
    _check_decimal_mark(rows, delimiter)
    matrix = np.array([[float(cell.translate(_TO_PYTHON)) for cell in row.cells] for row in rows])
    _check_no_labels(matrix)
    return matrix


def _decode(content: bytes) -> str:
    try:
        text = content.decode(json.detect_encoding(content), "surrogateescape").rstrip("\x1a")
    except UnicodeDecodeError:
        raise ContentError(_NOT_TEXT) from None
    if re.search(r"[\0-\x08\x0e-\x1f]", text):
        raise ContentError(_NOT_TEXT)
    return text.translate(_SUBSTITUTES)


def _data_lines(text: str) -> dict[int, str]:
    """Return the lines that hold the matrix, keyed by their number in the file."""
    lines: dict[int, str] = {}
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        if re.search("[#%/]", line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
        if line.strip().strip(_SEPARATORS) and (lines or not _is_title(line)):
            lines[number] = line
    if not lines:
        raise ContentError("it has no rows of numbers")
    return lines


def _is_title(line: str) -> bool:
    """Return whether a line is a title, and not a first row with a typing error."""
    tokens = re.findall(r'[^\s,;"]+', line)
    numbers = sum(bool(_NUMBER.fullmatch(token)) for token in tokens)
    if 2 * numbers > len(tokens) or any(re.fullmatch(_NO_VALUE, token) for token in tokens):
        return False
    if any(re.search(r"[^\W\d_]{3}|^\d+[x×]\d+$", token) for token in tokens):
        return True
    return not any(re.match(r"\W*\d", token) for token in tokens)


def _delimiter(lines: list[str]) -> str:
    """Detect the delimiter: a semicolon, a comma, a tab, or a space for any run of blanks."""
    text = "\n".join(line.strip() for line in lines)
    if ";" in text:
        return ";"
    # Blanks between two numbers are the delimiter, and then a comma is a decimal mark.
    if "," in text and not re.search(r"[^\s,][ \t]+[^\s,]", text):
        return ","
    if any("\t" in line for line in lines) and not re.search(r"\S +\S", text):
        return "\t"
    return " "


def _split(number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ContentError(f"line {number} is not a row of numbers ({error})") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_numbers(rows: list[_Row]) -> None:
    for row in rows:
        for column, cell in enumerate(row.cells, start=1):
            if _NUMBER.fullmatch(cell):
                continue
            if not cell:
                raise ContentError(
                    f"line {row.line}, column {column} is empty; "
                    "write 0 for no weight, and leave out row and column labels"
                )
            titled = row is not rows[0] and _is_title(" ".join(row.cells))
            raise ContentError(
                f"line {row.line}, column {column}: {cell[:30]!r} is not a number"
                + ("; a file holds one array, not several, and notes start with #" * titled)
            )


def _check_rectangle(rows: list[_Row]) -> None:
    # Rows on consecutive lines have the same difference between line number and index.
    runs = itertools.groupby(enumerate(rows), key=lambda pair: pair[1].line - pair[0])
    blocks = [[len(row.cells) for _, row in run] for _, run in runs]
    if len(blocks) > 1 and all(len(block) > 1 and len(set(block)) == 1 for block in blocks):
        widths = {block[0] for block in blocks}
        if len(widths) > 1 or all(len(block) == block[0] for block in blocks):
            raise ContentError(
                f"it holds several arrays (a second starts on line {rows[len(blocks[0])].line}); "
                "save the PSF by itself"
            )
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise ContentError(
                f"its rows are ragged: line {first.line} has {len(first.cells)} values "
                f"but line {row.line} has {len(row.cells)}"
            )


def _check_decimal_mark(rows: list[_Row], delimiter: str) -> None:
    """Refuse commas and points that could be read in two ways."""

    def find(pattern: str) -> tuple[int, str] | None:
        search = re.compile(pattern).search
        return next(((row.line, cell) for row in rows for cell in row.cells if search(cell)), None)

    comma, point = find(","), find(r"\.")
    if comma and point:
        raise ContentError(
            f"line {comma[0]} has {comma[1]!r} but line {point[0]} has {point[1]!r}; "
            "use one decimal mark and no thousands separators"
        )
    # If every value has a thousands separator, both readings are the same once normalised.
    grouped = comma or (point if delimiter == ";" else None)
    decimal = r"^(?![+-]?[1-9]\d{0,2}[.,]\d{3}$).*[.,]"
    if grouped and not find(decimal) and find(r"^[+-]?0*[1-9]\d*$"):
        raise ContentError(
            f"line {grouped[0]}: {grouped[1]!r} may have a decimal mark or a thousands separator; "
            "write it without the separator, or with a fourth decimal"
        )
    if delimiter == "," and not (comma or point):
        fractions = all(row.cells[0] == "0" and len(row.cells) == 2 for row in rows)
        if fractions or find(r"^0\d"):
            raise ContentError(
                "its commas may be decimal marks or may separate columns; "
                "use decimal points, or end each value with a semicolon"
            )


def _check_no_labels(matrix: np.ndarray) -> None:
    """Refuse the numbers or coordinates that tables have along their edges."""
    advice = "save it without header and index, or as .npy if those are weights"
    if _lists_pixels(matrix):
        raise ContentError("it lists coordinates and a value on each line; save it as a table")
    for name, table in (("row", matrix), ("column", matrix.T)):
        labels, values = table[0], table[1:]
        if min(table.shape) > 3 and _is_ramp(labels[1:]) and _is_ramp(values[:, 0]):
            labels, values = labels[1:], values[:, 1:]  # The corner holds anything.
        if not _is_ramp(labels) or (len(labels) > 2 and all(map(_is_ramp, values))):
            continue
        # A short ramp can be chance, so it needs a second sign.
        whole = (labels == labels.round()).all()
        square, counts = len(values) == len(labels), labels[1] - labels[0] == 1
        unlike = labels.min() < 0 <= values.min(initial=0) or (
            whole and (values != values.round()).any()
        )
        short = square and counts and unlike if len(labels) == 2 else square or unlike
        if len(labels) > 3 or short:
            first = ", ".join(f"{label:g}" for label in labels[:3])
            raise ContentError(f"its first {name} counts {first}, like labels; {advice}")


def _is_ramp(line: np.ndarray) -> bool:
    """Return whether the values rise or fall in equal steps, to within their rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff(line)
        return len(line) > 1 and bool((np.abs(steps - steps[0]) < 0.02 * abs(steps[0])).all())


def _lists_pixels(matrix: np.ndarray) -> bool:
    """Return whether the two columns before the last list every point of a grid once."""
    if matrix.shape[1] not in (3, 4) or len(matrix) < 6:
        return False
    places = matrix[:, -3:-1]
    axes = [np.unique(column) for column in places.T]
    whole = len(np.unique(places, axis=0)) == len(places) == len(axes[0]) * len(axes[1])
    return whole and all(map(_is_ramp, axes))
