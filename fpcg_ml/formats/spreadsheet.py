"""The cells of an .xlsx file's first sheet, as text. sufhsdb keeps its CTG rates in one."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.sheet import MAX_SHEET_BYTES


def read_xlsx(path: Path) -> list[dict[str, str]]:
    """One mapping from column letter to text for each row."""
    with blaming(path), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_SHEET_BYTES:
            raise FpcgError(f"It unpacks to more than the limit of {MAX_SHEET_BYTES >> 20} MiB.")
        shared = ElementTree.fromstring(archive.read("xl/sharedStrings.xml"))
        strings = ["".join(part.text or "" for part in item.iterfind(".//{*}t")) for item in shared]
        sheet = ElementTree.fromstring(archive.read("xl/worksheets/sheet1.xml"))
        return [
            {
                re.sub(r"\d", "", cell.attrib["r"]): (
                    strings[int(value)] if cell.get("t") == "s" else value
                ).strip()
                for cell in row
                if (value := cell.findtext("{*}v"))
            }
            for row in sheet.iterfind(".//{*}row")
        ]
