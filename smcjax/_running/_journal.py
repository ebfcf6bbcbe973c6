"""The values of the calls to the host since a checkpoint was saved, in a file beside it.

A resumed run repeats its stage exactly, and so asks for the same calls again.
"""

import contextlib
import struct
import zlib
from pathlib import Path

from ._archive import FilePath

_HEAD = struct.Struct("<32sQQ")  # the name of a batch, the first row, and the number of bytes
_CHECKSUM = struct.Struct("<I")


class Journal:
    """Entries are only appended, so a kill can spoil at most the last."""

    def __init__(self, checkpoint: FilePath) -> None:
        self._path = Path(f"{checkpoint}.calls")
        self._entries: dict[tuple[bytes, int], bytes] = {}

    def read(self) -> None:
        """Take in the file's entries up to the first damaged one, and cut it off there."""
        if not self._path.exists():
            return
        data, begin = self._path.read_bytes(), 0
        while begin + _HEAD.size <= len(data):
            name, row, size = _HEAD.unpack_from(data, begin)
            end = begin + _HEAD.size + size
            if data[end : end + _CHECKSUM.size] != _CHECKSUM.pack(zlib.crc32(data[begin:end])):
                break
            self._entries[name, row], begin = data[end - size : end], end + _CHECKSUM.size
        with self._path.open("r+b") as file:
            file.truncate(begin)

    def recall(self, name: bytes, row: int) -> bytes | None:
        """The values of some rows of a batch, from this one on, if the file had them."""
        return self._entries.get((name, row))

    def keep(self, name: bytes, row: int, values: bytes) -> None:
        """Append such values."""
        entry = _HEAD.pack(name, row, len(values)) + values
        # A full disk must not cost the run its values. The next save reports it.
        with contextlib.suppress(OSError), self._path.open("ab") as file:
            file.write(entry + _CHECKSUM.pack(zlib.crc32(entry)))

    def clear(self) -> None:
        """Empty the file. What was read from it may still belong to a later stage."""
        self._path.unlink(missing_ok=True)
