"""The time and key signatures of a MIDI file, as a musician reads them from its score. Positions are in ticks."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from midimatch_spark.media import smf
from midimatch_spark.media.midi import Midi, sounding_pitch
from midimatch_spark.media.scores import has_pickup, is_from_score

_USUAL_CLICKS = bytes([24, 8])  # a click on each quarter note, which has eight thirty-seconds
# General MIDI programs whose parts are written in another key than they sound: trumpets, horns, saxophones, clarinet.
_TRANSPOSING = (56, 59, 60, 61, 64, 65, 66, 67, 69, 71)
_AGREEMENT_COUNTS = 0.02  # of the notes: what it is worth that every track has a signature, which settles close calls


class TimeSignature(NamedTuple):
    """The signature from `tick` on. A `pickup` holds only the end of a bar, up to the next signature."""

    tick: int
    numerator: int
    denominator: int
    clicks: bytes = _USUAL_CLICKS
    pickup: bool = False

    def message(self) -> bytes:
        """Give the signature as a well-formed meta event."""
        return smf.meta(smf.TIME_SIGNATURE, bytes([self.numerator, self.denominator.bit_length() - 1]) + self.clicks)


class KeySignature(NamedTuple):
    """The signature from `tick` on. Flats are negative `sharps`. Many files say major whatever the mode."""

    tick: int
    sharps: int
    minor: bool

    def message(self, semitones: int = 0) -> bytes:
        """Give the signature as a well-formed meta event, transposed by `semitones`."""
        sharps = (self.sharps + 7 * semitones + 5) % 12 - 5 if semitones else self.sharps
        return smf.meta(smf.KEY_SIGNATURE, sharps.to_bytes(signed=True) + bytes([self.minor]))


def notated_time_signatures(sequence: smf.Sequence) -> list[TimeSignature]:
    """List the time signatures as they stand in the file. The first is at tick 0, and is 4/4 if the file has none."""
    signatures = {0: TimeSignature(0, 4, 4)}
    for event in sequence.metas(smf.TIME_SIGNATURE):
        tick, payload = int(event["tick"]), sequence.payload(event)
        if len(payload) >= 2 and payload[0] and payload[1] <= 6:
            clicks = payload[2:4] if len(payload) >= 4 else _USUAL_CLICKS
            signatures[tick] = TimeSignature(tick, payload[0], 1 << payload[1], clicks)
    return list(signatures.values())


def time_signatures(midi: Midi) -> list[TimeSignature]:
    """List the time signatures, with the short bars that stand for pickups put in the meter of the music they lead to.

    A MIDI file cannot say that a bar is incomplete. So notation programs write a pickup as a short bar of its own, and
    a bar that a repeat sign divides as two.
    """
    notated = notated_time_signatures(midi.sequence)
    if is_from_score(midi.sequence):  # whose divided bars are joined already
        pickup = [one._replace(tick=0, pickup=True) for one in notated[1:2] if has_pickup(midi.sequence)]
        return pickup + notated[len(pickup) :]
    first_note = round(float(midi.ticks(midi.notes["start_s"][0])))
    found = notated[:1]
    for following, next_but_one in zip(notated[1:], [*notated[2:], notated[0]], strict=False):
        short = found[-1]
        bar = round(4 * midi.sequence.ticks_per_beat * following.numerator / following.denominator)
        length = following.tick - short.tick
        # A whole bar of 4/4 is what a sequencer starts with, whatever longer meter comes next.
        is_default = (short.numerator, short.denominator, length) == (4, 4, round(4 * midi.sequence.ticks_per_beat))
        alternates = next_but_one[1:3] == short[1:3] != following[1:3] and next_but_one.tick - following.tick == bar
        if short.tick <= first_note and length < bar and not is_default and not alternates:
            found[-1] = following._replace(tick=short.tick, pickup=True)
        elif len(found) > 2 and following.tick - found[-2].tick == bar and not found[-2].pickup:
            found[-2:] = [following._replace(tick=found[-2].tick)]
        found.append(following)
    return found


def key_signatures(midi: Midi) -> list[KeySignature]:
    """List the key signatures of the piece as it sounds, in order. The list is empty if the file has none.

    Each track may have its own: a horn's is a fifth away, and a sequencer leaves C major where nobody set one. A first
    track with no notes speaks for the piece. Of the tracks that may, the one whose scales hold most of the notes wins.
    """
    sequence, by_track = midi.sequence, defaultdict[int, dict[int, KeySignature]](dict)
    for event in sequence.metas(smf.KEY_SIGNATURE):
        tick, payload = int(event["tick"]), sequence.payload(event)
        if payload and abs(sharps := int.from_bytes(payload[:1], signed=True)) <= 7:
            by_track[int(event["track"])][tick] = KeySignature(tick, sharps, any(payload[1:2]))
    tracks = {track: tuple(keys.values()) for track, keys in sorted(by_track.items())}
    if len(set(tracks.values())) < 2:
        return list(next(iter(tracks.values()), ()))

    notes = midi.pitched
    if 0 in tracks and (notes["part"] >= 16).all():
        # A part that opens as the first track does may still be the only one to mark a modulation.
        chosen = [keys for keys in tracks.values() if keys[0].sharps == tracks[0][0].sharps]
    else:
        at_pitch = set((notes["part"][~np.isin(notes["program"], _TRANSPOSING)] // 16).tolist())
        chosen = [keys for track, keys in tracks.items() if track in at_pitch] or list(tracks.values())
    ticks, fifths = np.rint(midi.ticks(notes["start_s"])), 7 * sounding_pitch(notes)

    def share_in_scale(keys: tuple[KeySignature, ...]) -> float:
        in_force = (np.searchsorted([key.tick for key in keys], ticks, side="right") - 1).clip(0)
        sharps = np.array([key.sharps for key in keys])[in_force]
        return float(np.mean((fifths - sharps + 1) % 12 < 7))  # a scale is seven fifths in a row, from its fourth

    votes = dict(Counter(chosen).most_common(32))
    return list(max(votes, key=lambda keys: share_in_scale(keys) + _AGREEMENT_COUNTS * votes[keys] / len(chosen)))
