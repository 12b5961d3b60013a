"""Says where a table's data comes from: a file and an array in it, or numbers given in place."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.reading.checks import as_table

MAX_DATA_MEBIBYTES = 1024
MAX_DATA_NUMBERS = 100_000_000
FILE_KEYS = ("file", "csv", "array", "decimal")  # csv is another name for file
_MOST_LISTED = 30


@dataclass(frozen=True)
class DataFile:
    """A data file is a path with the study's options for it, and the limits of its reader."""

    path: Path
    decimal: str | None = None
    array: str | None = None  # the name of one of several
    most_numbers: int = MAX_DATA_NUMBERS
    most_mebibytes: int = MAX_DATA_MEBIBYTES
    is_series: bool = False  # each row has a time and values; other files may have few numbers

    def too_many(self) -> InputError:
        return InputError(f"the file has more than {self.most_numbers:,} numbers. Thin them out.")


def names_file(value: object) -> bool:
    """Return whether a key's value stands for a file, and not for data given in place."""
    return isinstance(value, str) or (isinstance(value, dict) and bool(value.keys() & FILE_KEYS))


def data_file(value: Any, key: str, folder: Path, options: Collection[str] = ()) -> DataFile:
    """Return the file of `"name"`, or of `{ file = "name", array = "SC", decimal = "," }`."""
    table = {"file": value} if isinstance(value, str) else value
    table = as_table(table, key, (*FILE_KEYS, *options))
    names = [table[x] for x in ("file", "csv") if x in table]
    with blaming(origin(key, value)):
        if len(names) != 1 or not isinstance(names[0], str):
            raise InputError('give the name of a file once, as in file = "data.csv".')
        if not isinstance(table.get("array", ""), str):
            raise InputError('array is the name of an array in the file, as in array = "SC".')
        if table.get("decimal") not in (None, ".", ","):
            raise InputError('decimal is the decimal mark. Write "." or ",".')
        path = folder / os.path.expanduser(names[0])  # noqa: PTH111 (it never raises)
        if not os.path.isfile(path):  # noqa: PTH113
            raise InputError(
                f"there is no file {shown(str(path), 300)}. Give its path from the study's folder."
            )
    return DataFile(path, table.get("decimal"), table.get("array"))


def chosen_array(names: Collection[str], asked: str | None) -> str:
    """Return the name that was asked for or, if none was, that of the file's only array."""
    if asked is not None and asked in names:
        return asked
    if asked is None and len(names) == 1:
        return next(iter(names))
    if not names:
        raise InputError("the file holds no data. Save it again.")
    listed = [shown(name) for name in names][:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED)
    fault = "several arrays" if asked is None else f"no array {shown(asked)}, but only"
    raise InputError(
        f"the file holds {fault}: {', '.join(listed)}. Name one, as in "
        f'{{ file = "...", array = {listed[0]} }}.'
    )


def origin(key: str, value: object) -> str:
    """Return how a message names some data: by its key and, if it has one, its file."""
    return f"{key} = {shown(value, 300)}" if names_file(value) else key


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def finite_numbers(value: Any) -> Floats:
    """Return an array, or nested lists, as floats. It is not copied unless it must be."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("the rows differ in length. Make them equal.") from None
    if array.dtype.kind in "OUS":
        array = np.asarray(value, dtype=object)
        for place, entry in np.ndenumerate(array):
            is_real = isinstance(entry, int | float | np.integer | np.floating)
            if not (is_real and abs(entry) < 2**1023):
                raise not_finite(place, entry)
    elif array.dtype.kind not in "biuf":
        raise InputError(f"the entries have the type {array.dtype}. Give real numbers.")
    numbers = array.astype(float, copy=False)
    if not (is_finite := np.isfinite(numbers)).all():
        place = np.unravel_index(is_finite.argmin(), numbers.shape)
        raise not_finite(place, float(numbers[place]))
    return numbers


def entry_at(*place: Any) -> str:
    return f"entry {[int(index) for index in place]}"


def not_finite(place: tuple[Any, ...], value: object) -> InputError:
    where = f"{entry_at(*place)}: " if place else ""
    return InputError(f"{where}{shown(value)} is not a finite number. Give a plain number.")
