"""Opens a data file of any format, as an array, a sparse array or a sheet of text.

The first bytes tell the format. Nothing is ever unpickled, and no matrix is transposed.
"""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import InputError, shown
from sddecore.reading.csv_cells import DataRange
from sddecore.reading.data_files import DataFile, chosen_array
from sddecore.reading.matlab import is_matlab, read_matlab
from sddecore.reading.sheets import Sheet
from sddecore.reading.streams import (
    Stream,
    damaged,
    file_stream,
    text_blocks,
    too_large,
    unpacked,
    zip_members,
)

MAX_WORKBOOK_MEBIBYTES = 128
_MOST_WORKBOOK_ROWS, _MOST_WORKBOOK_CELLS = 2**20, 20_000_000
_MOST_MADE_DENSE = 20_000_000
_BANNER = re.compile(r"\s*%+MatrixMarket\b(.*)", re.I)
_MIRRORED = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# The names that The Virtual Brain gives to the files of a connectivity, by our key for each.
_VIRTUAL_BRAIN = {"weights": "weights", "lengths": "tract_lengths", "nodes": "cent(re|er)s"}


def read_file(file: DataFile, key: str = "") -> Any:
    """Return a Sheet, an array or a sparse array. The key picks from The Virtual Brain's zip."""
    if file.path.suffix.lower() == ".npy":
        _refuse_a_name(file)
        return _mapped_npy(file)
    stream = file_stream(file.path, file.most_mebibytes)
    if _is_zip(file):
        return _from_zip(file, key)
    if is_matlab(stream.start(), file):
        return read_matlab(file)
    _refuse_a_name(file)
    return _from_stream(file, stream)


def read_dense(file: DataFile) -> Sheet | Array:
    """Return the file's contents, with any sparse array filled in."""
    found = read_file(file)
    if not hasattr(found, "toarray"):
        return found
    if math.prod(found.shape) > (most := min(file.most_numbers, _MOST_MADE_DENSE)):
        raise replace(file, most_numbers=most).too_many()
    return found.toarray()


def has_centres(file: DataFile) -> bool:
    """Return whether the file is The Virtual Brain's zip, with the file that names its regions."""
    return _is_zip(file) and bool(
        _usual_member(zip_members(file.path, file.most_mebibytes), "nodes")
    )


def _is_zip(file: DataFile) -> bool:
    start = file_stream(file.path, file.most_mebibytes).start()
    return start.startswith((b"PK\3\4", b"PK\5\6"))


def _refuse_a_name(file: DataFile) -> None:
    if file.array is not None:
        raise InputError("this file holds a single array, which has no name. Leave out array.")


def _from_stream(file: DataFile, stream: Stream) -> Any:
    stream = unpacked(stream)
    if stream.start().startswith(b"\x93NUMPY"):
        return _npy(file, stream)
    if stream.is_packed:  # a first pass keeps nothing, so too much text is refused before its use
        for _ in text_blocks(stream):
            pass
    if banner := _BANNER.match(next(text_blocks(stream))):
        return _matrix_market(file, stream, banner[1].lower().split())
    return Sheet(file, stream)


def _mapped_npy(file: DataFile) -> Array:
    try:
        array = np.lib.format.open_memmap(file.path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"this is not a whole .npy file of numbers ({str(error)[:100]}). "
            "Write it with np.save, from an array of floats."
        ) from None
    if array.size > file.most_numbers:
        raise file.too_many()
    return np.asarray(array)


def _npy(file: DataFile, stream: Stream) -> Array:
    """Return the array of a packed .npy file, whose header is checked before its data is read."""
    npy, start = np.lib.format, io.BytesIO(stream.start())
    with stream.reading():
        is_short = npy.read_magic(start) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            start
        )
        if dtype.hasobject:
            raise InputError(
                f"{stream.name} holds pickled Python objects, which are never loaded because they "
                "can run code. Save an array of numbers or of str, or use scipy.sparse.save_npz."
            )
        if math.prod(shape) > file.most_numbers:
            raise file.too_many()
        if math.prod(shape) * dtype.itemsize > stream.measured_size():
            raise ValueError("the array is smaller than its shape")
        with stream.open() as source:
            return npy.read_array(source, allow_pickle=False)


