"""Windows of a made-up export, whose labels are known exactly, and of the demo's in every layout."""

import json

import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.cli import main
from midimatch_spark.export.layout import AlignedPair
from midimatch_spark.export.target_files import NOTE, target_file
from midimatch_spark.labels.sheet import Beat, LeadSheet, MelodyNote, Span
from midimatch_spark.media.audio import load_audio

NAMES = ("notes", "onsets", "beats", "downbeats", "chords", "keys", "melody")
SHEET = LeadSheet(
    25,
    1,
    chords=[Span(0, 1, "N", 0.5), Span(1, 2, "Db:min7/b3", 0.75), Span(2, 3, "G:sus4", 0.5), Span(3, 25, "D:7", 1)],
    keys=[Span(0, 25, "A:minor", 0.25)],
    beats=[Beat(time_s, 1, int(time_s) % 2 + 1, 2, 4, 0.5 + time_s / 32) for time_s in (1, 2, 3, 12, 13)],
    sections=[],
    parts=[],
    lyrics=[],
    melody=[MelodyNote(1, 1.5, 72, 0.25), MelodyNote(2, 2.5, 74, 0.75)],
    chroma=(255 * np.eye(12, dtype=np.uint8)[np.arange(500) // 20 % 12]).tobytes(),  # a semitone up each second
)
NOTES = np.array([(1, 2, 60, 0, 0.25), (1.5, 5, 64, 40, 0.75), (4, 4.01, 67, 0, 0.5)], NOTE)


def write_export(folder, *pairs, sheets=(SHEET,)):
    """Each pair is of the same recording, and is its name, whether it is the best, and its labelled seconds."""
    (folder / "targets").mkdir()
    lines = ["audio_id,midi_id,song_id,split,file,best,labelled"]
    first, *fellows = (AlignedPair({}, None, None, sheet, 0.5, None) for sheet in sheets)
    for name, best, labelled in pairs:
        (folder / f"{name}.jams").write_text("{}")
        (folder / f"targets/{name}.npz").write_bytes(target_file(first._replace(fellows=fellows), b"{}", NOTES))
        lines.append(f"r,{name},s,train,{name}.jams,{best},{labelled}")
    (folder / "manifest.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture
def export(tmp_path):
    return write_export(tmp_path, ("a", "true", "1.00-13.00"))


def test_each_target_is_on_its_frames_with_its_confidence_and_has_no_weight_where_it_is_unknown(export):
    found = mm.windows(export, 4, labels="chords")[0].targets(2)
    assert set(found) == {name + end for name in NAMES for end in ("", "_weight")}
    assert all(found[name].shape == found[f"{name}_weight"].shape for name in NAMES)
    assert np.argwhere(found["notes"]).tolist() == [[2, 60], [3, 60], *([frame, 64] for frame in range(3, 8))]
    assert np.argwhere(found["onsets"]).tolist() == [[2, 60], [3, 64]]
    for name in ("notes_weight", "onsets_weight"):
        assert not found[name][:2].any()
        assert (found[name][2, 60], found[name][3, 64]) == (0.25, 0.75)
        assert ((found[name][2:, 30] > 0.25) & (found[name][2:, 30] < 0.75)).all()
    assert [mm.vocabulary()[n] for n in found["chords"][::2]] == ["N", "Db:min", "N", "D:maj"]
    assert found["chords_weight"][::2].tolist() == [0.5, 0.75, 0, 1]
    assert {mm.vocabulary("keys")[n] for n in found["keys"]} == {"A:minor"}
    assert set(found["keys_weight"]) == {0.25}
    assert found["melody"].tolist() == [0, 0, 72, 0, 74, 0, 0, 0]
    assert found["melody_weight"].tolist() == [0, 0, 0.25, 0.5, 0.75, 0.5, 0.5, 0.5]


def test_beats_are_known_between_beats_and_not_in_a_pause(export):
    found = mm.windows(export, 25, labels="chords")[0].targets()
    assert np.flatnonzero(found["beats"]).tolist() == [50, 100, 150, 600, 650]
    assert np.flatnonzero(found["downbeats"]).tolist() == [100, 600]
    for name in ("beats_weight", "downbeats_weight"):
        assert (found[name][[25, 100, 110, 150, 300, 600, 700]] * 32).tolist() == [0, 18, 18, 19, 0, 28, 0]


@pytest.mark.parametrize(
    ("vocabulary", "expected"),
    [
        ("sevenths", ["N", "Db:min7", None, "D:7"]),
        ("triads", ["N", "Db:min", "G:sus4", "D:maj"]),
        (["X", "D", "C#:min7", "C#:min7/b3", "C:maj6"], [None, "C#:min7/b3", "X", "D"]),
    ],
)
def test_a_chord_gets_the_nearest_class_of_the_callers_vocabulary(export, vocabulary, expected):
    found = mm.windows(export, 4, labels="chords")[0].targets(1, vocabulary=vocabulary)
    names = mm.vocabulary(vocabulary) if isinstance(vocabulary, str) else vocabulary
    pairs = zip(found["chords"], found["chords_weight"], strict=True)
    assert [names[n] if weight else None for n, weight in pairs] == expected


def test_a_mistake_in_the_call_or_a_lost_file_is_named(export):
    [window] = mm.windows(export, 10)
    for call, sign in (
        (lambda: window.targets(vocabulary="jazz"), "not a vocabulary"),
        (lambda: window.targets(vocabulary=["Am"]), "'Am' is not a chord"),
        (lambda: window.targets(vocabulary=["A:m"]), "'A:m' is not a chord"),
        (lambda: window.targets(vocabulary=["C#", "Db:maj"]), "one chord twice"),
        (lambda: window.chroma(0), "frames_per_s must be above 0"),
        (lambda: mm.windows(export, labels=["chord"]), "'chord' is not a label"),
        (lambda: (export / "targets/a.npz").write_text("lost") and window.chroma(), "a.npz: damaged"),
        (lambda: (export / "targets/a.npz").unlink() or window.targets(), "a.npz: missing"),
    ):
        with pytest.raises(mm.InputError, match=sign):
            call()


@pytest.mark.parametrize("frames_per_s", [1, 10, 22050 / 512, 100])
def test_the_chroma_is_on_the_frames_of_the_targets(export, frames_per_s):
    window = mm.windows(export, 10, labels="chords")[2]
    chroma = window.chroma(frames_per_s)
    assert chroma.shape == (len(window.targets(frames_per_s)["chords"]), 12)
    middles_s = 20 + (np.arange(len(chroma)) + 0.5) / frames_per_s
    clear = np.abs(middles_s - middles_s.round()) > 0.03
    assert (chroma.argmax(axis=1) == middles_s.astype(int) % 12)[clear & (middles_s < 25)].all()
    assert not chroma[middles_s > 25.05].any()


def places(export, *arguments, **options):
    return [(one.midi_id, one.start_s, round(one.own_s, 2)) for one in mm.windows(export, *arguments, **options)]


def test_windows_cover_the_time_that_has_the_labels_asked_for_once(tmp_path):
    export = write_export(tmp_path, ("other", "false", "0.00-24.00"), ("best", "true", "2.00-13.00"))
    assert places(export, 10, labels="chords") == [("best", 0, 10), ("best", 10, 10), ("best", 20, 5)]
    notes = [("other", 0, 2), ("best", 2, 10), ("best", 12, 1), ("other", 13, 10), ("other", 23, 1)]
    assert places(export, 10, labels="notes") == notes
    weights = [one.targets(10)["notes_weight"][:, 0] for one in mm.windows(export, 10, labels="notes")]
    assert np.count_nonzero(weights) == 240
    assert places(export, 10, labels=["beats", "chords"]) == [("best", 0.95, 2.1), ("best", 11.95, 1.1)]
    assert places(export, 10, hop_s=5, labels="keys") == [("best", start_s, 10) for start_s in (0, 5, 10, 15)]
    assert places(export, 5) == [("best", 2, 5), ("best", 7, 5), ("other", 12, 5), ("other", 17, 5)]


def test_a_recording_with_no_tune_has_no_windows_of_melody(tmp_path):
    export = write_export(tmp_path, ("a", "true", "1.00-13.00"), sheets=[SHEET._replace(melody=[])])
    assert mm.windows(export, labels="melody") == []
    assert not mm.windows(export)[0].targets()["melody_weight"].any()


def test_an_albums_file_has_the_labels_of_every_song_once(tmp_path):
    later = SHEET._replace(chords=[Span(30, 40, "E:min", 1)], chroma=bytes(12 * 600) + SHEET.chroma)
    export = write_export(tmp_path, ("a", "true", "1.00-13.00"), sheets=[SHEET, SHEET, later])
    found = mm.windows(export, 30, labels="chords")
    assert [(one.start_s, one.own_s) for one in found] == [(0, 25), (30, 10)]
    assert [one.chroma(1)[5].argmax() for one in found] == [5, 5]
    assert len(np.load(export / "targets/a.npz")["beats"]) == len(SHEET.beats)


def test_notes_have_their_confidence_and_follow_an_edit_of_the_labels(export):
    [window] = mm.windows(export, 10)
    assert window.notes(confidence=True)["confidence"].tolist() == [0.25, 0.75, 0.5]
    note = {"time": 2, "duration": 1, "value": 50, "confidence": None}
    edited = {"annotations": [{"namespace": "note_midi", "sandbox": {"program": 1}, "data": [note]}]}
    window.file.write_text(json.dumps(edited))
    assert window.notes().tolist() == [(1, 2, 50, 0)]
    assert window.targets(1)["notes_weight"][1, 50] == 1


@pytest.fixture(scope="module")
def exports(exported_store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    for layout in ("lakh", "jams", "musicnet"):
        assert main(["export", str(exported_store), "--out", str(folder / layout), "--format", layout]) == 0
    return folder


@pytest.mark.ci_only
def test_every_layout_gives_the_same_targets_and_its_chroma_fits_them(exports):
    batches = [mm.windows(exports / layout, labels="chords") for layout in ("jams", "lakh", "musicnet")]
    first, *others = ([one.targets() | {"chroma": one.chroma()} for one in batch] for batch in batches)
    stacked = {name: np.concatenate([one[name] for one in first]) for name in first[0]}
    assert all(stacked[name].any() and stacked[f"{name}_weight"].any() for name in NAMES)
    for other in others:
        for name, values in stacked.items():
            assert np.isclose(np.concatenate([one[name] for one in other]), values, atol=0.01).mean() > 0.98, name
    is_chord = stacked["chords"] > 0
    roots = stacked["chroma"][is_chord, (stacked["chords"][is_chord] - 1) % 12]
    assert roots.mean() > 2 * stacked["chroma"][is_chord].mean()


@pytest.mark.ci_only
@pytest.mark.parametrize("layout", ["lakh", "jams", "musicnet"])
def test_a_window_has_the_notes_of_its_layouts_own_file_and_its_stretch_of_the_sound(
    exports, exported_store, layout, tmp_path
):
    window = mm.windows(exports / layout, store=exported_store)[1]
    from_file = window._replace(source=window.source._replace(targets=tmp_path / "none.npz"))
    assert len(window.notes()) == len(from_file.notes()) > 20
    assert np.mean(window.piano_roll() != from_file.piano_roll()) < 1e-3
    assert 0.5 < window.notes(confidence=True)["confidence"].mean() < 1
    whole = load_audio(window.audio, rate=16000)[round(16000 * window.start_s) :][:160_000]
    assert np.corrcoef(window.samples(16000), whole)[0, 1] > 0.999
