"""Low-level file access: size limits, gzip, text encodings and atomic writes."""

import codecs
import gzip
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

MAX_UNPACKED_BYTES = 4 << 30
# Limits on what a header may declare; they are checked before anything is allocated.
MAX_VARIABLES = 1_000_000
MAX_BLOCKS = 1_000_000
MAX_BLOCK_ENTRIES = 400_000_000  # in all blocks together: one block of order 20,000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FormatError(ValueError):
    """An error in a file's content. `read` adds the file's name to the message."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


def check_declared_sizes(variables: int, orders: list[int], line: int | None = None) -> None:
    """Raises if a declared size exceeds its limit. A diagonal block has a negative order."""
    entries = sum(order * order if order > 0 else -order for order in orders)
    for found, limit, what in (
        (variables, MAX_VARIABLES, "variables"),
        (len(orders), MAX_BLOCKS, "blocks"),
        (entries, MAX_BLOCK_ENTRIES, "entries in its blocks"),
    ):
        if found > limit:
            raise FormatError(f"the file declares {found:,} {what}; the limit is {limit:,}", line)


def read_bytes(path: Path) -> bytes:
    """Returns a file's content, decompressed if it is gzip data, whatever the file's name."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return file.read()
        pieces, size = [], 0
        try:
            with gzip.open(file) as unpacked:
                while piece := unpacked.read(1 << 24):
                    pieces.append(piece)
                    size += len(piece)
                    if size > MAX_UNPACKED_BYTES:
                        raise FormatError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise FormatError(f"the gzip data is damaged or cut off ({error})") from None
    return b"".join(pieces)


def decode(content: bytes) -> str:
    """Decodes a text file, and normalises its line endings.

    Invalid UTF-8 is read as Latin-1, which is safe because only comments depend on the code page.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise FormatError(
                f"the {encoding} text is damaged or cut off ({error.reason})"
            ) from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def remove_partial_files(folder: Path, names: str) -> None:
    """Deletes what a killed `atomic_writer` left for targets that match the regex `names`."""
    for path in folder.glob(".*.partial"):
        if re.fullmatch(rf"\.({names})\.[0-9a-f]{{8}}\.partial", path.name) and path.is_file():
            path.unlink(missing_ok=True)


def remove_partial_files_of(path: Path) -> None:
    target = Path(os.path.realpath(path))
    remove_partial_files(target.parent, re.escape(target.name))


@contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    """Yields a temporary file that replaces `path` once complete. A .gz path is compressed."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            if path.suffix.lower() == ".gz":
                packed: Any
                with gzip.GzipFile(path.name, "wb", fileobj=file, mtime=0) as packed:
                    yield packed
            else:
                yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
