"""The words of a MIDI file, syllable by syllable.

Files hold them in three ways: as lyric events, as the text events of a karaoke (.kar) file, and as the lyric events of
a Yamaha XF chunk, which `smf.parse` gives as one more track. A *stream* is the events of one kind in one track.
A singing game's track is one stream, whichever of the two kinds its syllables are.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from midimatch_spark.media import games, smf
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.parts import track_names

WITHIN_WORD, WORD, LINE, PARAGRAPH = range(4)  # what a syllable starts. Each starts the smaller ones too.
_MOST_EVENTS = 20_000  # of a stream; a long song has two thousand
_MOST_STREAMS = 32
_MOST_PARTS = 64  # in which to look for the tune
_LONGEST_LEAD, _NEAR = 0.55, 0.13  # beats: a syllable is shown up to an eighth note early, give or take a thirty-second
_ECHO_S = 0.1  # a syllable that comes again sooner, on the same note, is written twice. A tune may lack a slower one's.
_SAME_MOMENT_S = 0.045  # no two syllables are sung so close, so no tune is needed to tell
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


def mended_words(midi: Midi) -> dict[int, bytes]:
    """Give the text that an event should have, by its index, where it has a game's signs or repeats a syllable.

    An event that should not be there has none.
    """
    sequence, mended = midi.sequence, {}
    for stream in _streams(sequence):
        texts = _texts(sequence, stream)
        is_game = _is_of_a_game(sequence, stream)
        for index, text, once in zip(stream.tolist(), texts, _written_once(midi, stream, texts), strict=True):
            if once != (sequence.text(sequence.events[index]) if is_game else text):
                mended[index] = once.replace("=-", "-").encode(sequence.encoding, "ignore")
    return mended


def _streams(sequence: smf.Sequence) -> list[np.ndarray]:
    """The indices of each stream's events, longest stream first."""
    events, streams = sequence.events, []
    metas = np.flatnonzero(events["status"] == smf.META)
    lyrics, texts = (metas[events["a"][metas] == kind] for kind in (smf.LYRIC, smf.TEXT))
    if games.is_chart(names := track_names(sequence)):
        singers = [track for track, own in names.items() if games.is_sung(own)]
        words = np.union1d(lyrics, texts)
        streams += [own for track in singers if len(own := words[events["track"][words] == track])]
        lyrics, texts = (index[~np.isin(events["track"][index], singers)] for index in (lyrics, texts))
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
    """Each event's text, without tags, readings or a game's signs. A hyphen that is part of a word is "=-"."""
    texts = [sequence.text(event) for event in sequence.events[stream]]
    if _is_of_a_game(sequence, stream):
        return [games.without_signs(text.replace("\0", "")).replace("=", "=-") for text in texts]
    xf = _XF_HEADER.search(b"\n".join(map(sequence.payload, sequence.metas(smf.CUE)[:100])))
    texts = [_READING.sub("", _TAG.sub("", text.replace("\0", ""))) for text in texts]
    texts = [re.sub(r"\\([rn])$", lambda escape: "\r" if escape[1] == "r" else "\n", text) for text in texts]
    if xf:
        return [text.translate(_XF_SPACES) for text in texts]
    # "%" starts the name of a chord, and "+" holds the last syllable over another note.
    return ["" if text.startswith("%") or text.strip() == "+" else text for text in texts]


def _is_of_a_game(sequence: smf.Sequence, stream: np.ndarray) -> bool:
    """By its track's name, or by its signs, which outlast a conversion."""
    events, names = sequence.events[stream], track_names(sequence)
    if games.is_chart(names) and games.is_sung(names.get(int(events["track"][0]), [])):
        return True
    return games.has_signs([sequence.text(event) for event in events])


def _written_once(midi: Midi, stream: np.ndarray, texts: list[str]) -> list[str]:
    """The stream's texts, with none for an event that writes the syllable before it again, on the same note."""
    bodies = [_split(text)[1].strip("-_ ").casefold() for text in texts]
    written = [n for n, body in enumerate(bodies) if body]
    times_s = midi.seconds(midi.sequence.events["tick"][stream]).tolist()
    repeats = [(m, n) for m, n in pairwise(written) if bodies[m] == bodies[n] and times_s[n] - times_s[m] <= _ECHO_S]
    if not repeats:
        return texts
    sung = _on_notes(midi, stream).tolist()
    # Some files have all of a line's syllables in one tick, and a line may well hold "la la".
    in_a_line = {times_s[n] for m, n in pairwise(written) if bodies[m] != bodies[n] and times_s[m] == times_s[n]}
    texts = texts.copy()
    for m, n in reversed(repeats):
        if (sung[m] == sung[n] or times_s[n] - times_s[m] <= _SAME_MOMENT_S) and times_s[n] not in in_a_line:
            texts[m] = _as_one(texts[m], texts[n])
            texts[n] = ""
    return texts


def _syllables(midi: Midi, stream: np.ndarray) -> list[Syllable]:
    texts = _written_once(midi, stream, _texts(midi.sequence, stream))
    is_game = _is_of_a_game(midi.sequence, stream)
    ticks = midi.sequence.events["tick"][stream]
    if is_game:
        phrases = games.phrase_ticks(midi.sequence, midi.sequence.events["track"][stream[0]])
        texts = _in_lines(texts, np.searchsorted(phrases, ticks, side="right").tolist())
    # A carriage return ends a line, and a line feed a paragraph. But a file with only one of them means lines.
    has_both = any("\r" in text.replace("\r\n", "") for text in texts)
    # Where no spaces mark the words, hyphens mark the syllables.
    usual = WITHIN_WORD if 10 * sum(text != text.strip(" ") for text in texts) > len(texts) else WORD

    def level(marks: str) -> int:
        if "\\" in marks or "<" in marks or (has_both and "\n" in marks.replace("\r\n", "")):
            return PARAGRAPH
        return LINE if marks.strip(" \t\u3000") else WORD if marks else WITHIN_WORD

    times_s = midi.seconds(_on_notes(midi, stream))
    event_s = midi.seconds(ticks)
    found, starts = list[Syllable](), PARAGRAPH
    for text, time_s, at_s in zip(texts, times_s.tolist(), event_s.tolist(), strict=True):
        before, body, after = _split(text)
        starts = max(starts, level(before))
        words = " ".join("".join(filter(str.isprintable, word)) for word in body.replace("_", " ").split()).strip("- ")
        if is_game:
            words = re.sub("=-?", "-", words)
        if words:
            found.append(Syllable(time_s, words, WITHIN_WORD if body[0] == "-" and starts == WORD else starts, at_s))
            starts = WITHIN_WORD if body[-1] == "-" else usual
        if not (words and body[-1] == "-" and level(after) == WORD):
            starts = max(starts, level(after))
    return _without_notices(found)


def _in_lines(texts: list[str], phrases: list[int]) -> list[str]:
    """A game's syllables, with a line break before the first whole word of each phrase. Each has a phrase's number."""
    marked = texts.copy()
    written = [n for n, text in enumerate(texts) if text]
    line = phrases[written[0]] if written else 0
    for m, n in pairwise(written):
        if phrases[n] > line and not texts[m].endswith("-"):
            marked[n] = "/" + texts[n]
            line = phrases[n]
    return marked


def _as_one(first: str, second: str) -> str:
    """A syllable that is written twice, with the marks of whichever copy has more on either side."""
    befores, bodies, afters = zip(_split(first), _split(second), strict=True)
    return max(befores, key=len) + max(bodies, key=len) + max(afters, key=len)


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
