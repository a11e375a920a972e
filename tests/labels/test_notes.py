import json
from pathlib import Path

import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.export.readers import exported_notes
from midimatch_spark.labels.jams_files import jams_of
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.media.audio import RATE, at_level, load_audio, write_audio
from midimatch_spark.media.midi import load_midi, make_notes, read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.text import read_table
from midimatch_spark.rendering.composer import compose
from midimatch_spark.training.note_truth import played_as

NOTES, BEAT_S = compose(4, bars=16)
PITCHED = NOTES[~NOTES["drum"]]
TUNE = max(set(PITCHED["channel"]), key=lambda channel: PITCHED["pitch"][PITCHED["channel"] == channel].mean())
TIMES = ("start_s", "end_s", "release_s")


def pair(folder, written, played):
    (folder / "a.mid").write_bytes(write_notes(written, beat_s=BEAT_S))
    write_audio(folder / "a.wav", at_level(synthesize(played)), RATE)
    return folder / "a.mid", folder / "a.wav"


def saved(folder, written, played):
    alignment = mm.align(*pair(folder, written, played))
    alignment.save(folder / "out", jams=True)
    return alignment, json.loads((folder / "out/alignment.jams").read_text())


def as_notes(rows):
    return make_notes(rows.start_s, rows.end_s, rows.pitch)[~rows.drum]


def share_right(labels, played):
    return np.mean(played_as(labels, played, 0.05) >= 0)


def lead_of(jams):
    [lead] = [one["data"] for one in jams["annotations"] if one["sandbox"].get("lead")]
    return lead


def on_piano(notes):
    notes = notes[~notes["drum"]]
    notes["program"] = 0
    return notes


def test_a_tune_that_is_played_early_gets_its_own_onsets_in_every_file(tmp_path):
    written, played = on_piano(NOTES), on_piano(NOTES)
    for name in TIMES:
        played[name] += 0.5 - 0.1 * (played["channel"] == TUNE)
    alignment, _ = saved(tmp_path, written, played)
    in_jams = exported_notes(tmp_path / "out/alignment.jams")
    in_jams = make_notes(in_jams["start_s"], in_jams["end_s"], in_jams["pitch"])
    for labels in (as_notes(alignment.notes), in_jams, load_midi(tmp_path / "out/aligned.mid").notes):
        assert share_right(played[played["channel"] == TUNE], labels) > 0.9
        assert share_right(labels, played) > 0.95


def test_staccato_notes_end_early(tmp_path):
    written, played = on_piano(NOTES), on_piano(NOTES)
    played["end_s"] = played["release_s"] = played["start_s"] + 0.25 * (played["end_s"] - played["start_s"])
    notes = mm.align(*pair(tmp_path, written, played)).notes
    assert np.sum(notes.end_s - notes.start_s) < 0.5 * np.sum(written["end_s"] - written["start_s"])


def test_wrong_notes_among_right_ones_are_not_trusted(tmp_path):
    written = NOTES.copy()
    is_wrong = (np.arange(len(NOTES)) % 9 == 0) & ~NOTES["drum"]
    written["pitch"] += is_wrong
    notes = mm.align(*pair(tmp_path, written, NOTES)).notes
    trusted = as_notes(notes[notes.confidence >= 0.8])
    assert share_right(trusted, PITCHED) > 0.97
    assert len(trusted) > 0.7 * len(PITCHED)


def test_a_cover_for_piano_gets_no_drums_and_says_so(run, tmp_path):
    alignment, jams = saved(tmp_path, NOTES, on_piano(NOTES))
    assert not alignment.notes.drum.any()
    assert not load_midi(tmp_path / "out/aligned.mid").notes["drum"].any()
    assert [(part["channel"], part["drum"]) for part in jams["sandbox"]["parts_left_out"]] == [(10, True)]


def test_a_recording_without_its_singer_gets_neither_that_part_nor_a_melody(run, tmp_path):
    alignment, jams = saved(tmp_path, NOTES, NOTES[NOTES["channel"] != TUNE])
    assert set(alignment.notes.channel) == set(NOTES["channel"]) - {TUNE}
    assert not lead_of(jams)
    for flags, has_tune in (((), False), (("--min-quality", 0), True)):
        run("labels", tmp_path / "a.mid", tmp_path / "a.wav", "--out", tmp_path / "a.csv", *flags)
        programs = {int(row["instrument"]) - 1 for row in read_table(tmp_path / "a.csv", ("instrument",))}
        assert (NOTES["program"][NOTES["channel"] == TUNE][0] in programs) == has_tune
        if not has_tune:
            assert "a part that the recording does not have" in (tmp_path / "a.left-out.csv").read_text()


