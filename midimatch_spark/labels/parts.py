"""Which part of a MIDI file is the melody, which the bass, and which accompany.

A network judges each part from its notes, and from how it stands among the others. Its name is a hint, and lyrics that
fall on its notes settle the matter.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from midimatch_spark.features.network import Networks, log_odds
from midimatch_spark.labels.frames import near
from midimatch_spark.labels.sheet import ROLES, PartRole
from midimatch_spark.media.lyrics import Syllable
from midimatch_spark.media.midi import Midi

MELODY_NAME = re.compile(r"melod|vocal|\bvo[cx]\b|\bvoice|\bsing|gesang|\bcant[oa]|\bchant\b|\bvo[zi]x?\b|\bvoce", re.I)
BACKING_NAME = re.compile(r"back|harm|\bb\.?g|\bbk|choir|chorus|counter|second|[2-9]|ooh|aah|synth|echo|sub", re.I)
BASS_NAME = re.compile(r"bass(?!oon| ?dr)|\bbajo|\bbaixo", re.I)
_NAME_COUNTS = 3.0  # in log odds: a name beats the notes unless they are twenty to one against it
_SUNG = 0.6  # the F-measure between a part's onsets and the syllables, from which the part is sung
_FEWEST_SYLLABLES, _ON_NOTE_S = 30, 0.06
_SURE = 0.99
_SOME_MELODY, _SECOND_MELODY = 0.1, 0.85  # the probability that the likeliest part needs, and that any other does
_MOST_PARTS = 128  # the rest, which have the fewest notes, are not judged
_CHORD_S, _REST_S, _STEP_S = 0.04, 0.4, 0.25
_VOICES = (52, 53, 54, 85)  # General MIDI programs, from 0


class Roles(NamedTuple):
    """`probabilities` has a row for each of the pitched `parts`, in rising order, and a column for each of `ROLES`."""

    parts: np.ndarray
    probabilities: np.ndarray

    def of_notes(self, notes: np.ndarray) -> np.ndarray:
        """Give each pitched note its part's row of the probabilities."""
        return self.probabilities[np.searchsorted(self.parts, notes["part"])]


def roles_of(midi: Midi, syllables: Sequence[Syllable], networks: Networks, *, names: bool = True) -> Roles:
    """Judge every pitched part of a MIDI file. `syllables` are its lyrics, if any."""
    parts, counts = np.unique(midi.pitched["part"], return_counts=True)
    judged = np.sort(np.argsort(-counts, kind="stable")[:_MOST_PARTS])
    logits = networks["parts"].logits(part_features(midi, parts[judged]))
    if names:
        hints = named_roles(midi, parts[judged])
        logits[:, :2] += _NAME_COUNTS * hints * ~hints.all(axis=0)
    found = softmax(logits.astype(np.float64), axis=1)
    melody = networks["melody_confidence"].probabilities(melody_evidence(logits))
    if (sung := sung_parts(midi, parts[judged], syllables)).any():
        melody = np.where(sung, _SURE, np.minimum(melody, 0.5))
    probabilities = np.tile([0.0, 0.0, 1.0], (len(parts), 1))
    others = (found[:, 1:] + 1e-9) / (found[:, 1:] + 1e-9).sum(axis=1, keepdims=True)
    probabilities[judged] = np.column_stack([melody, (1 - melody[:, None]) * others])
    return Roles(parts, probabilities)


