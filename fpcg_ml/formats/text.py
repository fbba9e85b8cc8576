"""Text files as UTF-8 or single-byte lines, whatever their encoding and line ends."""

import codecs
import io
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from fpcg_ml.errors import FpcgError

BATCH_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def decode(raw: bytes) -> str:
    """UTF-8 where it is valid, else Windows-1252, which LabVIEW and LabChart write."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)


def text_encoding(head: bytes) -> str | None:
    """The codec that reads a file starting with `head` as lines of text, or None if it is binary."""
    marked = [codec for mark, codec in _MARKS if head.startswith(mark)]
    for codec in marked[:1] or ("latin-1", "utf-16-le", "utf-16-be"):
        text = head.decode(codec, errors="ignore").rstrip("\0")
        # A comment may hold a stray control code.
        if _CONTROL.subn("", text)[1] > (2 + len(text) // 1000 if len(text) > 100 else 0):
            continue
        # 8-bit samples around 128 hold no control codes either, so ask for UTF-8 or mostly ASCII.
        plain = len(text.encode("ascii", errors="ignore")) >= 0.7 * len(text)
        plain = plain or (codec == "latin-1" and "\ufffd" not in head.decode(errors="replace")[:-1])
        lines = len(text) < 200 or bool(re.search(r"[\r\n,;\t]", text) and re.search(r"\d", text))
        lines = lines or bool(" " in text and re.fullmatch(r"[-+\d.eEnaN \[\]]+", text))
        lines = lines or bool(re.fullmatch(r"([ -~\t]{0,200}\r?\n)+[ -~\t]{0,200}", text))
        if text and plain and lines:
            return codec
    return None


@dataclass(frozen=True, slots=True)
class Span:
    """The bytes `start` to `end` of a text file, both at line boundaries."""

    start: int
    end: int


class TextFile:
    """Reads any part of a file in batches of whole lines. Lines end in LF or CRLF.

    With `lines`, it reads a temporary copy that holds these in place of what `path` holds.
    """

    def __init__(self, path: Path, lines: Iterable[str] | None = None) -> None:
        self.path = path
        self._copy: IO[bytes] | None = None
        with path.open("rb") as file:
            head = file.read(1 << 16)
        codec = text_encoding(head) or "latin-1"
        if lines is not None:
            self._keep_copy(f"{line}\n".encode() for line in lines)
        elif codec != "latin-1" or (b"\r" in head and b"\n" not in head):
            self._keep_copy(self._recoded(codec))
        with self._open() as file:
            file.seek(0)
            start = len(codecs.BOM_UTF8) if file.read(3) == codecs.BOM_UTF8 else 0
            self.whole = Span(start, _end_of_text(file))

    def _keep_copy(self, pieces: Iterable[bytes]) -> None:
        self._copy = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as this object
        weakref.finalize(self, self._copy.close)
        self._copy.writelines(pieces)

    def _recoded(self, codec: str) -> Iterator[bytes]:
        """With one byte per ASCII character, offsets and searches stay simple."""
        with self.path.open(encoding=codec, errors="replace") as file:
            while text := file.read(BATCH_BYTES):
                yield text.encode("latin-1" if codec == "latin-1" else "utf-8")

    def start(self, size: int) -> str:
        """The text of the first `size` bytes, however long its lines are."""
        with self._open() as file:
            file.seek(self.whole.start)
            return decode(file.read(max(0, min(size, self.whole.end - self.whole.start))))

    def _open(self) -> "IO[bytes] | nullcontext[IO[bytes]]":
        return self.path.open("rb") if self._copy is None else nullcontext(self._copy)

    def batches(self, span: Span, size: int = BATCH_BYTES) -> Iterator[tuple[int, bytes]]:
        """Yield (offset, whole lines). Only the file's last line may lack its line end."""
        offset = span.start
        with self._open() as file:
            while offset < span.end:
                file.seek(offset)
                batch = file.read(min(size, span.end - offset))
                if not batch:
                    return
                if not batch.endswith(b"\n"):
                    rest = file.readline(min(BATCH_BYTES, span.end - offset - len(batch)))
                    if len(rest) == BATCH_BYTES:
                        raise FpcgError(
                            f"Line {self.line_number(offset + len(batch))} is longer than the limit of "
                            "1 MiB. Save the file with one row per sample."
                        )
                    batch += rest
                yield offset, batch
                offset += len(batch)

    def lines(self, span: Span) -> Iterator[tuple[Span, str]]:
        """Yield each line's place and its text. For headers: it is too slow for samples."""
        for offset, batch in self.batches(span, 1 << 12):
            for raw in io.BytesIO(batch):
                yield Span(offset, offset + len(raw)), decode(raw).rstrip("\r\n").lstrip("\ufeff")
                offset += len(raw)

    def find_lines(self, pattern: bytes) -> Iterator[int]:
        """Yield the offsets of the lines that start with `pattern`, a regular expression."""
        search = re.compile(b'\n(?:\xef\xbb\xbf)?[ "]?(?:' + pattern + b")", re.IGNORECASE)
        for offset, batch in self.batches(self.whole):
            for match in search.finditer(b"\n" + batch):
                yield offset + match.start()

    def count_rows(self, span: Span) -> int:
        """The lines of `span`, but for blank ones at its end."""
        lines, last = 0, b""
        for _, last in self.batches(span):
            lines += last.count(b"\n")
        body = last.rstrip(b"\r\n\t ,;")
        return lines - last.count(b"\n", len(body)) + bool(body)

    def line_number(self, offset: int) -> int:
        """The 1-based number of the line that holds `offset`."""
        ends = 0
        with self._open() as file:
            file.seek(0)
            while offset > 0 and (piece := file.read(min(BATCH_BYTES, offset))):
                ends += piece.count(b"\n")
                offset -= len(piece)
        return ends + 1


def _end_of_text(file: IO[bytes]) -> int:
    """The size without the zeros that a power loss leaves behind, or a DOS end-of-file mark."""
    end = file.seek(0, io.SEEK_END)
    while end > 0:
        start = max(0, end - 4096)
        file.seek(start)
        if kept := len(file.read(end - start).rstrip(b"\0\x1a")):
            return start + kept
        end = start
    return 0
