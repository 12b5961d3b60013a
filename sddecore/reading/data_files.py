"""Where a table's data comes from: a text file, a .npy file, or numbers given in place."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, shown
from sddecore.reading.checks import as_table

MAX_DATA_MEBIBYTES = 1024
MAX_DATA_NUMBERS = 100_000_000


@dataclass(frozen=True)
class DataFile:
    path: Path
    decimal: str | None = None
    most_numbers: int = MAX_DATA_NUMBERS
    most_mebibytes: int = MAX_DATA_MEBIBYTES

    @property
    def is_npy(self) -> bool:
        return self.path.suffix.lower() == ".npy"

    def too_many(self) -> InputError:
        return InputError(f"the file has more than {self.most_numbers:,} numbers. Thin them out.")

    def load(self) -> Array:
        try:
            array = np.lib.format.open_memmap(self.path, mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(
                f"this is not a whole .npy file of numbers ({str(error)[:100]}). "
                "Write it with np.save, from an array of floats."
            ) from None
        if array.size > self.most_numbers:
            raise self.too_many()
        return np.asarray(array)


def names_file(value: object) -> bool:
    return isinstance(value, str) or (
        isinstance(value, dict) and bool(value.keys() & {"csv", "decimal"})
    )


def data_file(value: Any, key: str, folder: Path, options: Collection[str] = ()) -> DataFile:
    """The file of `"name"` or `{ csv = "name", decimal = "," }`."""
    table = {"csv": value} if isinstance(value, str) else value
    table = as_table(table, key, ("csv", "decimal", *options), required=("csv",))
    with blaming(origin(key, value)):
        if not isinstance(table["csv"], str):
            raise InputError('give the name of a file, as in "data.csv".')
        if table.get("decimal") not in (None, ".", ","):
            raise InputError('decimal is the decimal mark. Write "." or ",".')
        path = folder / os.path.expanduser(table["csv"])  # noqa: PTH111 (it never raises)
        if not os.path.isfile(path):  # noqa: PTH113
            raise InputError(
                f"there is no file {shown(str(path), 300)}. Give its path from the study's folder."
            )
    return DataFile(path, table.get("decimal"))


def origin(key: str, value: object) -> str:
    """How a message names some data: by its key and, if it has one, its file."""
    return f"{key} = {shown(value, 300)}" if names_file(value) else key


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def finite_numbers(value: Any) -> Floats:
    """An array, or nested lists, as floats. It is not copied unless it must be."""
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
