"""The words of a MIDI file, syllable by syllable.

Files hold them in three ways: as lyric events, as the text events of a karaoke (.kar) file, and as the lyric events of
a Yamaha XF chunk, which `smf.parse` gives as one more track. A *stream* is the events of one kind in one track.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from midimatch_spark.media import smf
from midimatch_spark.media.midi import Midi

WITHIN_WORD, WORD, LINE, PARAGRAPH = range(4)  # what a syllable starts. Each starts the smaller ones too.
_MOST_EVENTS = 20_000  # of a stream; a long song has two thousand
_MOST_STREAMS = 32
_MOST_PARTS = 64  # in which to look for the tune
_LONGEST_LEAD, _NEAR = 0.55, 0.13  # beats: a syllable is shown up to an eighth note early, give or take a thirty-second
_SUNG_SHARE = 0.7  # of the syllables, which must have a note in a part if that is to be the tune

_XF_HEADER = re.compile(rb"\$Lyrc:[^:]*:[^:]*:\w\w")
_TAG = re.compile(r"\{[@#][^}]*\}?")
_READING = re.compile(r"(?<=[\u3400-\u9fff])(\[[^\]]*\]?|\([^)]*\)?)|^[\u3040-\u30ff]*[\])]")  # of the kanji before it
_XF_SPACES = str.maketrans("^>%", "   ")


class Syllable(NamedTuple):
    """One lyric event's text, with no marks or outer spaces. Some files have a word or a whole line in each.

    `time_s` is the onset of its note, or `event_s` if it has none. `starts` is from `WITHIN_WORD` to `PARAGRAPH`.
    """

    time_s: float
    text: str
    starts: int
    event_s: float


def lyrics_of(midi: Midi) -> list[Syllable]:
    """List the syllables that a karaoke player would show, in order, with times in seconds of the MIDI file.

    Many files have their words twice, so the fullest stream is read. Another adds only lines that are sung while that
    one is silent, as in a duet. The list is empty if the file has no words.
    """
    streams = [_syllables(midi, stream) for stream in _streams(midi.sequence)]
    # Of two copies, the one with line breaks is the better, even if it has a few syllables less.
    streams.sort(key=lambda found: -len(found) * (1.2 if sum(one.starts >= LINE for one in found) > 1 else 1))
    lines: list[list[Syllable]] = []
    for syllables in streams:
        spans_s = np.array([(line[0].time_s, line[-1].time_s) for line in lines]).reshape(-1, 2)
        edges = [n for n, syllable in enumerate(syllables) if syllable.starts >= LINE]
        for line in (syllables[start:stop] for start, stop in pairwise([*edges, len(syllables)])):
            overlaps = (spans_s[:, 0] <= line[-1].time_s) & (spans_s[:, 1] >= line[0].time_s)
            if not lines or syllables is streams[0] or (len(line) > 2 and not overlaps.any()):
                lines.append(line)
    return [syllable for line in sorted(lines, key=lambda line: line[0].time_s) for syllable in line]


def sung_ticks(midi: Midi) -> dict[int, int]:
    """Give the tick of the note that each event of the lyrics belongs to, by the event's index in the sequence."""
    pairs = (zip(stream.tolist(), _on_notes(midi, stream).tolist(), strict=True) for stream in _streams(midi.sequence))
    return {index: tick for stream in pairs for index, tick in stream}


def _streams(sequence: smf.Sequence) -> list[np.ndarray]:
    """The indices of each stream's events, longest stream first."""
    events, streams = sequence.events, []
    metas = np.flatnonzero(events["status"] == smf.META)
    lyrics, texts = (metas[events["a"][metas] == kind] for kind in (smf.LYRIC, smf.TEXT))
    starts = np.array([sequence.payload(event)[:2] for event in events[texts[:_MOST_EVENTS]]], "S2")
    is_karaoke, marks = (starts == b"@K").any(), starts.astype("S1")
    texts, marks = texts[:_MOST_EVENTS][marks != b"@"], marks[marks != b"@"]  # "@" starts a title or other header
    for track in np.unique(events["track"][texts]):
        mine = events["track"][texts] == track
        breaks = np.isin(marks[mine], (b"/", b"\\")).sum()
        # Text events also hold remarks and chord names. A karaoke file's other tracks have a few of those.
        if breaks > 3 or (is_karaoke and (breaks or 2 * mine.sum() > max(len(texts), 16))):
            streams.append(texts[mine])
    streams += np.split(lyrics, np.flatnonzero(np.diff(events["track"][lyrics])) + 1) if len(lyrics) else []
    return [stream[:_MOST_EVENTS] for stream in sorted(streams, key=len, reverse=True)[:_MOST_STREAMS]]


