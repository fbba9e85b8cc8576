"""Fetches a public set from PhysioNet or a mirror. A file gets its name only once its checksum is right."""

import hashlib
import re
import time
from collections.abc import Sequence
from fnmatch import fnmatchcase
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import Request, urlopen

from filelock import FileLock, Timeout
from tqdm import tqdm

from fpcg_ml import __version__
from fpcg_ml.atomic import write_text
from fpcg_ml.datasets.public import public_set
from fpcg_ml.errors import FpcgError

PHYSIONET = "https://physionet.org/files"
MAX_FILE_BYTES = 2 << 30
_CHECKSUMS = "SHA256SUMS.txt"
_RETRY_DELAYS_S = (0.0, 1.0, 4.0)
_TIMEOUT_S = 30
_NETWORK_ERRORS = (URLError, HTTPException, ConnectionError, TimeoutError)


def download(name: str, root: Path, base_url: str, records: Sequence[str] = ()) -> tuple[int, int]:
    """Fetch the set into `root/name`. Returns the numbers of files fetched and found already there.

    `records` are names or patterns; the files that belong to no record, such as the licence, always come.
    """
    described = public_set(name)
    if described.project is None:
        raise FpcgError(f"{name} is not on PhysioNet. Put {described.patterns[0]} in {root / name} yourself.")
    if urlsplit(base_url).scheme not in ("http", "https") or not urlsplit(base_url).hostname:
        raise FpcgError(f"The address must start with https:// or http://, unlike {base_url!r}.")
    url, folder = f"{base_url.rstrip('/')}/{described.project}", root / name
    listing = _fetch_listing(f"{url}/{_CHECKSUMS}")
    checksums = {
        path: digest for path, digest in _parse(listing).items() if re.fullmatch(described.fetched, path)
    }
    checksums = _of_records(checksums, records, described.patterns)
    if not checksums:
        raise FpcgError(f"{url}/{_CHECKSUMS} lists no files of {name}. Check --base-url.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / ".download.lock", timeout=0):
            write_text(folder / _CHECKSUMS, listing)
            wanted = [path for path, digest in checksums.items() if _sha256(folder / path) != digest]
            with tqdm(unit="B", unit_scale=True, disable=not wanted, mininterval=0.5) as bar:
                for number, path in enumerate(wanted, 1):
                    bar.set_description(f"{name} {number}/{len(wanted)}", refresh=False)
                    _fetch(f"{url}/{quote(path)}", folder / path, checksums[path], bar)
    except Timeout:
        raise FpcgError(f"Another download into {folder} is running. Wait for it to finish.") from None
    return len(wanted), len(checksums) - len(wanted)


def _request(url: str, start: int = 0) -> Request:
    return Request(
        url,
        headers={"User-Agent": f"fpcg-ml/{__version__}"} | ({"Range": f"bytes={start}-"} if start else {}),
    )


def _fetch_listing(url: str) -> str:
    try:
        with urlopen(_request(url), timeout=_TIMEOUT_S) as response:
            listing = response.read(16 << 20)
            if response.length:
                raise HTTPException("it was cut off")
            return listing.decode("utf-8", errors="replace")
    except _NETWORK_ERRORS as error:
        raise FpcgError(
            f"Cannot fetch {url}: {getattr(error, 'reason', error)}. Check the network and --base-url."
        ) from None


def _parse(listing: str) -> dict[str, str]:
    checksums = {}
    for line in filter(str.strip, listing.splitlines()):
        match = re.fullmatch(r"([0-9a-fA-F]{64}) [ *]?(?:\./)?(.+)", line.strip())
        if not match:
            raise FpcgError(f"The server's {_CHECKSUMS} is not a list of checksums: {line[:60]!r}.")
        if (
            match[2].startswith("/")
            or ".." in PurePosixPath(match[2]).parts
            or re.search(r"[\\:\0]", match[2])
        ):
            raise FpcgError(f"The server's {_CHECKSUMS} names a file outside the set: {match[2][:60]!r}.")
        checksums[match[2]] = match[1].lower()
    return checksums


def _of_records(checksums: dict[str, str], records: Sequence[str], patterns: Sequence[str]) -> dict[str, str]:
    stems = {path: PurePosixPath(path).name.partition(".")[0] for path in checksums}
    known = {
        stem for stem in stems.values() if any(fnmatchcase(stem, kind.partition(".")[0]) for kind in patterns)
    }
    for record in records:
        if not any(fnmatchcase(stem, record) for stem in known):
            raise FpcgError(f"There is no record {record!r}. The first are: {', '.join(sorted(known)[:5])}.")
    return {
        path: digest
        for path, digest in checksums.items()
        if not records
        or stems[path] not in known
        or any(fnmatchcase(stems[path], record) for record in records)
    }


def _sha256(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fetch(url: str, path: Path, digest: str, bar: tqdm) -> None:
    partial = path.with_name(f"{path.name}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    for delay_s in _RETRY_DELAYS_S:
        time.sleep(delay_s)
        try:
            _append_rest(url, partial, bar)
        except _NETWORK_ERRORS as error:
            problem = f"{getattr(error, 'reason', error)}. Run the command again to resume"
            if isinstance(error, HTTPError) and error.code in (401, 403, 404):
                problem = f"the server says {error.code} {error.reason}"
                break
            continue
        if _sha256(partial) == digest:
            partial.replace(path)
            return
        partial.unlink()
        problem = "its SHA-256 checksum is wrong, so it was discarded. Try again later, or another --base-url"
    raise FpcgError(f"Cannot fetch {url}: {problem}.")


def _append_rest(url: str, partial: Path, bar: tqdm) -> None:
    start = partial.stat().st_size if partial.exists() else 0
    try:
        response = urlopen(_request(url, start), timeout=_TIMEOUT_S)
    except HTTPError as error:
        error.close()
        if start and error.code == 416:  # Nothing is left to send; the checksum will tell.
            return
        raise
    with response, partial.open("ab" if response.status == 206 else "wb") as file:
        while piece := response.read1(1 << 16):
            file.write(piece)
            bar.update(len(piece))
            if file.tell() + (response.length or 0) > MAX_FILE_BYTES:
                raise FpcgError(f"{url} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB for one file.")
        if response.length:
            raise ConnectionError("the connection broke")
