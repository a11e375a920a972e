import hashlib
import io
import json
import shlex
import shutil
import tarfile

import jams
import numpy as np
import pretty_midi
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import wavfile
from tables import rows

from midimatch_spark import NoteWindows, load_hasher
from midimatch_spark.export import folder
from midimatch_spark.export.manifest import COLUMNS
from midimatch_spark.media.audio import RATE, at_level, write_audio
from midimatch_spark.media.midi import write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.text import read_table
from midimatch_spark.rendering.composer import compose
from midimatch_spark.runs import aligning


def test_sql_prints_in_three_formats_and_explains_a_mistake(engine, run, matched):
    query = "select count_if(accepted) n, '=1' text, array(1.5) list from matches"
    assert run("sql", matched, query, "--format", "json") == [{"n": 5, "text": "=1", "list": [1.5]}]
    assert run("sql", matched, query, "--format", "csv") == "n,text,list\n5,'=1,[1.5]\n"
    assert run("sql", matched, query).split() == ["n", "text", "list", "5", "=1", "[1.5]"]
    assert "The tables are midis" in run("sql", matched, "select * from nothing", status=2)


def test_evaluate_counts_ranks_and_accepted_pairs_by_kind(run, matched, collection, tmp_path):
    absent, rendered, _ = run("evaluate", matched, "--truth", collection / "truth.csv", "--format", "json")
    assert (absent["falsely_matched"], rendered["rank<=1"], rendered["precision"], rendered["recall"]) == (0, 1, 1, 1)
    (tmp_path / "a.csv").write_text("MIDI;Audio\nmidi\\Song-1.mid;take-1.ogg\nsong-2.mid;take-3.ogg\nsong-3.mid;\n")
    [row] = run("evaluate", matched, "--truth", tmp_path / "a.csv", "--format", "json")
    assert (row["rank<=1"], row["rank<=10"], row["precision"], row["falsely_matched"]) == (0.5, 1, 1 / 3, 2)


def test_evaluate_counts_a_pair_of_the_same_title_as_neither_right_nor_wrong(run, matched, tmp_path):
    truth = "song-1.mid,take-1.ogg,same-title\nsong-2.mid,take-2.ogg,clip\nsong-3.mid,take-1.ogg,same-title\n"
    (tmp_path / "a.csv").write_text("midi,audio,kind\n" + truth)
    row = run("evaluate", matched, "--truth", tmp_path / "a.csv", "--format", "json")[-1]
    assert (row["rank<=1"], row["recall"], row["precision"], row["falsely_matched"]) == (1, 1, 0.5, 1)


def test_evaluate_takes_lakhs_match_scores_and_counts_only_what_the_store_has(run, told, collection, tmp_path):
    track, store = "TRAAAGR128F425B14B", tmp_path / "store"
    (tmp_path / f"{track}.clip.ogg").write_bytes((collection / "audio/take-1.ogg").read_bytes())
    midis = [collection / f"midi/song-{n}.mid" for n in (1, 2, 3)]
    run("match", "--midi", *midis, "--audio", tmp_path / f"{track}.clip.ogg", "--out", store)
    right, wrong, other = (hashlib.md5(midi.read_bytes()).hexdigest() for midi in midis)
    scores = {track: {right: 0.7, wrong: 0.5, "0" * 32: 0.7}, "TRZZZZZ128F425B14B": {other: 0.7}}
    (file := tmp_path / "match_scores.json").write_text(json.dumps(scores))
    [row] = run("evaluate", store, "--truth", file, "--format", "json")
    assert (row["queries"], row["recall"], row["precision"]) == (2, 0.5, 1)
    assert "left out 2 of its 4 pairs" in told("evaluate", store, "--truth", file)
    for text, cause in ((json.dumps(scores)[:-9], "cut short"), (json.dumps({right: ["a.mid"]}), "not a match_scores")):
        file.write_text(text)
        assert f"{file}: {cause}" in run("evaluate", store, "--truth", file, status=2)


