"""The pitches that sound in each frame of an embedding, as heard and as written, with no network between.

A hasher's embedding looks seconds ahead and behind. So it blurs a cut, and a chord that is held far longer than written
stops looking like itself. A plain spectrum does neither, and is the same whatever the hasher's weights.
"""

import numpy as np

from midimatch_spark.alignment.sound import FRAME_S, Sound
from midimatch_spark.features import cqt, roll
from midimatch_spark.hashing.towers import HASH_S

_ENVELOPE_BINS = 7  # what is broader than this is the instrument or the room, and not a pitch


def heard_harmony(sound: Sound, frames: int) -> np.ndarray:
    """`frames` of `HASH_S` by bins, each of unit length or silent."""
    spectra = cqt.pool(sound.spectra, round(HASH_S / FRAME_S))
    return _peaks(spectra[np.arange(frames).clip(max=len(spectra) - 1)])


def written_harmony(notes: np.ndarray, templates: np.ndarray, frames: int) -> np.ndarray:
    """The same of pitched notes. `templates` has the spectrum of each MIDI pitch."""
    sounding = roll.piano_roll(notes, HASH_S, frames)[..., roll.SOUNDING]
    return _peaks(np.sqrt(sounding @ templates[roll.LOWEST :][: roll.PITCHES] ** 2))


def _peaks(spectra: np.ndarray) -> np.ndarray:
    return cqt.unit_rows(spectra - cqt.moving_mean(spectra.T, _ENVELOPE_BINS).T)