def _from_zip(file: DataFile, key: str) -> Any:
    members = zip_members(file.path, file.most_mebibytes)
    if "xl/workbook.xml" in members:
        return _from_workbook(file, members)
    members = {name.removesuffix(".npy"): stream for name, stream in members.items()}
    if {"format", "shape", "data"} <= members.keys() and file.array is None:
        return _sparse_npz(file, members)
    if file.array is None:
        name = _usual_member(members, key)
    else:  # the folder and the endings may be left out
        alike = [x for x in members if _stem(x) == _stem(file.array) and file.array in x]
        name = alike[0] if len(alike) == 1 else file.array
    return _from_stream(file, members[chosen_array(members, name)])


def _stem(member: str) -> str:
    return re.sub(r"(\.(txt|csv|tsv|mtx|npy|gz|bz2))+$", "", member.rpartition("/")[2])


def _usual_member(members: dict[str, Stream], key: str) -> str | None:
    """Return the one text file that The Virtual Brain would take for this key, if there is one."""
    pattern = rf"(.*/)?{_VIRTUAL_BRAIN.get(key)}(\.txt)+(\.bz2|\.gz)?"
    found = [x for x in members if key in _VIRTUAL_BRAIN and re.fullmatch(pattern, x, re.I)]
    return found[0] if len(found) == 1 else None


def _sparse_npz(file: DataFile, members: dict[str, Stream]) -> Any:
    """Return what scipy.sparse.save_npz wrote."""
    import scipy.sparse

    if sum(x.declared_size for x in members.values()) > file.most_mebibytes * 2**20:
        raise too_large("the archive", file.most_mebibytes)
    for stream in members.values():
        _npy(file, stream)  # scipy would trust the header
    try:
        matrix = scipy.sparse.load_npz(file.path)  # it never unpickles
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except Exception as error:  # scipy raises errors of many kinds for a damaged file
        raise damaged("the sparse array", error) from None
    return matrix


def _matrix_market(file: DataFile, stream: Stream, banner: list[str]) -> Any:
    """Return the matrix of a .mtx file. scipy's reader would take 0,5 for 0 without a word."""
    match banner:
        case ["matrix", "coordinate" | "array" as layout, field, symmetry] if (
            field in ("real", "double", "integer", "pattern") and symmetry in _MIRRORED
        ):
            is_listed, mirrored = layout == "coordinate", _MIRRORED[symmetry]
        case _:
            raise InputError(
                f"line 1: {shown(' '.join(banner))} is not a kind of real matrix. Begin as in "
                "%%MatrixMarket matrix coordinate real general."
            )
    sheet = Sheet(file, stream, separator=" ")
    sizes = next((x for x in sheet.rows() if not x.cells[0].startswith("%")), sheet.head[-1])
    if not re.fullmatch(r"[0-9]{1,18} " * (2 + is_listed), " ".join(sizes.cells) + " "):
        raise InputError(
            f"line {sizes.line}: {shown(sizes.cells)} is not the size of the matrix. Give the "
            f"numbers of rows and columns{', and of entries' * is_listed}."
        )
    rows, columns, *listed = map(int, sizes.cells)
    if mirrored and rows != columns:
        raise InputError(
            f"line {sizes.line}: a {symmetry} matrix must be square. Correct its size."
        )
    count = rows * (rows + mirrored) // 2 if mirrored else rows * columns
    count, width = (listed[0], 2 + (field != "pattern")) if is_listed else (count, 1)
    if max(count * width, rows, columns) > file.most_numbers:
        raise file.too_many()
    found = sheet.read(DataRange(sizes.line + 1, width, range(width)))
    if len(found.numbers) != count:
        raise InputError(
            f"line {sizes.line} promises {count:,} entries, but {len(found.numbers):,} follow. "
            "Save or copy the file again."
        )
    if is_listed:
        return _from_coordinates(found.numbers, found.lines, (rows, columns), mirrored)
    if not mirrored:
        return found.numbers.reshape(columns, rows).T
    upper = np.zeros((rows, rows))  # the lower triangle is listed, column by column
    upper[np.triu_indices(rows, mirrored < 0)] = found.numbers[:, 0]
    return upper.T + mirrored * np.triu(upper, 1)


