"""Work that a run leaves out, and room that it gives back, change none of its tables."""

import shutil

import pyarrow.parquet as pq
import pytest
from tables import contents, match, rows

from midimatch_spark.media import smf
from midimatch_spark.runs import search
from midimatch_spark.stages import rerank
from midimatch_spark.store.store import Store


@pytest.fixture
def with_twins(collection, tmp_path):
    """The first song again under four other titles, and once with one more note."""
    folder = shutil.copytree(collection, tmp_path / "collection")
    song = (folder / "midi/song-1.mid").read_bytes()
    tracks = int.from_bytes(song[10:12])
    for number in range(4):
        title = smf.write([[(0, smf.meta(smf.TEXT, b"copy %d" % number))]], 960)[14:]
        (folder / f"midi/twin-{number}.mid").write_bytes(song[:10] + (tracks + 1).to_bytes(2) + song[12:] + title)
    chord = smf.write([[(0, bytes([smf.NOTE_ON | 12, 61, 127])), (9600, bytes([smf.NOTE_OFF | 12, 61, 0]))]], 960)[14:]
    (folder / "midi/edited.mid").write_bytes(song[:10] + (tracks + 1).to_bytes(2) + song[12:] + chord)
    return folder


@pytest.mark.parametrize("setting", ["", "pairs_per_checkpoint = 1"], ids=["one round", "a round for each group"])
def test_one_of_five_files_with_the_same_hashes_is_searched_and_each_gets_its_rows(
    engine, run, with_twins, tmp_path, monkeypatch, setting
):
    (tmp_path / "a.toml").write_text(f"[search]\n{setting}")
    left_out, searching = [], search.stage.search
    monkeypatch.setattr(search.stage, "search", lambda *given: left_out.extend(given[1].left_out) or searching(*given))
    run(*match(with_twins, tmp_path / "spared"), "--config", tmp_path / "a.toml")
    names = {row["midi_id"]: row["paths"][0].rpartition("/")[2] for row in rows(tmp_path / "spared", "midis")}
    assert len(left_out) == 4
    assert {names[key] for key in left_out} < {"song-1.mid", *(f"twin-{number}.mid" for number in range(4))}

    monkeypatch.setattr("midimatch_spark.runs.twins._arrangements", lambda store, midis: {})
    run(*match(with_twins, tmp_path / "all"))
    assert contents(tmp_path / "spared") == contents(tmp_path / "all")


def embeddings(store):
    batches = Store(str(store)).manifest.hash_midi.batches
    return sum(len(pq.read_table(store / batch.piece)["embedding"].drop_null()) for batch in batches)


def test_a_rerank_drops_the_embeddings_and_later_recordings_get_the_same_verdicts(
    engine, run, collection, matched, tmp_path
):
    store = tmp_path / "store"
    run("hash-midi", collection / "midi", "--out", store)
    assert embeddings(store) == 6
    run("match", "--midi", collection / "midi", "--audio", collection / "audio/take-1.ogg", "--out", store)
    assert embeddings(store) == 0
    run(*match(collection, store))
    assert contents(store) == contents(matched)


def test_all_pairs_of_a_midi_file_are_judged_between_two_checkpoints(run, collection, tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text("[rerank]\npairs_per_checkpoint = 3\ntop = 7")  # so no kin is tried
    steps, judging = [], rerank.judge_pairs
    monkeypatch.setattr(rerank, "judge_pairs", lambda *given: steps.append(given[1]["midi_id"]) or judging(*given))
    run(*match(collection, tmp_path / "store"), "--config", tmp_path / "a.toml", "--master", "local[1]")
    assert len(steps) > 2
    assert sum(len(ids.unique()) for ids in steps) == 6
