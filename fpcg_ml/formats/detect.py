"""Tells a file's format from its content, and opens it. Each reader is imported only when needed."""

import importlib
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.edf import is_edf, open_edf
from fpcg_ml.formats.ffmpeg import compressed_format, open_compressed
from fpcg_ml.formats.pcm import open_pcm
from fpcg_ml.formats.source import Source
from fpcg_ml.formats.spreadsheet import is_xlsx
from fpcg_ml.formats.text import TextFile, text_encoding
from fpcg_ml.formats.wfdb_record import is_wfdb_header, open_wfdb

_BINARY = (
    (rb"(RIF[FX]|RF64|BW64)....WAVE|riff\x2e\x91|fLaC|FORM....AIF[FC]|\.snd", "audio.open_audio"),
    (rb"d\xa3[\x01-\x04]\0|\0[\x01-\x04]\xa3d", "audio.open_audio"),  # IRCAM
    (rb"TDSm", "tdms.open_tdms"),
    (rb"FPCGLOG", "daemon_log.open_daemon_log"),
    (rb"MATLAB \d\.\d MAT-file|.{124}(\0\x01IM|\x01\0MI)|\x89HDF\r\n", "matlab.open_matlab"),
    (rb"\x93NUMPY|PK\x03\x04.{26}[^/]{1,200}?\.npy", "numpy_file.open_numpy"),
)
_REFUSED = (
    (rb"TDSh", "It is a TDMS index. Open the .tdms file beside it."),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "It is a spreadsheet or an archive. Save it as CSV, or unpack it."),
    (rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "It is compressed. Unpack it first."),
    (rb"%PDF|\x89PNG|\xff\xd8\xff[\xdb\xe0\xe1]|GIF8[79]a|\x7fELF|MZ\x90\0\x03", "It is not a recording."),
    (rb"Rar!\x1a|.{257}ustar", "It is an archive. Unpack it first."),
    (rb"PAR1|ARROW1|FEA1", "It is a Parquet or Arrow table. Save it as CSV."),
    (rb"SQLite format 3", "It is an SQLite database. Export its samples as CSV."),
    (
        rb"\x80[\x04\x05]\x95....\0{4}|\x80[\x02\x03]c\w+[.\n]",
        "It is a Python pickle, which is never loaded. Save it as .npy.",
    ),
    (
        rb"XDF:|GDF \d\.\d|ABF[ 2]|.{128}DICM|ISHNE1\.0|MDF {5}\d|RD[AX][23]\n",
        "It is XDF, GDF, ABF, DICOM, ISHNE, MDF or R data. Export it as EDF or CSV.",
    ),
    (rb"CFWB\x01\0\0\0", "It is LabChart's binary export. In LabChart, export it as text or as MATLAB."),
    (
        rb"RIFF....\w{3}|FLV\x01|MThd\0|II\*\0\x08\0|MM\0\*\0\0"
        rb"|Creative Voice|NIST_1A|MAC .\x0f\0\0|TTA1\x01\0|\x02?#!SILK",
        "It is a kind of media file that is not read. Convert it to WAV.",
    ),
    (rb"version https://git-lfs", "It is a Git LFS pointer, not the data. Run 'git lfs pull'."),
    (rb"(?i)\s*<(!doctype html|html)", "It is a web page, not the data. Download the file again."),
)
_HAVE_HEADERS = re.compile(
    r"\.(wav|flac|ogg|opus|aiff?|mp[234]|m4a|aac|ac3|amr|3gp|wma|webm|tdms|[eb]df|acq|mat|np[yz]|lvm|[ct]sv|txt|xlsx)",
    re.IGNORECASE,
)
FORMATS = "audio, WFDB, EDF, TDMS, LVM, LabChart, Biopac, MATLAB, NumPy, Excel, delimited text or raw PCM"


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name before our errors, and make ours of whatever a library raises on a damaged file."""
    try:
        yield
    except FpcgError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise FpcgError(f"{path}: {error}") from error
    except (PermissionError, FileNotFoundError) as error:
        raise FpcgError(f"{path}: Cannot read {error.filename or 'it'}: {error.strerror}.") from error
    except ImportError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise FpcgError(
            f"{path}: The file is damaged or truncated ({type(error).__name__}: {cause})."
        ) from error


def open_source(path: Path, pcm: str | None = None, channels: int | None = None) -> Source:
    """Open `path`, which may be a WFDB record's name. With `pcm`, whatever it holds is raw samples."""
    with blaming(path), np.errstate(all="ignore"):
        source = _open(_existing(path), pcm, channels)
        if not any(block.channels for block in source.blocks):
            raise FpcgError(" ".join(["It holds no channel of samples.", *source.notes]))
        return source