def _from_coordinates(entries: Array, lines: Array, shape: tuple[int, int], mirrored: int) -> Any:
    """Return the sparse array of rows that hold two indices from 1, and perhaps a value."""
    import scipy.sparse

    places = entries[:, :2]
    for i in np.flatnonzero(((places < 1) | (places > shape) | (places % 1 != 0)).any(axis=1))[:1]:
        raise InputError(
            f"line {lines[i]}: a matrix of {shape[0]:,} by {shape[1]:,} has no entry at "
            f"({places[i, 0]:.15g}, {places[i, 1]:.15g}). Rows and columns count from 1."
        )
    row, column = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] > 2 else np.ones(len(entries))
    if mirrored:
        has_mirror = row != column
        row, column = np.append(row, column[has_mirror]), np.append(column, row[has_mirror])
        values = np.append(values, mirrored * values[has_mirror])
        lines = np.append(lines, lines[has_mirror])
    order = np.argsort(keys := row * shape[1] + column)
    for i in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
        first, second = sorted(lines[order[i : i + 2]])
        raise InputError(
            f"line {second}: this entry is also at line {first}. List it once"
            f"{', since a symmetric file holds only one triangle' * bool(mirrored)}."
        )
    return scipy.sparse.coo_array((values, (row, column)), shape=shape)


def _from_workbook(file: DataFile, members: dict[str, Stream]) -> Sheet:
    """Return one worksheet as text, so that titles, labels and messages are as in a CSV file."""
    most = min(file.most_mebibytes, MAX_WORKBOOK_MEBIBYTES)
    if sum(x.declared_size for x in members.values()) > most * 2**20:
        raise InputError(f"the workbook would unpack to more than {most} MiB. Save it as CSV.")
    for stream in members.values():
        if replace(stream, most_mebibytes=most).measured_size() != stream.declared_size:
            raise damaged(stream.name, "its size is not the one that it declares")
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading .xlsx needs openpyxl. Run pip install openpyxl, or save the sheet as CSV."
        ) from None
    text = io.StringIO()
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and extensions
            file.path.open("rb") as source,
            closing(openpyxl.load_workbook(source, read_only=True, data_only=True)) as book,
        ):
            filled = {x.title: x for x in book.worksheets if any(map(any, _cell_texts(x)))}
            for cells in _cell_texts(filled[chosen_array(filled, file.array)]):
                if text.tell() + sum(map(len, cells)) > most * 2**20:  # cells may share a text
                    raise too_large("the worksheet", most)
                csv.writer(text, delimiter="\t").writerow(cells if any(cells) else [])
    except InputError:
        raise
    except Exception as error:  # openpyxl raises errors of many kinds for a damaged file
        raise damaged("the workbook", error) from None
    content = text.getvalue().encode(errors="replace")
    stream = Stream("the worksheet", lambda: nullcontext(io.BytesIO(content)), file.most_mebibytes)
    return Sheet(file, stream, separator="\t")


def _cell_texts(worksheet: Any) -> Iterator[list[str]]:
    """Yield each row. A number keeps all its digits, whatever the format that it is shown in."""
    worksheet.reset_dimensions()  # some programs declare them wrongly
    cells = 0
    for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
        if number > _MOST_WORKBOOK_ROWS or (cells := cells + len(row)) > _MOST_WORKBOOK_CELLS:
            raise InputError(
                f"the worksheet {shown(worksheet.title)} spans too many cells. Save it as CSV."
            )
        yield ["" if x is None else re.sub(r"[\t\r\n]", " ", str(x)) for x in row]