def test_the_lead_is_the_tune_and_readers_do_not_count_it_twice(tmp_path):
    alignment, jams = saved(tmp_path, NOTES, NOTES)
    lead = np.array([(note["time"], note["time"] + note["duration"], note["value"]) for note in lead_of(jams)])
    tune = NOTES[NOTES["channel"] == TUNE]
    assert share_right(make_notes(*lead.T), tune) > 0.95
    assert len(lead) > 0.9 * len(tune)
    assert len(exported_notes(tmp_path / "out/alignment.jams")) == np.sum(~alignment.notes.drum)
    assert not jams["sandbox"]["parts_left_out"]


def test_the_lead_has_its_notes_own_times(tmp_path):
    played = NOTES.copy()
    for name in TIMES:
        played[name] += 0.08 * (played["channel"] == TUNE)
    _, jams = saved(tmp_path, NOTES, played)
    [part] = [one["data"] for one in jams["annotations"] if one["sandbox"].get("role") == "melody"]
    assert set() < {note["time"] for note in lead_of(jams)} <= {note["time"] for note in part}


def test_a_piece_for_piano_alone_has_no_lead(tmp_path):
    notes = on_piano(NOTES)
    notes["channel"] = notes["channel"] != TUNE
    assert not lead_of(saved(tmp_path, notes, notes)[1])


def test_a_backing_track_takes_the_melody_of_another_file_of_the_recording():
    backing, whole = (read_midi(write_notes(one, beat_s=BEAT_S)) for one in (NOTES[NOTES["channel"] != TUNE], NOTES))
    path = mm.Alignment(1.0, True, 0, [Segment(*[np.array([0, 64 * BEAT_S])] * 2)])
    samples = at_level(synthesize(NOTES))
    assert not lead_sheets(samples, [(backing, path)])[0].melody
    melody = np.array(lead_sheets(samples, [(backing, path), (whole, path)])[0].melody)
    assert share_right(NOTES[NOTES["channel"] == TUNE], make_notes(*melody[:, :3].T)) > 0.9


def test_a_sheet_of_an_earlier_version_gives_its_notes_with_no_confidence():
    midi = read_midi(write_notes(NOTES, beat_s=BEAT_S))
    path = mm.Alignment(1.0, True, 0, [Segment(*[np.array([0, 64 * BEAT_S])] * 2)])
    sheet = lead_sheets(at_level(synthesize(NOTES)), [(midi, path)])[0]
    earlier = LeadSheet.from_bytes(LeadSheet.to_bytes(tuple(sheet)[:8]))
    parts = [one for one in json.loads(jams_of(midi, path, earlier, {}))["annotations"] if "program" in one["sandbox"]]
    assert [note["confidence"] for part in parts for note in part["data"]] == [None] * len(NOTES)


@pytest.mark.parametrize("name", ["violin-bwv1002-mov7", "piano-k265", "chorale-03"])
def test_real_players_get_no_drums_and_no_notes_before_they_start(shared, tmp_path, name):
    notes = load_midi(shared / f"data/pairs/midi/{name}.mid").notes
    strokes_s = np.unique(notes["start_s"])[::2]
    kit = make_notes(strokes_s, strokes_s + 0.1, np.resize([36, 42, 38, 42], len(strokes_s)), channel=9)
    (tmp_path / "a.mid").write_bytes(write_notes(np.concatenate([notes, kit])))
    samples = load_audio(shared / f"data/pairs/audio/{name}.ogg")[: 40 * RATE]
    hiss = np.random.default_rng(0).normal(0, 0.01 * samples.std(), 2 * RATE).astype(np.float32)
    write_audio(tmp_path / "a.wav", np.concatenate([hiss, samples]), RATE)
    found = mm.align(tmp_path / "a.mid", tmp_path / "a.wav").notes
    assert not found.drum.any()
    assert found.start_s.min() > 1.9
    assert np.mean(found.confidence >= 0.8) > 0.7


def test_the_notes_of_a_released_store_open_with_no_confidence():
    store = mm.open_store(Path(__file__).parents[1] / "spark/store-3")
    for table, column in (("notes", "confidence"), ("alignments", "parts_left_out")):
        rows = store.table(table)
        assert rows[column].null_count == len(rows) > 0


@pytest.mark.parametrize("cut_s", [14.2, 17.7, 21.4])
def test_no_note_outlasts_a_recording_that_is_cut_off(tmp_path, cut_s):
    midi, audio = pair(tmp_path, NOTES, NOTES)
    write_audio(audio, load_audio(audio)[: round(cut_s * RATE)], RATE)
    notes = mm.align(midi, audio).notes
    assert (notes.start_s < notes.end_s).all()
    assert cut_s - 0.5 < notes.end_s.max() < cut_s + 0.01
