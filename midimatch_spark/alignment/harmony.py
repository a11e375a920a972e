"""The pitches that sound in each frame of an embedding, in the recording and in the MIDI file, with no network between.

A hasher's embedding looks seconds ahead and behind. So it blurs a cut, and a chord that is held far longer than written
stops looking like itself. A plain spectrum does neither, and is the same whatever the hasher's weights.
"""

import numpy as np

from midimatch_spark.alignment.sound import FRAME_S, Sound
from midimatch_spark.features import cqt, roll
from midimatch_spark.hashing.grid import HASH_S

_ENVELOPE_BINS = 7  # what is broader than this is the instrument or the room, and not a pitch


def audio_harmony(sound: Sound, frames: int) -> np.ndarray:
    """Give the recording's spectral peaks, as `frames` of `HASH_S` by bins, each of unit length or silent."""
    spectra = cqt.pool(sound.spectra, round(HASH_S / FRAME_S))
    return _peaks(spectra[np.arange(frames).clip(max=len(spectra) - 1)])


def midi_harmony(notes: np.ndarray, templates: np.ndarray, frames: int) -> np.ndarray:
    """Predict `audio_harmony` from pitched notes. `templates` has the spectrum of each MIDI pitch.

    It fades to nothing for a file with one voice, which may be the tune of a whole band and look nothing like it.
    """
    sounding = roll.piano_roll(notes, HASH_S, frames)[..., roll.SOUNDING]
    weight = min(max(_voices(notes) - 1, 0), 1)
    return weight * _peaks(np.sqrt(sounding @ templates[roll.LOWEST :][: roll.PITCHES] ** 2))


def _voices(notes: np.ndarray) -> float:
    """How many notes are held at once, on average, while any is."""
    starts_s, ends_s = np.sort(notes["start_s"]), np.sort(notes["release_s"])
    rests_s = np.maximum(starts_s[1:] - ends_s[:-1], 0).sum()
    return float((ends_s - starts_s).sum() / max(ends_s[-1] - starts_s[0] - rests_s, HASH_S))


def _peaks(spectra: np.ndarray) -> np.ndarray:
    return cqt.unit_rows(spectra - cqt.moving_mean(spectra.T, _ENVELOPE_BINS).T)
