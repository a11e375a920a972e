import pytest

import midimatch_spark as mm
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.media.midi import read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.reranking.judge import judge_hashed

FILE = mm.load_hasher()


def piece(seed, beat_s):
    notes, own_beat_s = compose(seed, bars=48)
    return rearranged(notes[~notes["drum"]], stretch=beat_s / own_beat_s)


def test_a_score_with_no_tempo_matches_a_performance_far_slower_and_no_other():
    recording = hash_recording(FILE.hasher, synthesize(piece(3, 0.6)))
    right, wrong = (judge_hashed(FILE, read_midi(write_notes(piece(seed, 0.125))), recording) for seed in (3, 4))
    assert wrong.log_odds < 0 < right.log_odds
    assert (right.midi_end_s, right.audio_end_s) == pytest.approx((24, 115), rel=0.05)
