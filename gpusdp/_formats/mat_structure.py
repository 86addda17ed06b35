"""Checks the framing of a MATLAB 5 file, because SciPy's reader can crash on a damaged one."""

import math
import struct
import zlib
from collections.abc import Iterator

from .files import MAX_UNPACKED_BYTES, FormatError

_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_CHARACTERS, _SPARSE, _LAST_PLAIN_CLASS = 4, 5, 15
_COMPLEX_FLAG, _HEADER_BYTES, _DEEPEST = 0x800, 128, 32


def _damaged(cause: str) -> FormatError:
    return FormatError(f"not a readable MATLAB file: {cause}")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yields the type and the body of each data element."""
    place = 0
    while place < len(content):
        if place + 8 > len(content):
            raise _damaged("it is cut off")
        kind, size = struct.unpack_from(f"{order}II", content, place)
        start, end = place + 8, place + 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8)
        if kind >> 16:  # a small element has its size in the first word
            kind, size, start, end = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        if start + size > min(end, len(content)):
            raise _damaged("it is cut off")
        yield kind, content[start : start + size]
        place = end


def _check_matrix(content: memoryview, order: str, depth: int) -> None:
    elements = list(_elements(content, order))
    if not elements:
        return
    if len(elements[0][1]) != 8 or depth > _DEEPEST:
        raise _damaged("an array has no valid header")
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    array_class, kinds = flags & 0xFF, [kind for kind, _ in elements]
    if array_class <= _LAST_PLAIN_CLASS:
        raw = elements[1][1] if len(elements) > 1 else b""
        sizes = struct.unpack_from(f"{order}{len(raw) // 4}I", raw)
        # Every entry takes at least a byte, and so does every column of a sparse array.
        if math.prod(sizes[1:] if array_class == _SPARSE else sizes) > len(content):
            raise _damaged(f"an array declares a size, {sizes[:4]}, that its data cannot fill")
    if _CHARACTERS <= array_class <= _LAST_PLAIN_CLASS:
        # Flags, dimensions and name; then the indices of a sparse array, and the numbers.
        wanted = 4 + 2 * (array_class == _SPARSE) + bool(flags & _COMPLEX_FLAG)
        if len(kinds) != wanted or _MATRIX in kinds:
            raise _damaged("an array lacks its numbers")
    for kind, inner in elements:
        if kind == _MATRIX:
            _check_matrix(inner, order, depth + 1)
        elif kind not in _NUMERIC_TYPES:
            raise _damaged(f"an array holds data of unknown type {kind}")


def _signature(content: bytes) -> bytes:
    """Returns the header's last four bytes, which give the version and the byte order."""
    return content[_HEADER_BYTES - 4 : _HEADER_BYTES]


def is_hdf5(content: bytes) -> bool:
    return _signature(content) in (b"\0\2IM", b"\2\0MI")


def check_structure(content: bytes) -> None:
    mark = _signature(content)
    if mark not in (b"\0\1IM", b"\1\0MI"):
        raise _damaged("it has no header of version 5 to 7.3")
    order = "<" if mark.endswith(b"IM") else ">"
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        elements = [(kind, body)]
        if kind == _COMPRESSED:
            try:
                unpacked = zlib.decompressobj().decompress(body, MAX_UNPACKED_BYTES)
            except zlib.error as error:
                raise _damaged(str(error)) from None
            elements = list(_elements(memoryview(unpacked), order))
        for inner_kind, inner in elements:
            if inner_kind == _MATRIX:
                _check_matrix(inner, order, 0)
