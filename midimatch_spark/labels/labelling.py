"""From a recording and its aligned MIDI files to their lead sheets.

The chords, keys, beats, sections and melody are the recording's, and all of its files vote on them. The notes, the
parts and the lyrics are each file's own.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.hearing import note_networks
from midimatch_spark.features.network import Networks
from midimatch_spark.labels.audio_features import AudioFeatures, audio_features
from midimatch_spark.labels.beats import beats_of
from midimatch_spark.labels.chords import harmony_of
from midimatch_spark.labels.frames import FRAME_S, means_between
from midimatch_spark.labels.keys import key_features, keys_of
from midimatch_spark.labels.lyrics import placed_lyrics
from midimatch_spark.labels.melody import is_keyboard_solo, lead_melody
from midimatch_spark.labels.note_labels import note_labels
from midimatch_spark.labels.notes import heard_files
from midimatch_spark.labels.parts import Roles, part_roles, roles_of
from midimatch_spark.labels.pauses import pauses_of
from midimatch_spark.labels.places import Places, places_of
from midimatch_spark.labels.pulse import pulse_of
from midimatch_spark.labels.sections import sections_of
from midimatch_spark.labels.sheet import (
    MELODY,
    Beat,
    HeardNote,
    LeadSheet,
    MelodyNote,
    PartRole,
    Span,
    SungSyllable,
)
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.labels.tunes import Voice
from midimatch_spark.labels.votes import Transcription, arrangements_of, pooled, sharing_votes, transcription_of
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.recordings import Recording, cut, duration_of

Pair = tuple[Midi, Alignment]
_Timed = TypeVar("_Timed", Span, Beat, SungSyllable, MelodyNote)
_Spanning = TypeVar("_Spanning", Span, SungSyllable, MelodyNote, HeardNote)
_ONE_SONG_S = 600.0  # a longer recording may be an album, and is labelled only where its files are aligned
_MARGIN_S = 1.0


class Reading(NamedTuple):
    """What one pair says by itself."""

    transcription: Transcription
    roles: Roles
    parts: list[PartRole]
    lyrics: list[SungSyllable]
    places: list[Places]

    def voice(self, arrangement: int, notes: np.ndarray | None = None) -> Voice:
        """Give what it brings to the lead melody: some `notes` as they were heard, or else those on its path."""
        sung_s = np.array([one.start_s for one in self.lyrics])
        pitched = self.transcription.notes if notes is None else notes[~notes["drum"]]
        return Voice(self.transcription, self.roles, sung_s, arrangement, pitched)


def lead_sheets(
    recording: Recording,
    pairs: Sequence[Pair],
    networks: Networks | None = None,
    *,
    on_path: bool = False,
    with_notes: bool = True,
) -> list[LeadSheet]:
    """Make a lead sheet for each of a recording's pairs, in their order.

    `recording` is an analysis, or mono samples at `RATE`. Give every accepted pair, for they all vote, and give the
    alignments whole: a stretch of low quality counts for little by itself. `networks` default to the shipped ones.
    With `on_path`, no note is moved to its own start or end. Without `with_notes`, none is listened for, and the sheets
    have no notes and no melody.
    """
    sheets, duration_s = {}, duration_of(recording)
    for start_s, end_s, members in _songs([alignment for _, alignment in pairs], duration_s):
        song = recording if (start_s, end_s) == (0, duration_s) else cut(recording, start_s, end_s)
        within = [(pairs[n][0], pairs[n][1].shifted(-start_s)) for n in members]
        found = _of_one_song(song, within, networks or shipped_networks(), on_path, with_notes)
        for n, sheet in zip(members, found, strict=True):
            sheets[n] = (_later(sheet, start_s) if start_s else sheet)._replace(duration_s=round(duration_s, 4))
    return [sheets[n] for n in range(len(pairs))]


def _of_one_song(
    recording: Recording, pairs: Sequence[Pair], networks: Networks, on_path: bool, with_notes: bool
) -> list[LeadSheet]:
    audio = audio_features(recording)
    readings = [reading_of(midi, alignment, audio, networks) for midi, alignment in pairs]
    alone = [reading.transcription for reading in readings]
    arrangements = arrangements_of(alone)
    transcriptions = sharing_votes(alone, arrangements)
    votes = pooled(transcriptions)
    pauses_s = pauses_of(audio, votes)
    beats = beats_of(audio, votes, transcriptions, pauses_s, networks)
    pulse = pulse_of(beats, pauses_s, audio.duration_s)
    harmony = harmony_of(audio, votes, pulse, networks)
    sections = sections_of(audio, votes, beats, networks)[0]
    features = key_features(audio, votes, pulse, harmony.probabilities, sections)
    keys = keys_of(features, votes, pulse, networks, _final_bass(pairs))[0]
    sheets = [
        LeadSheet(
            audio.duration_s,
            int(arrangements.max()) + 1,
            chords=_with_quality(harmony.chords, own),
            keys=_with_quality(keys, own),
            beats=_with_quality(beats, own),
            sections=_with_quality(sections, own),
            chroma=audio.chroma_bytes().tobytes(),
            parts=parts,
            lyrics=_with_quality(lyrics, own),
        )
        for own, _, parts, lyrics, _ in readings
    ]
    if not with_notes:
        return sheets
    heard = heard_files(recording, pairs, [reading.places for reading in readings], arrangements, on_path=on_path)
    played = [note_labels(*pair, notes) for pair, (notes, _) in zip(pairs, heard, strict=True)]
    voices = list(map(Reading.voice, readings, arrangements.tolist(), (one.notes for one in played)))
    is_solo = any(is_keyboard_solo(midi, one) for (midi, _), one in zip(pairs, played, strict=True))
    melody = [] if is_solo else lead_melody(voices, audio, note_networks())
    return [
        sheet._replace(melody=_with_quality(melody, own), notes=notes, lacking=lacking)
        for sheet, own, (notes, lacking) in zip(sheets, alone, heard, strict=True)
    ]


def _final_bass(pairs: Sequence[Pair]) -> int | None:
    """The pitch class of the last bass note, if no file has drums, and all are played to their end and agree on it."""
    found = set()
    for midi, alignment in pairs:
        last_s = midi.pitched["start_s"][-1]
        if midi.notes["drum"].any() or alignment.midi_s[-1] < last_s:
            return None
        found.add(int(midi.pitched["pitch"][midi.pitched["release_s"] > last_s].min() + alignment.semitones) % 12)
    return found.pop() if len(found) == 1 else None


def reading_of(midi: Midi, alignment: Alignment, audio: AudioFeatures, networks: Networks) -> Reading:
    """Read one aligned file, before any other has a say."""
    syllables = lyrics_of(midi)
    roles = roles_of(midi, syllables, networks)
    transcription, parts = transcription_of(midi, alignment, roles, audio, networks), part_roles(midi, roles)
    notes = transcription.notes
    melody = notes[np.isin(notes["part"], [part.part for part in parts if part.role == MELODY])]
    places = places_of(midi, alignment, audio)
    lyrics = placed_lyrics(syllables, alignment, transcription, melody, midi.duration_s, networks, places)[0]
    return Reading(transcription, roles, parts, lyrics, places)


def _with_quality(labels: list[_Timed], transcription: Transcription) -> list[_Timed]:
    """A span gets its mean over the frames, and a beat that of its frame."""
    quality = transcription.votes.trust[:, 0] * transcription.votes.voters
    edges_s = np.array([(one[0], one[0] if isinstance(one, Beat) else one[1]) for one in labels]).reshape(-1, 2)
    means = means_between(quality, *edges_s.T).astype(np.float64).round(3).tolist()
    return [label._replace(quality=mean) for label, mean in zip(labels, means, strict=True)]


def _songs(alignments: Sequence[Alignment], duration_s: float) -> list[tuple[float, float, list[int]]]:
    """The start and end of each stretch that is labelled by itself, and the indices of its alignments."""
    if duration_s <= _ONE_SONG_S:
        return [(0, duration_s, list(range(len(alignments))))] if alignments else []
    songs: list[tuple[float, float, list[int]]] = []
    for first_s, last_s, n in sorted((one.audio_s[0], one.audio_s[-1], n) for n, one in enumerate(alignments)):
        start_s = max(float(first_s) - _MARGIN_S, 0)
        end_s = min(float(last_s) + _MARGIN_S, duration_s)
        members = [n]
        if songs and songs[-1][1] > (start_s + end_s) / 2:  # neighbours may overlap a little, as in a mix
            start_s, earlier_end_s, earlier = songs.pop()
            end_s, members = max(end_s, earlier_end_s), [*earlier, n]
        songs.append((start_s, end_s, members))
    return songs


def _later(sheet: LeadSheet, by_s: float) -> LeadSheet:
    def moved(spans: Sequence[_Spanning]) -> list[_Spanning]:
        return [one._replace(start_s=round(one.start_s + by_s, 4), end_s=round(one.end_s + by_s, 4)) for one in spans]

    return sheet._replace(
        chords=moved(sheet.chords),
        keys=moved(sheet.keys),
        beats=[beat._replace(time_s=round(beat.time_s + by_s, 4)) for beat in sheet.beats],
        sections=moved(sheet.sections),
        lyrics=moved(sheet.lyrics),
        melody=moved(sheet.melody),
        notes=moved(sheet.notes),
        chroma=bytes(12 * round(by_s / FRAME_S)) + sheet.chroma,
    )
