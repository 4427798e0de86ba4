"""The parts of an .xlsx or .xlsb file, which name each other through relationships."""

from __future__ import annotations

import io
import posixpath
import shutil
from collections.abc import Iterator
from typing import IO, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, iterparse, tostring
from zipfile import ZipFile

RELATIONSHIPS = "http://schemas.openxmlformats.org/package/2006/relationships"
USUAL = {"officeDocument": "xl/workbook.xml", "sharedStrings": "xl/sharedStrings.xml", "styles": "xl/styles.xml"}


class Relationship(NamedTuple):
    """A relationship."""

    type: str
    target: str  # as it is written
    part: str

    @property
    def kind(self) -> str:
        return self.type.rpartition("/")[2]


class Package:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._entries = {unquote(name).lower().replace("\\", "/").lstrip("/"): name for name in archive.namelist()}
        self._root = self._links("")
        self.workbook = self._part("officeDocument", self._root)
        self.links = self._links(self.workbook)
        """Those of the workbook, by their ids."""
        self.strings, self.styles = self._part("sharedStrings", self.links), self._part("styles", self.links)

    def _links(self, part: str) -> dict[str, Relationship]:
        folder, name = posixpath.split(part)
        links = {}
        for link in self.elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship"):
            path = unquote(target := link.get("Target", "")).replace("\\", "/")
            found = posixpath.normpath(posixpath.join("/", folder, path)).lstrip("/")
            found = found if found.lower() in self._entries else path  # some programs leave out the first slash
            links[link.get("Id", "")] = Relationship(link.get("Type", ""), target, found)
        return links

    def _part(self, kind: str, links: dict[str, Relationship]) -> str:
        return next((link.part for link in links.values() if link.kind == kind), USUAL[kind])

    def elements(self, part: str, *tags: str) -> Iterator[Element]:
        """The elements of a part that have one of `tags` in any namespace. Each is emptied after its turn."""
        if part.lower() not in self._entries:
            return
        endings = tuple(f"}}{tag}" for tag in tags)
        with self._archive.open(self._entries[part.lower()]) as file:
            for _, element in iterparse(file):
                if element.tag.endswith(endings) or element.tag in tags:
                    yield element
                    element.clear()

    def content(self, part: str) -> bytes:
        """All of a part, which is empty if it is not there."""
        if part.lower() not in self._entries:
            return b""
        return self._archive.read(self._entries[part.lower()])

    @property
    def is_binary_workbook(self) -> bool:
        """Whether this is an .xlsb file, whose parts are records in place of XML."""
        return self.workbook.endswith(".bin")

    @property
    def is_workbook(self) -> bool:
        """Whether a package of XML is a workbook, and no other office document."""
        return any(True for _ in self.elements(self.workbook, "sheets"))

    def with_usual_names(self, file: IO[bytes]) -> IO[bytes]:
        """The package's own `file`, or a copy in which a library finds the parts that it looks for by name."""
        parts = dict(zip(USUAL.values(), (self.workbook, self.strings, self.styles), strict=True))
        sheets = {id: link for id, link in self.links.items() if link.kind.endswith("sheet")}
        if all(name == part for name, part in parts.items()) and all(
            link.part in self._archive.NameToInfo
            and link.part.startswith(f"xl/{link.kind}s/")
            and link.target in (f"/{link.part}", link.part.removeprefix("xl/"))
            for link in sheets.values()
        ):
            file.seek(0)
            return file
        targets = {id: f"{link.kind}s/sheet{k}.xml" for k, (id, link) in enumerate(sheets.items(), 1)}
        parts |= {f"xl/{targets[id]}": link.part for id, link in sheets.items()}
        main = {id: link for id, link in self._root.items() if link.kind == "officeDocument"}
        with ZipFile(copied := io.BytesIO(), "w") as copy:
            copy.writestr("_rels/.rels", _relationships(main, dict.fromkeys(main, USUAL["officeDocument"])))
            copy.writestr("xl/_rels/workbook.xml.rels", _relationships(sheets, targets))
            for name, part in parts.items():
                if part.lower() in self._entries:
                    with self._archive.open(self._entries[part.lower()]) as source, copy.open(name, "w") as target:
                        shutil.copyfileobj(source, target)
        copied.seek(0)
        return copied


def _relationships(links: dict[str, Relationship], targets: dict[str, str]) -> bytes:
    root = Element("Relationships", xmlns=RELATIONSHIPS)
    root.extend([Element("Relationship", Id=id, Type=link.type, Target=targets[id]) for id, link in links.items()])
    return tostring(root)
