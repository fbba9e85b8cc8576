"""Compressed audio from phones and browsers, decoded by the ffmpeg program if it is installed."""

import re
import shlex
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import decode_pcm
from fpcg_ml.formats.source import CHUNK_VALUES, Block, Channel, Source, add_note, check_channel_count

# format: (signature, ffmpeg's name for the container, what to call it)
_FORMATS = {
    "m4a": (rb"....(ftyp|moov)", "mov", "MP4 audio or video (m4a)"),
    "webm": (rb"\x1a\x45\xdf\xa3", "matroska", "WebM or Matroska audio"),
    "amr": (rb"#!AMR", "amr", "AMR audio"),
    "wma": (rb"\x30\x26\xb2\x75\x8e\x66", "asf", "Windows Media audio"),
    "wavpack": (rb"wvpk", "wv", "WavPack audio"),
    "avi": (rb"RIFF....AVI ", "avi", "AVI video"),
    "mpegts": (rb"G@.{186}(G.{187}){7}", "mpegts", "an MPEG transport stream"),
    "mpeg": (rb"\0\0\x01\xba.{8,10}\0\0\x01", "mpeg", "MPEG video"),
    "ogg": (rb"OggS", "ogg", "Ogg audio"),
    "caf": (rb"caff", "caf", "Core Audio (CAF)"),
    "flac": (None, "flac", "FLAC audio"),
    "aac": (None, "aac", "AAC audio"),
    "latm": (None, "loas", "AAC audio in LATM"),
    "ac3": (None, "ac3", "Dolby Digital audio (AC-3)"),
    "mp3": (None, "mp3", "MP3 audio"),
}
_MPEG1_KBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_LAYER2_KBITS = (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0)
_MPEG2_KBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_AC3_KBITS = (*_MPEG1_KBITS[1:-1], 384, 448, 512, 576, 640)


def compressed_format(path: Path, head: bytes) -> str | None:
    """The format of a file that starts with `head`, if it is compressed audio."""
    for name, (signature, _, _) in _FORMATS.items():
        if signature and re.match(signature, head, re.DOTALL):
            return name
    if is_tagged := bool(re.match(rb"ID3[\x02-\x04]......", head, re.DOTALL)):
        head = _after_tag(path)
        if head.startswith(b"fLaC"):
            return "flac"
    return next((name for name in _FRAMES if _frame_sizes(head, name)), "mp3" if is_tagged else None)


def _frame_sizes(head: bytes, name: str) -> list[int]:
    """A stream may be cut in mid-frame. Raw samples can look like one frame, but not like a chain of them."""
    head, (sync, frame_bytes) = head.lstrip(b"\0"), _FRAMES[name]
    for start in re.finditer(sync, head[:2048]):
        at, sizes = start.start(), []
        while at + 7 <= len(head) and head.startswith(sync, at) and (size := frame_bytes(head[at : at + 7])):
            sizes.append(size)
            at += size
        if len(sizes) >= 8 and len(set(head[start.start() : at])) > 16:
            return sizes
    return []


def _states_no_length(path: Path) -> bool:
    """Whether an MP3's frames vary in size with no header that counts them. libsndfile would cut it short."""
    head = _after_tag(path)
    sizes = _frame_sizes(head, "mp3") or [0]
    return max(sizes) - min(sizes) > 1 and not re.search(rb"Xing|Info|VBRI", head[:4096])


def _after_tag(path: Path) -> bytes:
    with path.open("rb") as file:
        tag = file.read(10)
        size = sum((byte & 127) << 7 * place for place, byte in enumerate(tag[9:5:-1]))
        file.seek(10 + size if tag.startswith(b"ID3") else 0)
        return file.read(1 << 16)


def _aac_frame_bytes(header: bytes) -> int:
    is_frame = header[1] & 0xF6 == 0xF0 and header[2] >> 2 & 15 < 13
    size = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
    return size if is_frame and size >= 7 else 0


