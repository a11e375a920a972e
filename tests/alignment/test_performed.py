import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.media import smf
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose
from midimatch_spark.reranking.pair import align_recording

FILE = mm.load_hasher()


def analysis_of(notes, beat_s):
    """A segment starts at every onset."""
    starts_s, pitched = np.unique(notes["start_s"].round(3)), notes[~notes["drum"]]
    sounding = (pitched["start_s"] < starts_s[:, None] + 0.02) & (starts_s[:, None] < pitched["end_s"] + 0.3)
    pitches = np.minimum(0.1 + sounding @ np.eye(12)[pitched["pitch"] % 12], 1)
    return Analysis(starts_s, pitches, np.full(len(starts_s), -10.0), np.arange(64) * beat_s, starts_s[-1] + 1)


def path_errors_s(seed, written, played, *, as_analysis=False):
    """`written` and `played` turn beats into beats. Gives the path's error at each pitched note, and its beat."""
    notes, beat_s = compose(seed, bars=16)
    eighths_s = np.arange(128) * beat_s / 2
    notes = np.concatenate([notes, make_notes(eighths_s, eighths_s + 0.1, np.full(128, 42), channel=9)])
    sides = []
    for clock in (written, played):
        side = notes.copy()
        side["start_s"] = beat_s * clock(notes["start_s"] / beat_s)
        side["end_s"] = side["release_s"] = side["start_s"] + 0.7 * (notes["end_s"] - notes["start_s"])
        sides.append(side)
    recording = analysis_of(sides[1], beat_s) if as_analysis else at_level(synthesize(sides[1]))
    alignment = align_recording(read_midi(write_notes(sides[0], beat_s=beat_s)), recording, mm.Settings(), file=FILE)
    errors_s = np.interp(sides[0]["start_s"] + 1e-3, alignment.midi_s, alignment.audio_s) - sides[1]["start_s"]
    return np.abs(errors_s[~notes["drum"]]), notes["start_s"][~notes["drum"]] / beat_s


def even(beats):
    return beats


def swung(beats):
    return beats // 1 + np.interp(beats % 1, [0, 0.5, 1], [0, 2 / 3, 1])


@pytest.mark.parametrize(
    ("written", "played", "as_analysis"), [(even, swung, False), (swung, even, False), (even, swung, True)]
)
def test_off_beats_are_put_where_the_band_plays_them(written, played, as_analysis):
    errors_s, beats = path_errors_s(5, written, played, as_analysis=as_analysis)
    assert np.mean(errors_s[np.isclose(beats % 1, 0.5, atol=0.02)] < 0.05) > 0.9


@pytest.mark.parametrize(("seed", "beat", "beats"), [(4, 32, 20), (5, 24, 12), (6, 42, 20)])
def test_the_chord_after_a_pause_comes_after_it(seed, beat, beats):
    errors_s, _ = path_errors_s(seed, even, lambda at: at + beats * (at >= beat - 0.01))
    assert errors_s.max() < 0.15


def test_a_clip_of_a_verse_is_sure_only_of_the_words_that_every_verse_has():
    verse, beat_s = compose(4, bars=8)
    notes = np.tile(verse, 3)
    for name in ("start_s", "end_s", "release_s"):
        notes[name] += np.repeat(np.arange(3), len(verse)) * 32 * beat_s
    texts = [f"{'refrain' if beat % 32 >= 16 else f'verse{beat // 32}'}-{beat % 32} " for beat in range(96)]
    words = [(960 * beat, smf.meta(smf.LYRIC, text.encode())) for beat, text in enumerate(texts)]
    data = bytearray(write_notes(notes, beat_s=beat_s))
    data[11] += 1  # one more track
    midi = read_midi(bytes(data) + smf.write([words], 960)[14:])
    clip = at_level(synthesize(notes))[round(32 * beat_s * RATE) : round(64 * beat_s * RATE)]
    [sheet] = lead_sheets(clip, [(midi, align_recording(midi, clip, mm.Settings(), file=FILE))])
    of_verse, of_refrain = (
        [one.confidence for one in sheet.lyrics if kind in one.text] for kind in ("verse", "refrain")
    )
    assert max(of_verse) < 0.5 < np.median(of_refrain)
