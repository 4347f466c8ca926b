"""Telling whether a classic NetCDF file is whole, which the library does not check."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import BinaryIO

# Bytes in each of the classic formats' types, by the type's number.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def require_whole(file: BinaryIO, path: Path) -> None:
    """Raise if a classic file is shorter than its header says: the library would read zeros."""
    size = path.stat().st_size
    try:
        needed = _ClassicHeader(file, size).end_of_data()
    except (EOFError, LookupError):
        raise OSError(
            f"{path} is truncated or damaged within its header: copy or write it again"
        ) from None
    if size < needed:
        raise OSError(
            f"{path} is truncated: it has {size:,} of the {needed:,} bytes that its header "
            "describes. Copy or write it again"
        )


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        file.seek(3)
        version = self.number(1)
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def number(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_width)

    def skip_values(self, item_size: int = 1) -> None:
        length = self.count() * item_size
        if length > self.size:
            raise EOFError
        self.file.seek(length + -length % 4, os.SEEK_CUR)

    def named_items(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self.skip_values()
            self.skip_values(_TYPE_SIZES[self.number(4)])

    def end_of_data(self) -> int:
        """Return the offset just past the last value of any variable."""
        records = self.count()
        if records == 256**self.count_width - 1:  # a stream, which does not state its length
            records = 0
        lengths = []
        for _ in self.named_items():
            self.skip_values()
            lengths.append(self.count())
        self.skip_attributes()
        ends, in_record = [0], []
        for _ in self.named_items():
            self.skip_values()
            shape = [lengths[self.count()] for _ in range(self.count())]
            self.skip_attributes()
            size = _TYPE_SIZES[self.number(4)] * math.prod(n for n in shape if n)
            self.count()  # the stated size, which overflows in large files
            begin = self.number(self.offset_width)
            if shape and shape[0] == 0:
                in_record.append((begin, size))
            else:
                ends.append(begin + size)
        # Records are padded to four bytes, unless they hold one variable only.
        stride = sum(size + (-size % 4 if len(in_record) > 1 else 0) for _, size in in_record)
        if records:
            ends += [begin + (records - 1) * stride + size for begin, size in in_record]
        return max(ends)