def _mp3_frame_bytes(header: bytes) -> int:
    version, rate = header[1] >> 3 & 3, header[2] >> 2 & 3
    if header[1] & 0xE6 not in (0xE2, 0xE4) or version == 1 or rate == 3:
        return 0
    fs = (44100, 48000, 32000)[rate] >> {3: 0, 2: 1, 0: 2}[version]
    is_layer2 = bool(header[1] & 4)
    kbits = (_MPEG2_KBITS if version != 3 else _LAYER2_KBITS if is_layer2 else _MPEG1_KBITS)[header[2] >> 4]
    return kbits and (144_000 if version == 3 or is_layer2 else 72_000) * kbits // fs + (header[2] >> 1 & 1)


def _latm_frame_bytes(header: bytes) -> int:
    return 3 + (int.from_bytes(header[1:3]) & 0x1FFF) if header[1] >= 0xE0 else 0


def _ac3_frame_bytes(header: bytes) -> int:
    if header[5] >> 3 > 10:  # E-AC-3 states its size.
        return 2 * (int.from_bytes(header[2:4]) & 0x7FF) + 2
    rate, code = header[4] >> 6, header[4] & 63
    if rate == 3 or code >= 2 * len(_AC3_KBITS):
        return 0
    words = 96_000 * _AC3_KBITS[code // 2] // (48000, 44100, 32000)[rate]
    return 2 * (words + (code % 2 if rate == 1 else 0))


# format: (the bytes that start each frame, its size from its header or else 0)
_FRAMES = {
    "aac": (b"\xff", _aac_frame_bytes),
    "mp3": (b"\xff", _mp3_frame_bytes),
    "latm": (b"\x56", _latm_frame_bytes),
    "ac3": (b"\x0b\x77", _ac3_frame_bytes),
}


def open_compressed(path: Path, name: str) -> Source:
    """libsndfile reads some of these too, but only estimates the length of an MP3 that states none."""
    program = shutil.which("ffmpeg")
    if name in ("ogg", "caf", "flac") or (name == "mp3" and program is None and not _states_no_length(path)):
        from fpcg_ml.formats.audio import open_audio

        try:
            source = open_audio(path)
        except FpcgError:
            pass
        else:
            source.notes.extend(
                ["Without ffmpeg, the end of an MP3 may be lost. Check its length."] * (name == "mp3")
            )
            return source
    _, container, called = _FORMATS[name]
    if program is None:
        command = shlex.join(["ffmpeg", "-i", str(path), str(path.with_suffix(".converted.wav"))])
        raise FpcgError(
            f"It is {called}, which needs ffmpeg. Install that, or convert it elsewhere: {command}"
        )
    # With the container named, a playlist in disguise cannot make ffmpeg open other files or addresses.
    decode = [program, "-nostdin", "-v", "error", "-protocol_whitelist", "file", "-f", container]
    decode += ["-i", f"file:{path.absolute()}", "-map", "0:a:0", "-c:a", "pcm_f32be"]
    probe = subprocess.run([*decode, "-t", "0.1", "-f", "au", "-"], capture_output=True, check=False)
    if len(probe.stdout) < 24:
        raise FpcgError(f"It is {called}, but damaged, truncated or without sound ({_cause(probe.stderr)}).")
    fs, count = struct.unpack_from(">2I", probe.stdout, 16)
    check_channel_count(count)
    notes: list[str] = []

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        with (
            tempfile.TemporaryFile() as log,
            subprocess.Popen([*decode, "-f", "f32be", "-"], stdout=subprocess.PIPE, stderr=log) as process,
        ):
            assert process.stdout is not None
            while raw := process.stdout.read(CHUNK_VALUES // count * count * 4):
                yield decode_pcm(raw, "float32be", count)[list(chosen)]
            if process.wait() or log.tell():
                log.seek(0)
                add_note(
                    notes,
                    f"The file is damaged or truncated, and sound may be lost ({_cause(log.read(999))}).",
                )

    channels = tuple(Channel(f"channel {number + 1}", None, float(fs)) for number in range(count))
    return Source(name, [Block(channels, read)], notes)


def _cause(log: bytes) -> str:
    first = next(iter(log.decode(errors="replace").splitlines()), "no reason given")
    return "ffmpeg: " + re.sub(r"^\[.*?\] ", "", first)[:120].rstrip(".")
