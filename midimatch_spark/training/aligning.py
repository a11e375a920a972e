"""Align the real pairs with the model so far, and keep the stretches that fit.

A pair that was found by name may be poor, in another key, or wrong. So all 12 keys are tried, and the best must
stand out from the others.
"""

from dataclasses import replace

import numpy as np

from midimatch_spark.alignment.aligner import transposed
from midimatch_spark.dtw.banded import banded_path
from midimatch_spark.dtw.one_tempo import best_totals
from midimatch_spark.features import cqt
from midimatch_spark.hashing.frames import in_key
from midimatch_spark.hashing.grid import CQT_FRAMES, HASH_S, PHASES
from midimatch_spark.hashing.tower_hasher import Encoded, TowerHasher
from midimatch_spark.reranking import coarse_path
from midimatch_spark.training.examples import Example, Score

_PROBE = 480  # hashes in the middle of the recording that settle the key and the tempo: 90 s
_STANDS_OUT = 1.4  # times the gain of the third best key. The second is often the dominant, which fits nearly as well.
_SHORTEST = 48  # hashes in a stretch that is kept: 9 s
_LEAST_FIT = 0.12  # mean centred similarity of such a stretch
_ROUGH = coarse_path.COSTS._replace(bend=0.15)  # before the tempo is known
_ROUGH_TEMPI = np.array([0.8, 1.0, 1.25])
_SLIP = 0.2  # the cost of falling one phase behind the tempo, or running one ahead
_SMOOTHING = 7  # hashes: records are steady, and the steps of a path are not


def aligned_stretches(pair: Example, hasher: TowerHasher, encoded_notes: Encoded | None = None) -> list[Example]:
    """Align a `real_example` that has a score, and give an example for each stretch that fits.

    `encoded_notes` is what `encode_notes` makes of that score in detail, if it is at hand.
    """
    score = pair.scores[0]
    sound = pair.as_recorded()
    sound = sound if pair.is_analysis else cqt.log_levels(sound)
    *_, audio, audio_detail = (hasher.encode_segments if pair.is_analysis else hasher.encode_levels)(
        sound, detailed=True
    )
    encoded_notes = encoded_notes or hasher.encode_notes(score.notes, detailed=True)
    midi = encoded_notes.embedding.astype(np.float32)
    probe = audio[max(len(audio) - _PROBE, 0) // 2 :][:_PROBE]
    gains = [
        best_totals(coarse_path.centred_similarity(probe, in_key(midi, up)), _ROUGH_TEMPI, _ROUGH).max()
        - _ROUGH.off * len(probe)
        for up in range(-5, 7)
    ]
    if max(gains) <= _STANDS_OUT * sorted(gains)[-3]:
        return []
    semitones = int(np.argmax(gains)) - 5
    notes = transposed(score.notes, semitones)
    midi = in_key(midi, semitones)
    similarity = coarse_path.centred_similarity(audio, midi)
    traced = coarse_path.trace(similarity, coarse_path.find_tempo(coarse_path.centred_similarity(probe, midi)))
    examples = []
    midi_detail = in_key(encoded_notes.detail.astype(np.float32), semitones)
    for stretch in traced.passages:
        if len(stretch.columns) < _SHORTEST or similarity[stretch.rows, stretch.columns].mean() < _LEAST_FIT:
            continue
        span = slice(stretch.start * CQT_FRAMES, (stretch.rows[-1] + 1) * CQT_FRAMES)
        phases = _exact_phases(stretch, traced.tempo, similarity, audio_detail, midi_detail)
        times_s = _midi_times(phases, traced.tempo)[: len(sound[span])]
        examples.append(
            replace(pair, stems=pair.stems[:, span], scores=[Score(notes, score.roles, times_s, semitones)])
        )
    return examples


def _exact_phases(
    stretch: coarse_path.Passage,
    tempo: float,
    similarity: np.ndarray,
    audio_detail: np.ndarray,
    midi_detail: np.ndarray,
) -> np.ndarray:
    """For each frame of a stretch, the row of `midi_detail` that it is in time with.

    The coarse path is out by up to half a frame, which is most of a sixteenth note.
    """
    frames = stretch.columns[:, None] + np.arange(-1, 2)
    inside = frames.clip(0, similarity.shape[1] - 1)
    by_frame = midi_detail.reshape(-1, PHASES, midi_detail.shape[1])
    details = by_frame[inside].reshape(len(frames), -1, by_frame.shape[2]) @ audio_detail[stretch.rows, :, None]
    gains = details[..., 0] + similarity[stretch.rows[:, None], inside].repeat(PHASES, axis=1)
    return banded_path(gains, PHASES * frames[:, 0], PHASES * tempo, _SLIP).clip(0, len(midi_detail) - 1)


def _midi_times(phases: np.ndarray, tempo: float) -> np.ndarray:
    """The MIDI file's time at each CQT frame of a stretch, from its `_exact_phases`."""
    hashes = np.arange(len(phases))
    ahead = cqt.moving_mean(cqt.moving_mean((phases + 0.5) / PHASES - tempo * hashes, _SMOOTHING), _SMOOTHING)
    rows = (np.arange(len(hashes) * CQT_FRAMES) - CQT_FRAMES / 2) / CQT_FRAMES
    return np.maximum.accumulate(tempo * rows + np.interp(rows, hashes, ahead)) * HASH_S