def files_in(folder):
    return {str(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file()}


def test_export_writes_the_lakh_layout_and_tables(engine, run, store, collection, tmp_path):
    run("export", store, "--out", tmp_path / "out", "--test-share", 1)
    assert list(json.loads((tmp_path / "out/splits.json").read_text()).values()) == ["test"] * 5
    scores, paths = (
        json.loads((tmp_path / "out" / name).read_text()) for name in ("match_scores.json", "md5_to_paths.json")
    )
    [md5] = scores["take-2"]
    assert (len(scores), paths[md5]) == (5, ["song-2.mid"])
    assert (tmp_path / f"out/lmd_matched/k/e/-/take-2/{md5}.mid").read_bytes() == (
        collection / "midi/song-2.mid"
    ).read_bytes()
    aligned = pretty_midi.PrettyMIDI(io.BytesIO((tmp_path / f"out/lmd_aligned/k/e/-/take-2/{md5}.mid").read_bytes()))
    stored = sorted(row["start_s"] for row in rows(store, "notes") if row["midi_id"] == md5 and not row["drum"])
    np.testing.assert_allclose(
        sorted(n.start for part in aligned.instruments if not part.is_drum for n in part.notes), stored, atol=0.005
    )
    beside = read_table(tmp_path / f"out/lmd_notes/k/e/-/take-2/{md5}.csv", ("start_s", "confidence"))
    in_table = [(row["start_s"], row["confidence"]) for row in rows(store, "notes") if row["midi_id"] == md5]
    assert sorted((float(row["start_s"]), float(row["confidence"])) for row in beside) == sorted(in_table)
    assert set() < {row["start_s"] for row in rows(store, "melody") if row["midi_id"] == md5} <= set(stored)
    [downbeats_s] = [np.array(row["downbeats_s"]) for row in rows(store, "alignments") if row["midi_id"] == md5]
    bars = (downbeats_s + 4) / (4 * 1.1 * compose(2, bars=24)[1])
    np.testing.assert_allclose(bars, bars[0].round() + np.arange(len(bars)), atol=0.03)
    [listed] = [row for row in read_table(tmp_path / "out/manifest.csv", COLUMNS) if row["midi_id"] == md5]
    assert (listed["file"], listed["best"]) == (f"lmd_aligned/k/e/-/take-2/{md5}.mid", "true")
    assert (listed["audio_name"], listed["split"], listed["pretty_midi_error"]) == ("take-2.ogg", "test", "")
    assert 28 < float(listed["labelled_s"]) <= float(listed["duration_s"])
    assert json.loads((tmp_path / "out/manifest.json").read_text())["settings"]["export"]["test_share"] == 1
    assert all(str(tmp_path.parent) not in file.read_text() for file in tmp_path.glob("out/manifest.*"))
    assert {row["midi_id"] for row in rows(store, "chords")} == set(paths)
    assert "holds other things" in run("export", store, "--out", collection, status=2)

    # A second export deletes the files of a pair that is no longer accepted, and nothing else.
    out, matches = tmp_path / "out", pq.read_table(store / "matches")
    (out / "lmd_aligned/mine.txt").write_text("notes")
    before, still = files_in(out), [row["accepted"] and row["midi_id"] != md5 for row in matches.to_pylist()]
    shutil.rmtree(store / "matches")
    pq.write_to_dataset(
        matches.set_column(matches.column_names.index("accepted"), "accepted", pa.array(still)), store / "matches"
    )
    written = {file: file.stat().st_mtime_ns for file in out.glob("lmd_aligned/**/take-1/*")}
    assert "(0 aligned in this run)" in run("export", store, "--out", out, "--test-share", 0)
    assert [file.stat().st_mtime_ns for file in written] == [*written.values()] != []
    assert list(json.loads((out / "splits.json").read_text()).values()) == ["train"] * 4
    gone = {f"lmd_{kind}/k/e/-/take-2/{md5}.mid" for kind in ("matched", "aligned")}
    gone |= {f"lmd_notes/k/e/-/take-2/{md5}.csv", f"targets/lmd_aligned/k/e/-/take-2/{md5}.npz"}
    assert files_in(out) == before - gone
    assert not (out / "lmd_matched/k/e/-/take-2").exists()

    # It aligns with the store's hasher. One that hears nothing aligns nothing, and the last export stays.
    weights, before = load_hasher().weights, files_in(out)
    deaf = {name: 0 * array if name.startswith("network.") else array for name, array in weights.arrays.items()}
    weights._replace(arrays=deaf).save(store / "_work/hasher.safetensors")
    manifest = json.loads((store / "midimatch.json").read_text())
    manifest["hasher"]["digest"] = load_hasher(store / "_work/hasher.safetensors").digest
    (store / "midimatch.json").write_text(json.dumps(manifest))
    assert "could be aligned" in run("export", store, "--out", out, status=1)
    assert files_in(out) == before


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
@pytest.mark.ci_only
def test_export_in_musicnets_layout_is_a_dataset(installed, store, tmp_path):
    out = tmp_path / "out"
    installed.shell(f"midimatch export {shlex.quote(str(store))} --out out --format musicnet", tmp_path)
    listed = read_table(out / "metadata.csv", ("id", "split"))
    assert {row["split"] for row in listed} == {"train", "test"}
    for row in listed:  # as pytorch_musicnet reads them
        rate, samples = wavfile.read(out / f"{row['split']}_data/{int(row['id'])}.wav")
        assert (rate, samples.dtype, samples.ndim) == (44100, np.float32, 1)
        labels = read_table(out / f"{row['split']}_labels/{row['id']}.csv", ("start_time", "end_time"))
        assert all(int(label["start_time"]) < int(label["end_time"]) for label in labels)
    windows = [NoteWindows(out, split=split, hop=44100) for split in ("train", "test")]
    assert sum(map(len, windows)) == pytest.approx(150, abs=8)
    assert np.median([notes.sum() for _, notes in windows[0]]) >= 4


@pytest.mark.ci_only
def test_min_quality_decides_whether_a_passage_that_the_band_does_not_play_is_exported(run, tmp_path):
    notes, beat_s = compose(12, bars=24)
    played, other = at_level(synthesize(notes)), at_level(synthesize(compose(13)[0], end_s=40))
    played[20 * RATE : 32 * RATE] = other[20 * RATE : 32 * RATE]
    write_audio(tmp_path / "a.wav", played, RATE)
    (tmp_path / "a.mid").write_bytes(write_notes(notes, beat_s=beat_s))
    store = tmp_path / "store"
    run("match", "--midi", tmp_path / "a.mid", "--audio", tmp_path / "a.wav", "--out", store)

    def qualities(least):
        run("export", store, "--out", tmp_path / "out", "--min-quality", least)
        return [row["quality"] for row in rows(store, "notes")]

    everything = qualities(0)
    cut_off = (min(everything) + max(everything)) / 2
    kept = qualities(cut_off)
    assert len(kept) == pytest.approx(sum(quality >= cut_off for quality in everything), rel=0.05)
    assert len(kept) < 0.95 * len(everything)
    assert min(kept) > min(everything)


@pytest.mark.ci_only
def test_a_killed_export_goes_on_and_a_new_file_votes_without_the_others_being_aligned_again(
    engine, run, store, collection, tmp_path, monkeypatch
):
    out, aligned, calls = tmp_path / "out", aligning._aligned, []

    def dying(*arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(1)
        return aligned(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(aligning, "_AUDIO_S_PER_CORE", 25)
        patch.setattr(aligning, "_aligned", dying)
        run("export", store, "--out", out, "--format", "jams", status=1)
    notes, beat_s = compose(1, bars=24)
    (tmp_path / "half.mid").write_bytes(write_notes(notes[notes["start_s"] < 22], beat_s=beat_s))
    run("match", "--midi", tmp_path / "half.mid", "--audio", collection / "audio", "--out", store)

    # The tasks cannot reach the folder, as on a cluster.
    monkeypatch.setattr(folder, "LocalStorage", type(None))
    assert run("export", store, "--out", out, "--format", "jams").startswith(f"6 pairs in {out} (4 aligned")
    whole, half = (row for row in read_table(out / "manifest.csv", COLUMNS) if row["name"] == "take-1")
    assert [(row["midi_name"], row["best"]) for row in (whole, half)] == [("song-1.mid", "true"), ("half.mid", "false")]
    assert (whole["song_id"], whole["split"]) == (half["song_id"], half["split"])
    assert jams.load(str(out / half["file"])).search(namespace="chord")

    assert run("export", store, "--out", out, "--format", "jams", "--best").startswith(f"5 pairs in {out} (0 aligned")
    assert [file.stem for file in (out / half["file"]).parent.iterdir()] == [whole["midi_id"]] * 2
    assert len(rows(store, "alignments")) == 5


@pytest.mark.ci_only
def test_an_analysis_goes_all_the_way_to_the_lakh_layout_jams_and_the_report(engine, run, shared, tmp_path):
    real, track, store, out = shared / "data/analyses/real", "TRAXLZU12903D05F94", tmp_path / "store", tmp_path / "out"
    with tarfile.open(tmp_path / "A.tar.gz", "w:gz") as archive:
        archive.add(real / f"{track}.h5", "renamed.h5")
    run("match", "--midi", real / "never-gonna-give-you-up.mid", "--audio", tmp_path / "A.tar.gz", "--out", store)
    (tmp_path / "a.csv").write_text(f"midi,audio\nnever-gonna-give-you-up.mid,{track}\n")
    assert run("evaluate", store, "--truth", tmp_path / "a.csv", "--format", "json")[0]["recall"] == 1

    run("export", store, "--out", out)
    [md5] = json.loads((out / "match_scores.json").read_text())[track]
    assert (out / f"lmd_matched_h5/A/X/L/{track}.h5").read_bytes() == (real / f"{track}.h5").read_bytes()
    assert pretty_midi.PrettyMIDI(str(out / f"lmd_aligned/A/X/L/{track}/{md5}.mid")).get_end_time() > 150

    (tmp_path / "A.tar.gz").unlink()  # the store has all that the rest needs
    run("export", store, "--out", out, "--format", "jams")
    assert jams.load(str(out / f"jams/A/X/L/{track}/{md5}.jams")).file_metadata.artist == "Rick Astley"
    assert "an analysis has no samples" in run("export", store, "--out", out, "--format", "musicnet", status=1)
    run("report", store, "--out", (tmp_path / "report").as_uri())
    assert "Never Gonna Give You Up" in (tmp_path / "report/index.html").read_text()
    assert len(files_in(tmp_path / "report/media")) == 5
