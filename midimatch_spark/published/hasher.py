"""The published hasher: two convolutional networks on beat-synchronous CQTs, with a 16-bit hash for four beats."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from midimatch_spark.errors import UnusableFile
from midimatch_spark.features import beats, cqt
from midimatch_spark.hashing.hasher import pack_bits
from midimatch_spark.hashing.space import Hashed, HashSpace
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.arrays import pack_arrays
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.weights import Weights

BITS = 16
BEATS_PER_HASH = 4
SPACE = HashSpace(BITS, keys=1, window=48, coarse_step=0, gully=0.9, penalty=(4,), skip=(BITS // 2,))
_HIDDEN = 2048


class Network(nn.Module):
    """From batch by beats by 48 bins to batch by a quarter of the beats by 16 values in -1 to 1."""

    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(cqt.PUBLISHED_BINS))
        self.register_buffer("deviation", torch.ones(cqt.PUBLISHED_BINS))
        self.convolutions = nn.Sequential(
            *(nn.Conv2d(1, 16, (5, 12), padding=(2, 0)), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 32, 3, padding=(1, 0)), nn.ReLU(), nn.MaxPool2d(2)),
        )
        self.dense = nn.Sequential(
            *(nn.Linear(32 * 8, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, BITS))
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear) and layer.bias is not None:
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
                nn.init.zeros_(layer.bias)

    def forward(self, spectra: Tensor) -> Tensor:
        maps = self.convolutions(((spectra - self.mean) / self.deviation)[:, None])
        return self.dense(maps.transpose(1, 2).flatten(2)).float().tanh()

    def hashes(self, spectra: np.ndarray) -> np.ndarray:
        padded = np.pad(spectra, ((0, -len(spectra) % BEATS_PER_HASH), (0, 0)), mode="edge")
        with torch.inference_mode():
            return pack_bits(self(torch.from_numpy(padded)[None])[0].numpy())


class Networks(nn.Module):
    """One network for each side."""

    def __init__(self) -> None:
        super().__init__()
        self.audio = Network()
        self.midi = Network()


def beat_spectra(magnitudes: np.ndarray, beats_s: np.ndarray) -> np.ndarray:
    """Log-amplitude spectra of unit length, one for each beat."""
    return cqt.unit_rows(cqt.decibels(beats.per_beat(magnitudes, beats_s)))


def midi_spectra(midi: Midi, soundfont: str) -> tuple[np.ndarray, np.ndarray]:
    """Synthesize a MIDI file, and give its spectra and its beats."""
    beats_s = beats.fast_midi_beats(midi)
    return beat_spectra(cqt.published_cqt(synthesize(midi.notes, midi.controls, soundfont=soundfont)), beats_s), beats_s


class PaperHasher:
    """A `Hasher` for MIDI files and audio."""

    def __init__(self, weights: Weights) -> None:
        """Raises `UnusableFile` if the arrays do not fit the networks."""
        self.networks = Networks()
        weights.load_into(self.networks)

    def hash_midi(self, midi: Midi, soundfont: str = "") -> Hashed:
        return Hashed(midi.duration_s, self.networks.midi.hashes(midi_spectra(midi, soundfont)[0]))

    def hash_analysis(self, analysis: Analysis) -> Hashed:
        raise UnusableFile(
            "an analysis, and this hasher has no tower for those. Make a new store with the default hasher."
        )

    def hash_audio(self, blocks: Iterable[np.ndarray]) -> Hashed:
        """The features are the CQT and the onset envelope, because the re-rank tracks beats anew for each pair."""
        samples = np.concatenate(list(blocks))
        magnitudes = cqt.published_cqt(samples)
        envelope = beats.onset_envelope(samples)
        hashes = self.networks.audio.hashes(beat_spectra(magnitudes, beats.fast_audio_beats(envelope)))
        features = pack_arrays((magnitudes / magnitudes.max()).astype(np.float16), envelope.astype(np.float16))
        return Hashed(len(samples) / RATE, hashes, features=features)
