import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch
from tables import DEMO_MATCHES, accepted, match, rows

from midimatch_spark import align, load_hasher, load_settings
from midimatch_spark.cli.demo import write_collection
from midimatch_spark.cli.train_jobs import gather_jobs
from midimatch_spark.media.analysis_files import read_analysis
from midimatch_spark.media.audio import load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.published import hasher_training as paper
from midimatch_spark.rendering.composer import compose
from midimatch_spark.rendering.corruption import EASY, alignment_error, corrupt
from midimatch_spark.rendering.variations import variations
from midimatch_spark.training.loop import fit
from midimatch_spark.training.songs import held_out_songs, song_names, songs_of_pairs


def test_versions_of_a_song_are_never_split():
    assert (
        len(set(song_names(["/a/Help.mid", "/a/help.2.mid"])))
        == len(set(song_names(["/b/1.mid", "/b/2.mid", "/c/1.mid"]))) - 1
    )
    first, second, third, fourth = songs_of_pairs(
        ["/x/a.mid", "/y/b.mid", "/y/b.1.mid", "/z/c.mid"], ["1", "1", "2", "3"]
    )
    assert first == second == third != fourth
    assert songs_of_pairs(["/x/a.mid", "/y/b.mid", "/z/c.mid"], "123", ["Help", "Help", ""]) == ["Help", "Help", "z/c"]
    names = [str(n) for n in range(200)]
    assert held_out_songs(names[:100]) == held_out_songs(names) & set(names[:100])


def test_track_ids_and_background_may_be_analyses_and_audio_of_the_same_name_comes_first(collection, tmp_path):
    (tmp_path / "tracks/A").mkdir(parents=True)
    for name in ("A/TRAAA.h5", "TRBBB.flac", "TRBBB.h5", "TRCCC.h5"):
        (tmp_path / "tracks" / name).write_bytes(b"not opened until its job runs")
    songs = collection / "midi"
    (tmp_path / "pairs.csv").write_text(f"midi,audio\n{songs}/song-1.mid,TRAAA\n{songs}/song-2.mid,TRBBB\n")
    folders = {"audio": [f"{tmp_path}/tracks"], "background": [f"{tmp_path}/tracks/*[AC]*"]}
    jobs = gather_jobs(Namespace(pairs=f"{tmp_path}/pairs.csv", midi=None, store=None, **folders))
    found = [(Path(job.audio_path).name, len(job.midis)) for job in jobs]
    assert found == [("TRAAA.h5", 1), ("TRBBB.flac", 1), ("TRCCC.h5", 0)]


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path):
    steps = []

    def train(checkpoint, stop_at=2.0):
        torch.manual_seed(0)
        model = torch.nn.Linear(3, 1)

        def loss(rng, progress):
            if progress > stop_at:
                raise KeyboardInterrupt
            steps.extend([round(progress * 40)] * bool(progress))
            return (model(torch.tensor(rng.random((4, 3)), dtype=torch.float32)) - 1).square().mean()

        fit(
            model,
            [torch.optim.Adam(model.parameters(), 0.01)],
            loss,
            lambda: loss(np.random.default_rng(0), 0).item(),
            steps=40,
            checkpoint=checkpoint,
        )
        return model.weight.tolist()

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "c.pt", 0.6)
    steps.clear()
    resumed = train(tmp_path / "c.pt")
    assert steps == list(range(21, 41))  # from the checkpoint at step 20, and not from the start
    assert resumed == train(None)


