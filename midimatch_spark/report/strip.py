"""A lead sheet as people check it: a strip of sections, chords, bars and words, and a click on each beat.

The strip is an SVG file that the page shows as an image, so nothing in a file's lyrics can act on the page.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from xml.sax.saxutils import escape

import numpy as np

from midimatch_spark.labels.sheet import Beat, LeadSheet, Span, SungSyllable

PIXELS_PER_S = 100
TRUSTED = 0.8  # a label of a lower confidence is drawn faintly
_HEIGHT = 150
_SECTION_COLOURS = ("#d0ebff", "#ffe8cc", "#d3f9d8", "#f3d9fa", "#fff3bf", "#c5f6fa", "#ffdeeb", "#e9ecef")
_STYLE = (
    "text{font:13px system-ui,sans-serif;fill:#1c2430}line{stroke:#1c2430}.chord{font-size:16px;font-weight:600}"
    ".number{font-size:10px;fill:#5c6773}.doubtful{opacity:.45}line.doubtful{stroke-dasharray:3 2}"
)
_LETTER_PIXELS = 7.5
_AGAIN_S = 4.0
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_CLICK_S = 0.04
_DOWNBEAT_CLICK, _BEAT_CLICK = (1760, 0.6), (1175, 0.25)  # hertz and amplitude


def strip(sheet: LeadSheet, start_s: float, end_s: float) -> bytes:
    """Draw the labels between two times of the recording as an SVG file, at `PIXELS_PER_S`."""
    left, width = _x(start_s), _x(end_s - start_s)

    def shown(spans: Sequence[Span]) -> list[Span]:
        inside = (span for span in spans if span.end_s > start_s and span.start_s < end_s)
        return [span._replace(start_s=max(span.start_s, start_s), end_s=min(span.end_s, end_s)) for span in inside]

    names = list(dict.fromkeys(section.label for section in sheet.sections))
    shapes = [
        *_sections(shown(sheet.sections), names),
        *_keys(shown(sheet.keys)),
        *_chords(shown(sheet.chords)),
        *_beats([beat for beat in sheet.beats if start_s <= beat.time_s < end_s]),
        *_words([syllable for syllable in sheet.lyrics if start_s <= syllable.start_s < end_s]),
    ]
    size = f'width="{width}" height="{_HEIGHT}" viewBox="{left} 0 {width} {_HEIGHT}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}><style>{_STYLE}</style>{"".join(shapes)}</svg>'.encode()


def with_clicks(samples: np.ndarray, rate: int, beats: Sequence[Beat], start_s: float) -> np.ndarray:
    """Add a click on each beat, higher and louder on a downbeat, to mono samples that begin at `start_s`."""
    mixed, times_s = 0.7 * samples, np.arange(round(_CLICK_S * rate)) / rate
    for beat in beats:
        hertz, amplitude = _DOWNBEAT_CLICK if beat.beat == 1 else _BEAT_CLICK
        if (first := round((beat.time_s - start_s) * rate)) >= 0:
            under = mixed[first : first + len(times_s)]
            under += (amplitude * np.sin(2 * np.pi * hertz * times_s) * np.exp(-4 * times_s / _CLICK_S))[: len(under)]
    return mixed.clip(-1, 1)


def _sections(sections: list[Span], names: list[str]) -> Iterator[str]:
    for section in sections:
        colour = _SECTION_COLOURS[names.index(section.label) % len(_SECTION_COLOURS)]
        yield _box(section, 0, 22, colour)
        yield from _name_within(section, 16, f"Section {section.label}")


def _keys(keys: list[Span]) -> Iterator[str]:
    for key in keys:
        yield from _name_within(key, 37, f"in {key.label.replace(':', ' ')}")


def _name_within(span: Span, baseline: int, name: str) -> Iterator[str]:
    """A span that is too short for its name gets none, which would run into the next one's."""
    for at_s in _named_at(span):
        if _x(span.end_s - at_s) >= _LETTER_PIXELS * (len(name) + 1):
            yield _text(at_s, baseline, name, span.confidence)


def _chords(chords: list[Span]) -> Iterator[str]:
    for chord in chords:
        if chord.label != "N":
            yield _box(chord, 43, 28, "#f1f3f5")
            name = re.sub(r":maj(?=/|$)|:", "", chord.label.replace(":min", "m"))
            room = int(_x(chord.end_s - chord.start_s) / _LETTER_PIXELS) - 1
            for at_s in _named_at(chord):
                yield _text(at_s, 63, name, chord.confidence, "chord" if len(name) < room else "")


def _beats(beats: list[Beat]) -> Iterator[str]:
    for beat in beats:
        top, width = (74, 2) if beat.beat == 1 else (88, 1)
        x, faint = _x(beat.time_s), _faint(beat.confidence)
        yield f'<line x1="{x}" x2="{x}" y1="{top}" y2="98" stroke-width="{width}" class="{faint}"/>'
        if beat.beat == 1:
            yield _text(beat.time_s, 84, f"bar {beat.measure}", 1, "number")


def _words(syllables: list[SungSyllable]) -> Iterator[str]:
    """Each syllable goes in the first of three rows that has room for it."""
    free_from = [-np.inf] * 3
    for syllable, following in zip(syllables, [*syllables[1:], None], strict=False):
        text = syllable.text + "-" * bool(following and following.starts == "syllable")
        x = _x(syllable.start_s)
        row = next((n for n, free in enumerate(free_from) if free <= x), int(np.argmin(free_from)))
        letters = sum(2 if unicodedata.east_asian_width(letter) == "W" else 1 for letter in text)
        free_from[row] = x + _LETTER_PIXELS * letters
        yield _text(syllable.start_s, 115 + 15 * row, text, syllable.confidence)


def _named_at(span: Span) -> list[float]:
    """A long span is named again and again, so that its name is in view wherever the strip has scrolled to."""
    return [span.start_s, *np.arange(span.start_s + _AGAIN_S, span.end_s - _AGAIN_S / 3, _AGAIN_S).tolist()]


def _box(span: Span, top: int, height: int, colour: str) -> str:
    width = max(_x(span.end_s - span.start_s) - 2, 0)
    return f'<rect x="{_x(span.start_s)}" y="{top}" width="{width}" height="{height}" rx="3" fill="{colour}"/>'


def _text(time_s: float, baseline: int, text: str, confidence: float, style: str = "") -> str:
    content = escape(_NOT_IN_XML.sub("", text))
    return f'<text x="{_x(time_s) + 4}" y="{baseline}" class="{style} {_faint(confidence)}">{content}</text>'


def _faint(confidence: float) -> str:
    return "" if confidence >= TRUSTED else "doubtful"


def _x(time_s: float) -> int:
    return round(time_s * PIXELS_PER_S)
