"""Streams the XML parts of a zipped workbook, within fixed bounds."""

import zipfile
from collections.abc import Iterator

from lxml import etree

from broker.files.spreadsheets.sheet import TooLarge

_MAX_TAGS_BUFFERED = 300_000
_CHUNK_BYTES = 2**16


class Archive:
    def __init__(self, file: zipfile.ZipFile, max_unpacked_bytes: int) -> None:
        self._file = file
        self._bytes_left = max_unpacked_bytes
        if sum(part.file_size for part in file.infolist() if part.filename.endswith(".xml")) > max_unpacked_bytes:
            raise TooLarge

    def elements(self, part: str, *tags: str) -> Iterator[etree._Element]:
        """Streams the named elements of a part, dropping each after use."""
        entry = self._file.getinfo(part)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("zipfile bounds the output of no other method")
        self._bytes_left -= entry.file_size  # zipfile yields no more than the declared size
        if self._bytes_left < 0:
            raise TooLarge
        parser = etree.XMLPullParser(
            tag=[f"{{*}}{tag}" for tag in tags], resolve_entities=False, remove_comments=True, remove_pis=True
        )
        buffered = 0
        with self._file.open(entry) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                buffered += chunk.count(b"<") + chunk.count(b"=") // 4
                if buffered > _MAX_TAGS_BUFFERED:
                    raise TooLarge
                if b"<!DOCTYPE" in chunk:
                    raise ValueError("a workbook has no DTD")
                parser.feed(chunk)
                element = None
                for _, element in parser.read_events():
                    yield element
                while element is not None and (parent := element.getparent()) is not None:
                    del parent[: parent.index(element)]
                    element, buffered = parent, 0
        parser.close()