def _existing(path: Path) -> Path:
    if not path.is_file() and (header := Path(f"{path}.hea")).is_file():
        path = header
    if path.is_dir():
        raise FpcgError("It is a folder. Name the files in it.")
    if not path.exists():
        raise FpcgError("There is no such file.")
    if not path.is_file():
        raise FpcgError("It is a pipe or a device. Save it to a file, or pipe it to 'fpcg stream BUNDLE -'.")
    if not path.stat().st_size:
        raise FpcgError("The file is empty.")
    return path


def _open(path: Path, pcm: str | None, channels: int | None) -> Source:
    if pcm is not None:
        return open_pcm(path, pcm, channels)
    with path.open("rb") as file:
        head = file.read(1 << 16)
    header = _wfdb_header_of(path)
    # PhysioNet's .mat and FLAC signal files hold raw counts; their header has the rate, gain and names.
    for signature, reader in () if header and path.suffix in (".dat", ".mat") else _BINARY:
        if re.match(signature, head, re.DOTALL):
            return _call(reader, path)
    if is_edf(head):
        return open_edf(path)
    if header:
        return open_wfdb(header)
    if _is_mat4(head):
        return _call("matlab.open_matlab", path)
    if _is_acq(head):
        return _call("biopac.open_acq", path)
    if head.startswith(b"PK") and is_xlsx(path):
        return _call("delimited.open_xlsx", path)
    if compressed := compressed_format(path, head):
        return open_compressed(path, compressed)
    for signature, advice in _REFUSED:
        if re.match(signature, head, re.DOTALL):
            raise FpcgError(advice)
    # A board that starts up at another baud rate puts garbage before its samples.
    if text_encoding(head) or re.fullmatch(rb"([-+\w.,:;\t ]{0,200}\r*\n){200,}[^\n]*", head[1024:]):
        return _open_text(path)
    if path.suffix.lower() in (".adicht", ".adidat"):
        raise FpcgError("It is LabChart's own format. In LabChart, export it as text or as MATLAB.")
    if _HAVE_HEADERS.fullmatch(path.suffix):
        raise FpcgError(
            f"It is damaged, truncated or not a {path.suffix} file: its start fits none of {FORMATS}. "
            "For samples with no header, give --pcm and --fs."
        )
    return open_pcm(path, None, channels)


def _open_text(path: Path) -> Source:
    from fpcg_ml.formats import delimited, labchart_text

    file = TextFile(path)
    start = file.start(1 << 14)
    if not start.strip():
        raise FpcgError("The file is empty.")
    if re.search(r"^\W{0,2}LabVIEW Measurement|^\W?\*\*\*End_of_Header", start, re.MULTILINE | re.IGNORECASE):
        return _call("lvm.open_lvm", file)
    if labchart_text.SIGNATURE.search(start) or start.startswith("Interval="):
        return labchart_text.open_labchart_text(file)
    if path.suffix.lower() == ".hea" or is_wfdb_header(start):
        return open_wfdb(path)
    return delimited.open_delimited(file)


def _call(reader: str, file: Path | TextFile) -> Source:
    module, function = reader.split(".")
    return getattr(importlib.import_module(f"fpcg_ml.formats.{module}"), function)(file)


def _wfdb_header_of(path: Path) -> Path | None:
    """The header beside a signal file, if it names that file."""
    header = path.with_suffix(".hea")
    if header == path or not header.is_file():
        return None
    with header.open("rb") as file:
        named = re.search(rb"^\s*" + re.escape(path.name.encode()) + rb"\s", file.read(1 << 20), re.MULTILINE)
    return header if named or path.suffix == ".dat" else None


def _is_mat4(head: bytes) -> bool:
    """MAT v4 has no signature: it starts with five small integers and a variable's name."""
    for order in "<>" if len(head) > 22 else "":
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
        if 0 <= kind <= 1052 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 65:
            return bool(re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]))
    return False


def _is_acq(head: bytes) -> bool:
    """Biopac's has none either: it starts with its revision, its header's length, channels and step in ms."""
    for order in "<>" if len(head) > 24 else "":
        revision, length, channels, step_ms = struct.unpack_from(f"{order}2x2ih4xd", head)
        if 30 <= revision <= 300 and 100 < length < 1 << 20 and 0 < channels <= 1024 and 1e-4 < step_ms < 1e6:
            return True
    return False