def _on_notes(midi: Midi, stream: np.ndarray) -> np.ndarray:
    """The tick of each event's note. The tune is the part whose onsets follow the syllables most nearly one to one."""
    events, beat = midi.sequence.events[stream], midi.sequence.ticks_per_beat
    has_text = np.array([any(_split(text)[1].strip("-_")) for text in _texts(midi.sequence, stream)])
    ticks, best, best_score = events["tick"][has_text], events["tick"].copy(), 0.0
    all_onsets = np.rint(midi.ticks(midi.pitched["start_s"])).astype(np.int64)
    parts = midi.pitched["part"]
    tunes = [all_onsets[parts == part] for part in np.unique(parts)[:_MOST_PARTS]]
    for onsets in map(np.unique, [*tunes, all_onsets] if len(ticks) else []):
        following = onsets[np.searchsorted(onsets, ticks - _NEAR * beat / 2).clip(max=len(onsets) - 1)]
        due = ticks + np.clip(np.median(following - ticks), 0, _LONGEST_LEAD * beat)
        nearest = onsets[np.searchsorted((onsets[1:] + onsets[:-1]) / 2, due)]
        on_time = np.abs(nearest - due) <= _NEAR * beat
        score = len(np.unique(nearest[on_time])) / (len(ticks) + len(onsets))
        if on_time.mean() >= _SUNG_SHARE and score > best_score:
            is_early = (following >= ticks) & (following - ticks <= _LONGEST_LEAD * beat)
            best[has_text], best_score = np.where(on_time, nearest, np.where(is_early, following, ticks)), score
    return np.maximum.accumulate(best)  # so a line break stays after its syllable


def _texts(sequence: smf.Sequence, stream: np.ndarray) -> list[str]:
    """Each event's text, without tags or readings."""
    texts = [sequence.text(event) for event in sequence.events[stream]]
    xf = _XF_HEADER.search(b"\n".join(map(sequence.payload, sequence.metas(smf.CUE)[:100])))
    texts = [_READING.sub("", _TAG.sub("", text.replace("\0", ""))) for text in texts]
    texts = [re.sub(r"\\([rn])$", lambda escape: "\r" if escape[1] == "r" else "\n", text) for text in texts]
    if xf:
        return [text.translate(_XF_SPACES) for text in texts]
    return ["" if text.startswith("%") else text for text in texts]  # "%" starts the name of a chord


def _syllables(midi: Midi, stream: np.ndarray) -> list[Syllable]:
    texts = _texts(midi.sequence, stream)
    # A carriage return ends a line, and a line feed a paragraph. But a file with only one of them means lines.
    has_both = any("\r" in text.replace("\r\n", "") for text in texts)
    # Where no spaces mark the words, hyphens mark the syllables.
    usual = WITHIN_WORD if 10 * sum(text != text.strip(" ") for text in texts) > len(texts) else WORD

    def level(marks: str) -> int:
        if "\\" in marks or "<" in marks or (has_both and "\n" in marks.replace("\r\n", "")):
            return PARAGRAPH
        return LINE if marks.strip(" \t\u3000") else WORD if marks else WITHIN_WORD

    times_s = midi.seconds(_on_notes(midi, stream))
    event_s = midi.seconds(midi.sequence.events["tick"][stream])
    found, starts = list[Syllable](), PARAGRAPH
    for text, time_s, at_s in zip(texts, times_s.tolist(), event_s.tolist(), strict=True):
        before, body, after = _split(text)
        starts = max(starts, level(before))
        words = " ".join("".join(filter(str.isprintable, word)) for word in body.replace("_", " ").split()).strip("- ")
        if words:
            found.append(Syllable(time_s, words, WITHIN_WORD if body[0] == "-" and starts == WORD else starts, at_s))
            starts = WITHIN_WORD if body[-1] == "-" else usual
        if not (words and body[-1] == "-" and level(after) == WORD):
            starts = max(starts, level(after))
    return _without_notices(found)


def _split(text: str) -> tuple[str, str, str]:
    """The spaces and marks before the text, the text, and those after it."""
    rest = text.lstrip(" \t\u3000\r\n\v/\\<")
    body = rest.rstrip(" \t\u3000\r\n\v/\\")
    return text[: len(text) - len(rest)], body, rest[len(body) :]


def _without_notices(syllables: list[Syllable]) -> list[Syllable]:
    """Publishers put whole sentences, such as a copyright notice, before the first syllable."""
    is_sentence = [syllable.text.count(" ") >= 2 for syllable in syllables]
    if 10 * sum(is_sentence) >= len(syllables):
        return syllables
    first, *rest = syllables[is_sentence.index(False) :]
    return [first._replace(starts=PARAGRAPH), *rest]
