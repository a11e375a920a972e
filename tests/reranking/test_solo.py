import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import NOTE, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose
from midimatch_spark.rendering.singer import sing
from midimatch_spark.reranking.judge import judge_hashed

FILE = mm.load_hasher()
SCALES = {"major": [0, 2, 4, 5, 7, 9, 11], "whole": [0, 2, 4, 6, 8, 10], "triad": [0, 4, 7], "seventh": [0, 4, 7, 10]}


def exercise(scale, step_s):
    up = [60 + 12 * octave + step for octave in range(2) for step in SCALES[scale]] + [84]
    notes = np.zeros(int(36 / step_s), NOTE)
    notes["pitch"] = np.resize(up + up[-2:0:-1], len(notes))
    notes["start_s"] = np.arange(len(notes)) * step_s
    notes["end_s"] = notes["release_s"] = notes["start_s"] + step_s
    notes["velocity"] = 90
    return read_midi(write_notes(notes))


def log_odds(midi, samples):
    return judge_hashed(FILE, midi, hash_recording(FILE.hasher, samples)).log_odds


@pytest.mark.parametrize("step_s", [0.25, 0.5])
@pytest.mark.parametrize(("played", "other"), [("major", "whole"), ("seventh", "triad")])
def test_an_exercise_matches_its_own_sound_and_not_that_of_another(played, other, step_s):
    samples = synthesize(exercise(played, step_s).notes)
    assert log_odds(exercise(played, step_s), samples) > 3
    assert log_odds(exercise(other, step_s), samples) < -3


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_lone_singer_with_scoops_and_vibrato_still_matches(seed):
    notes = compose(seed, bars=16)[0]
    pitched = notes[~notes["drum"]]
    tune = max(
        (pitched[pitched["channel"] == n] for n in set(pitched["channel"])), key=lambda part: part["pitch"].mean()
    )
    samples = sing(tune, int(tune["end_s"].max() * RATE), np.random.default_rng(seed))
    assert log_odds(read_midi(write_notes(tune)), samples) > 0


def test_a_dance_is_not_its_variation(shared):
    pairs = shared / "data/pairs"
    found = [
        mm.align(pairs / f"midi/violin-bwv1002-mov{n}.mid", pairs / "audio/violin-bwv1002-mov7.ogg") for n in (7, 8)
    ]
    assert [one.accepted for one in found] == [True, False]
