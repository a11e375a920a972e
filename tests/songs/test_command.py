import shutil
from pathlib import Path

from tables import rows

from midimatch_spark.media.midi import write_notes
from midimatch_spark.rendering.composer import compose, rearranged


def test_a_second_run_does_only_what_is_new_and_keeps_the_ids(run, store, tmp_path):
    assert "6 MIDI files are 6 songs" in run("songs", store)
    before = {row["midi_id"]: row["song_id"] for row in rows(store, "songs")}
    assert "(0 files read and 0 pairs compared" in run("songs", store)

    notes = rearranged(compose(6, bars=24)[0], semitones=5, stretch=0.8, program=24)
    (tmp_path / "again.mid").write_bytes(write_notes(notes))
    run("hash-midi", tmp_path / "again.mid", "--out", store)
    shutil.rmtree(store / "songs")
    assert "7 MIDI files are 6 songs, in 6 arrangements (1 files read" in run("songs", store)
    after = rows(store, "songs")
    assert before.items() <= {row["midi_id"]: row["song_id"] for row in after}.items()
    assert sorted(row["song_id"] for row in after if row["representative"]) == sorted(before.values())


def test_a_store_of_an_earlier_release_is_grouped_too(run, tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "spark/store-1", tmp_path / "store")
    run("songs", store)
    assert {row["midi_id"] for row in rows(store, "songs")} == {row["midi_id"] for row in rows(store, "midis")}