def test_the_papers_loss_costs_when_other_pairs_are_within_the_margin():
    apart, together = torch.tensor([[[1.0] * 16], [[-1.0] * 16]]), torch.ones(2, 1, 16)
    assert paper.contrastive_loss(apart, apart, paper.Recipe()) == 0
    assert paper.contrastive_loss(together, together, paper.Recipe()) == pytest.approx(0.5 * 4**2, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_variations_share_an_outline_and_differ_between_its_notes(seed):
    notes = compose(seed)[0]
    one, other = (
        set(piece[["start_s", "pitch"]].tolist())
        for piece in variations(notes[~notes["drum"]], np.random.default_rng(seed))
    )
    assert len(one & other) >= 96
    assert len(one ^ other) >= 48


def test_a_corruption_knows_its_true_alignment():
    notes = compose(3, bars=60)[0]
    truth = corrupt(notes, EASY, np.random.default_rng(1))
    undone_s = np.interp(truth.notes["start_s"], truth.corrupted_s, truth.original_s)
    assert np.median(np.abs(undone_s[:, None] - notes["start_s"]).min(axis=1)) < 0.001
    assert (
        alignment_error(truth.original_s, truth.corrupted_s, truth)
        < 1e-6
        < 0.1
        < alignment_error(truth.corrupted_s, truth.corrupted_s, truth)
    )


def test_from_names_to_a_hasher_that_matches(run, spark, collection, tmp_path):
    titles, lines = ["Amber", "Birch", "Cedar", "Delta", "Ember"], ["audio,artist,title"]
    (tmp_path / "Demos, The").mkdir()
    for n, title in enumerate(titles, 1):
        shutil.copy(collection / f"midi/song-{n}.mid", tmp_path / f"Demos, The/{title.upper()}.2.mid")
        lines.append(f"{collection}/audio/{'unrelated-1' if n == 5 else f'take-{n}'}.ogg,The Demos,{title}")
    (tmp_path / "catalog.csv").write_text("\n".join(lines))
    run("pair", "--midi", tmp_path, "--catalog", tmp_path / "catalog.csv", "--out", tmp_path / "pairs.csv")
    printed = run(
        "train", "--pairs", tmp_path / "pairs.csv", "--out", tmp_path / "mine.safetensors", "--steps", 2, "--trials", 1
    )
    assert "5 of 5 inputs kept" in printed
    assert [line.split()[0] for line in printed.splitlines()[-2:]] == ["new", "shipped"]
    assert (tmp_path / "mine.distances.png").exists()
    run(*match(collection, tmp_path / "store"), "--hasher", tmp_path / "mine.safetensors")
    assert accepted(tmp_path / "store") == DEMO_MATCHES


def test_the_published_networks_learn(collection, tmp_path, monkeypatch):
    """Narrow networks and small batches stand in for the published sizes, so this checks the loss and the loop."""
    monkeypatch.setattr("midimatch_spark.published.hasher._HIDDEN", 64)
    monkeypatch.setattr(paper, "_BATCH", 4)
    examples = [
        example
        for song in (1, 4)
        for example in paper.beat_examples(
            str(song),
            load_midi(collection / f"midi/song-{song}.mid"),
            load_audio(collection / f"audio/take-{song}.ogg"),
            "",
        )
    ]

    def gap(steps):
        weights = paper.train_paper(
            examples,
            examples,
            paper.Recipe(learning_rate=1e-3),
            steps=steps,
            seed=0,
            checkpoint=tmp_path / f"{steps}.pt",
        )
        matching, other = paper.frame_distances(HasherFile(weights.to_bytes(), "trained"), examples)
        return other.mean() - matching.mean()

    assert gap(200) > gap(1) + 1  # bits


@pytest.mark.ci_only
def test_the_published_system_trains_and_runs_through_the_same_stages(run, matched, collection, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    flags = [*match(collection, tmp_path / "store"), "--hasher", "paper"]
    assert "train --preset paper" in run(*flags, status=2)
    run("train", "--preset", "paper", "--store", matched, "--midi", collection / "midi/song-6.mid", "--steps", 2)
    run(*flags)
    assert max(max(row["hashes"]) for row in rows(tmp_path / "store", "recordings")) < 1 << 16
    assert {DEMO_MATCHES[0], DEMO_MATCHES[3]} <= set(accepted(tmp_path / "store"))


def test_tune_writes_settings_that_align_accepts(run, spark, collection, tmp_path):
    printed = run("tune", "--midi", collection / "midi", "--files", 3, "--trials", 4, "--out", tmp_path / "a.toml")
    assert len(printed.partition("kendall_tau\n")[2].splitlines()) == 9
    assert load_settings(tmp_path / "a.toml").align.method == "dtw"
    assert "Accepted" in run(
        "align",
        collection / "midi/song-1.mid",
        collection / "audio/take-1.ogg",
        "--out",
        tmp_path,
        "--config",
        tmp_path / "a.toml",
    )


@pytest.mark.ci_only
def test_a_hasher_of_the_first_release_is_trained_into_one_that_reads_analyses(run, spark, tmp_path):
    write_collection(tmp_path, with_analysis=True)
    old = Path(__file__).parents[1] / "spark/store-1/_work/hasher.safetensors"
    flags = ["--pairs", tmp_path / "truth.csv", "--midi", tmp_path / "midi", "--start", old, "--steps", 6]
    assert "13 of 13 inputs kept" in run("train", *flags, "--out", tmp_path / "mine.safetensors")
    mine = load_hasher(tmp_path / "mine.safetensors")
    assert len(mine.hasher.hash_analysis(read_analysis(tmp_path / "audio/analysis-7.json")).hashes) > 400
    assert align(tmp_path / "midi/song-3.mid", tmp_path / "audio/take-3.ogg", hasher=mine).semitones == -3
