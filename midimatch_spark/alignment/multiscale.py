"""The default aligner: passages first, then onsets. Its memory grows with the length, and not with the square."""

import numpy as np

from midimatch_spark.alignment.chords import chord_times, chords_at
from midimatch_spark.alignment.harmony import audio_harmony, midi_harmony
from midimatch_spark.alignment.onsets import refine
from midimatch_spark.alignment.sound import FRAME_S, Sound
from midimatch_spark.alignment.steady import Rhythm, rhythm_of
from midimatch_spark.alignment.structure import Segment, find_segments
from midimatch_spark.hashing.grid import HASH_S

_DOUBT_S = 1.5 * HASH_S  # a passage's ends are the middles of frames, and may be one frame out
_ENDS_S = 2.5  # a passage that comes this near the MIDI file's first or last note takes it in
_AROUND_PAUSE_S, _RUN_UP_S = 1.2, 5.0  # the chords that may lie on either side of a pause, and those that lead to them


def align_passages(
    audio_embedding: np.ndarray, midi_embedding: np.ndarray, sound: Sound, notes: np.ndarray, beats_s: np.ndarray
) -> list[Segment]:
    """Find the passages of a MIDI file that are played, and time each to the note.

    The embeddings are frames by values. The MIDI file's, and its `notes` with the drums, are in the recording's key.
    """
    rhythm, notes = rhythm_of(notes, beats_s), notes[~notes["drum"]]
    duration_s = (len(sound.spectra) - 1) * FRAME_S
    audio = np.hstack([audio_embedding, audio_harmony(sound, len(audio_embedding))])
    midi = np.hstack([midi_embedding, midi_harmony(notes, sound.templates, len(midi_embedding))])
    coarse, segments = find_segments(audio, midi), list[Segment]()
    first_s, last_s = notes["start_s"][[0, -1]]
    for n, passage in enumerate(coarse):
        before, after = coarse[n - 1] if n else None, coarse[n + 1] if n + 1 < len(coarse) else None
        start_s, end_s = passage.midi_s[0] - _DOUBT_S, passage.midi_s[-1] + _DOUBT_S
        # After a pause the players go on where they stopped, and no note may fall between the two passages.
        if before and segments and _is_pause(before, passage):
            start_s = segments[-1].midi_s[-1]
        elif start_s - first_s < _ENDS_S:
            start_s = first_s
        if after and _is_pause(passage, after):
            end_s = _first_after_pause(sound, notes, rhythm, passage, after)
        elif last_s - end_s < _ENDS_S:
            end_s = np.inf
        earliest_s = segments[-1].audio_s[-2] + 0.03 if segments else 0.0
        if before:
            earliest_s = max(earliest_s, before.audio_s[-1] - HASH_S)
        latest_s = after.audio_s[0] if after else duration_s
        if segment := refine(sound, notes, rhythm, passage, (earliest_s, latest_s), (start_s, end_s)):
            if segments:  # the last chord rings only until the next passage begins
                segments[-1].audio_s[-1] = min(segments[-1].audio_s[-1], segment.audio_s[0] - 0.002)
            segments.append(segment)
    return segments


def _is_pause(before: Segment, after: Segment) -> bool:
    return bool(abs(after.midi_s[0] - _DOUBT_S - before.midi_s[-1]) < 4 * HASH_S)


def _first_after_pause(sound: Sound, notes: np.ndarray, rhythm: Rhythm, before: Segment, after: Segment) -> float:
    """The time in the MIDI file at which the players go on.

    The last chord before a pause rings on, so the coarse path may run past it. The chords in doubt are tried on both
    sides, and divided where the most of their onsets are found.
    """
    middle_s = (before.midi_s[-1] + after.midi_s[0]) / 2
    chords_s = chord_times(notes["start_s"][np.abs(notes["start_s"] - middle_s) < _AROUND_PAUSE_S])
    between_s = (before.audio_s[-1] + after.audio_s[0]) / 2
    ending = (before, (0, between_s), (max(middle_s - _RUN_UP_S, before.midi_s[0]), middle_s + _AROUND_PAUSE_S))
    opening = (after, (between_s, np.inf), (middle_s - _AROUND_PAUSE_S, min(middle_s + _RUN_UP_S, after.midi_s[-1])))
    sides = [side for tried in (ending, opening) if (side := refine(sound, notes, rhythm, *tried))]
    if len(sides) < 2 or not len(chords_s) or after.audio_s[0] - before.audio_s[-1] < 2 * _AROUND_PAUSE_S:
        return float(before.midi_s[-1] + _DOUBT_S)
    chords = chords_at(chords_s, notes, sound.templates)
    found = []
    for side in sides:
        frames = np.rint(side.to_audio(chords_s) / FRAME_S).astype(int)[:, None] + np.arange(-2, 5)
        found.append(chords.gains(sound, frames)[0].max(axis=1) * (chords_s >= side.midi_s[0]))
    kept = int(np.concatenate([[0], np.cumsum(found[0] - found[1])]).argmax())
    return float(np.append(chords_s, middle_s + _AROUND_PAUSE_S)[kept] - 1e-4)