def part_roles(midi: Midi, roles: Roles) -> list[PartRole]:
    """Name the role of each part. One is the melody, and so is any other that surely doubles or shares the tune."""
    melody, names, found = roles.probabilities[:, 0], midi.part_names(), []
    is_melody = melody > np.where(np.arange(len(melody)) == melody.argmax(), _SOME_MELODY, _SECOND_MELODY)
    for part, sings, probabilities in zip(roles.parts.tolist(), is_melody, roles.probabilities, strict=True):
        role = 0 if sings else 1 + int(probabilities[1:].argmax())
        notes = midi.pitched[midi.pitched["part"] == part]
        channel, program = (int(np.bincount(notes[name]).argmax()) for name in ("channel", "program"))
        confidence = round(float(probabilities[role]), 3)
        found.append(PartRole(part // 16, channel + 1, program + 1, names[part], ROLES[role], confidence))
    return found


def melody_evidence(logits: np.ndarray) -> np.ndarray:
    """Give each part's log odds of being the melody by itself, and those of being the best melody of the file."""
    alone = logits[:, 0] - np.logaddexp(logits[:, 1], logits[:, 2])
    return np.column_stack([alone.clip(-8, 8), log_odds(softmax(alone))])


def named_roles(midi: Midi, parts: np.ndarray) -> np.ndarray:
    """Say of each part whether its name calls it the melody, and whether the bass. The shape is (parts, 2)."""
    names = midi.part_names()
    return np.array(
        [
            (bool(MELODY_NAME.search(name)) and not BACKING_NAME.search(name), bool(BASS_NAME.search(name)))
            for name in map(names.__getitem__, parts.tolist())
        ]
    )


def sung_parts(midi: Midi, parts: np.ndarray, syllables: Sequence[Syllable]) -> np.ndarray:
    """Say of each part whether the syllables fall on its notes one to one, about as well as on any part's."""
    if len(syllables) < _FEWEST_SYLLABLES:
        return np.zeros(len(parts), bool)
    sung_s, scores = np.unique([syllable.time_s for syllable in syllables]), []
    for part in parts:
        onsets_s = _onsets_s(midi.pitched["start_s"][midi.pitched["part"] == part])
        hits = min(near(sung_s, onsets_s, _ON_NOTE_S).sum(), near(onsets_s, sung_s, _ON_NOTE_S).sum())
        scores.append(2 * hits / (len(sung_s) + len(onsets_s)))
    return np.array(scores) >= max(_SUNG, 0.9 * max(scores))


def part_features(midi: Midi, parts: np.ndarray) -> np.ndarray:
    """Describe each part by its notes alone, and by how it differs from the others. The shape is (parts, values)."""
    notes = midi.pitched
    lines = [notes[notes["part"] == part] for part in parts]
    steps = int(midi.duration_s / _STEP_S) + 1
    tops = np.zeros((len(parts), steps))  # the highest pitch that each part strikes in each step, from 1
    for top, line in zip(tops, lines, strict=True):
        np.maximum.at(top, (line["start_s"] / _STEP_S).astype(int), line["pitch"] + 1)
    plays = tops > 0
    unisons = np.array([(((tops - top) % 12 == 0) & plays)[:, top > 0].mean(axis=1) for top in tops])
    np.fill_diagonal(unisons, 0)
    on_top = ((tops == tops.max(axis=0)) & plays).sum(axis=1) / np.maximum(plays.sum(axis=1), 1)
    lowest = np.where(plays, tops, np.inf).min(axis=0)
    at_bottom = ((tops == lowest) & plays).sum(axis=1) / np.maximum(plays.sum(axis=1), 1)
    own = np.array([_line_features(line, midi) for line in lines])
    own = np.column_stack([own, unisons.max(axis=1), unisons.max(axis=0), on_top, at_bottom])
    sizes = np.sqrt([len(line) for line in lines])
    programs = np.array([np.bincount(line["program"]).argmax() for line in lines])
    pans = _pans(midi)[[line["channel"][0] % 16 for line in lines]]
    # A tune is one note at a time, for much of the song, and above the bass. Its rivals matter most.
    tunefulness = own[:, 0] * own[:, 1] * (own[:, 2] > 52)
    return np.column_stack(
        [
            own,
            own - np.average(own, axis=0, weights=sizes),
            tunefulness / (tunefulness.max() + 0.01),
            np.eye(16)[programs // 8],
            np.isin(programs, _VOICES),
            np.isin(parts % 16, 0),
            np.isin(parts % 16, 3),  # where makers of karaoke files put the tune
            pans,
            np.full(len(parts), np.log(len(parts))),
        ]
    ).astype(np.float32)


def _line_features(line: np.ndarray, midi: Midi) -> list[float | np.floating]:
    """The first three are the share of single notes, the share of the song in which it plays, and its usual pitch."""
    firsts = np.flatnonzero(np.diff(line["start_s"], prepend=-1) > _CHORD_S)
    onsets_s, pitch = line["start_s"][firsts], np.maximum.reduceat(line["pitch"], firsts).astype(int)
    ends_s = np.maximum.reduceat(line["end_s"], firsts)
    gaps_s, lengths_s = np.diff(onsets_s, append=ends_s[-1] + 1), ends_s - onsets_s
    leaps, rests = np.abs(np.diff(pitch, prepend=pitch[0])), gaps_s - lengths_s > _REST_S
    beats = midi.ticks(onsets_s) / midi.sequence.ticks_per_beat
    sixteenths = np.rint(4 * beats).astype(int)
    patterns = np.bincount(sixteenths // 16, 2.0 ** (sixteenths % 16))
    bars = patterns[patterns > 0]
    loudness = line["velocity"] / 127 * line["volume"]
    return [
        np.mean(np.diff(firsts, append=len(line)) == 1),
        min(len(np.unique(onsets_s // 2)) * 2 / midi.duration_s, 1),
        *np.quantile(pitch, [0.5, 0.05, 0.95]),
        min(pitch.std(), 12),
        np.log(len(firsts)),
        np.log(len(line) / len(firsts)),
        np.log(len(np.unique(pitch))),
        *np.bincount(np.searchsorted([0, 2, 4, 7, 11], leaps), minlength=6) / len(leaps),
        *np.bincount(np.searchsorted([0.14, 0.28, 0.56, 1.1, 2.2], gaps_s), minlength=6) / len(gaps_s),
        np.log(np.median(lengths_s) + 0.02),
        np.log(lengths_s + 0.02).std(),
        np.mean(lengths_s > gaps_s + 0.1),
        np.minimum(lengths_s / gaps_s, 1).mean(),
        rests.mean(),
        np.log1p(60 * rests.sum() / midi.duration_s),
        np.mean(np.abs(np.diff(np.log(gaps_s), prepend=0)) < 0.15),
        np.mean(sixteenths % 4 == 0),
        np.mean(sixteenths % 2 == 1),
        np.mean(sixteenths % 16 == 0),
        len(np.unique(bars)) / len(bars),
        np.mean(np.diff(bars, prepend=0) == 0),
        np.mean(pitch[2:] == pitch[:-2]) if len(pitch) > 2 else 0,
        onsets_s[0] / midi.duration_s,
        min(onsets_s[0] - midi.pitched["start_s"][0], 30),
        min(midi.duration_s - ends_s[-1], 30),
        loudness.mean(),
        line["velocity"].mean() / 127,
        line["velocity"].std() / 127,
        np.mean(np.abs(line["bend"]) > 0.1),
    ]


def _pans(midi: Midi) -> np.ndarray:
    """How far from the middle each of the 16 channels is put, from 0 to 1."""
    events, pans = midi.sequence.events, np.zeros(16)
    events = events[(events["status"] & 0xF0 == 0xB0) & (events["a"] == 10)]
    pans[events["status"] & 0xF] = np.abs(events["b"] / 64 - 1)
    return pans


def _onsets_s(starts_s: np.ndarray) -> np.ndarray:
    return starts_s[np.diff(starts_s, prepend=-1) > _CHORD_S]
