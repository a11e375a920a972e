"""The XML of a score, from a plain file or out of the zip that an .mxl file is, within the limits."""

import io
import re
import zipfile
from xml.etree.ElementTree import Element, ParseError, fromstring

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.text import CODE_PAGES, encoding_of
from midimatch_spark.sources.archives import DAMAGE

EXPORT_AGAIN = "Open it in a notation program, and export it again as MusicXML."
_MUSESCORE = "a MuseScore file. Export it as MusicXML, as with: mscore -o NAME.mxl NAME.mscz"
_CONTAINER = "META-INF/container.xml"
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,200}encoding=["']([\w.-]+)""")


def score_document(data: bytes, *, is_zipped: bool) -> Element | None:
    """Give a score's root element, or None for a zip that holds no score. Raises `UnusableFile`."""
    xml = _unzipped(data) if is_zipped else data
    if xml is None:
        return None
    root = _parsed(xml)
    if root.tag == "museScore":
        raise UnusableFile(_MUSESCORE)
    if root.tag != "score-partwise":
        raise UnusableFile(f"XML that starts with <{root.tag[:40]}>, and not <score-partwise>. {EXPORT_AGAIN}")
    parts = root.findall("part")
    for count, most, what in (
        (len(parts), limits.SCORE_PARTS, "parts"),
        (max(map(len, parts), default=0), limits.SCORE_BARS, "bars"),
        (max(map(len, root.iterfind("part/measure")), default=0), limits.SCORE_SIGNS_IN_A_BAR, "signs in one bar"),
        (
            sum(len(part) + len(part.findall("measure/*")) for part in parts),
            limits.SCORE_SIGNS,
            "notes and other signs",
        ),
    ):
        if count > most:
            raise UnusableFile(f"{count:,} {what}, more than the limit of {most:,} for a score. Split it.")
    return root


def _unzipped(data: bytes) -> bytes | None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not name.startswith(("META-INF/", "__MACOSX/"))]
            if any(name.endswith(".mscx") for name in names):
                raise UnusableFile(_MUSESCORE)
            if _CONTAINER in archive.namelist():
                listed = [one.get("full-path") for one in _parsed(_member(archive, _CONTAINER)).iter("rootfile")]
                if listed and listed[0] in names:
                    return _member(archive, listed[0])
            scores = [name for name in names if name.lower().endswith((".xml", ".musicxml"))]
            return _member(archive, scores[0]) if len(scores) == 1 else None
    except (*DAMAGE, RuntimeError) as error:  # zipfile raises RuntimeError for a password or an unknown method
        raise UnusableFile(f"a damaged or cut-off zip ({error}). Download it again or remove it.") from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """zipfile bounds what it unpacks at a time only for the two methods that MusicXML allows."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise UnusableFile(f"zipped in a way that MusicXML does not allow. {EXPORT_AGAIN}")
    with archive.open(name) as member:
        return member.read(limits.MIDI_BYTES + 1)


def _parsed(xml: bytes) -> Element:
    if len(xml) > limits.MIDI_BYTES:
        raise UnusableFile(f"its XML is larger than the limit of {limits.MIDI_BYTES >> 20} MB for a score. Split it.")
    if xml.count(b"<") > limits.SCORE_TAGS:
        raise UnusableFile(f"more than the limit of {limits.SCORE_TAGS:,} XML tags. Split it.")
    text = _decoded(xml)
    # Either lets a few bytes stand for very many. No notation program writes them.
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise UnusableFile(f"its XML declares entities or attributes of its own, which are not read. {EXPORT_AGAIN}")
    try:
        return fromstring(text)
    except ParseError as error:
        raise UnusableFile(f"damaged or cut-off XML ({error}). Download it again, or export it again.") from None


def _decoded(xml: bytes) -> str:
    """An editor saves a file in its own encoding, whatever the first line declares. So that is only a candidate."""
    declared = _DECLARED.match(xml)
    is_code_page = declared and not declared[1].lower().startswith(b"utf")
    try:
        encoding = encoding_of(xml, [declared[1].decode()] if declared and is_code_page else CODE_PAGES)
    except ValueError:  # a name that no codec has
        encoding = encoding_of(xml)
    return xml.decode(encoding, "replace").replace("\0", "").strip("\ufeff\x1a \t\r\n")
