"""A program written against the manual of the first release, commit 52f63b1. It must keep working.

    python script.py COLLECTION STORE WORK

COLLECTION holds the demo's files. STORE is theirs, and is made if it is not there. WORK is an empty folder.
"""

import argparse
import contextlib
import inspect
import io
import json
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile

import midimatch_spark as mm
from midimatch_spark.cli import main as midimatch  # what the `midimatch` command calls

POSITIONAL = {
    "start_session": "master options",
    "load_hasher": "name",
    "load_settings": "path",
    "list_files": "spark paths side",
    "hash_files": "files side hasher settings",
    "distinct_files": "hashed side",
    "search": "midis recordings hasher settings",
    "rerank": "candidates midis recordings hasher settings",
    "align": "midi audio settings",
    "Alignment": "confidence accepted semitones segments",
    "NoteWindows": "data",
}

EVERY_SETTING = """
[hash]
timeout_s = 300
files_per_checkpoint = 100
[search]
top_k = 1
exhaustive = true
cascade_from = 100
cascade_keep = 0.5
penalty = 8
gully = 0.9
midis_per_tile = 16
windows_per_tile = 64
pairs_per_checkpoint = 1000
[rerank]
top = 1
threshold = 0.5
soundfont = ""
pairs_per_checkpoint = 100
[align]
method = "multiscale"
feature = "chroma"
beats = false
log = true
standardize = true
norm = "l1"
metric = "cosine"
penalty = 2.0
gully = 0.9
band = true
anchored = true
[identify]
spark_from = 10
fingerprint_hop = 4
[spark]
"spark.ui.enabled" = false
"""

SPARK = "--master local[1] --config a.toml"
FORMATS, PRESETS = ("table", "csv", "json"), ("default", "gold-standard", "musicnet")
NOTE_MODELS = ("cqt", "spectrogram", "log-spectrogram", "relugram", "mlp", "cnn")
EVERY_FLAG = [
    f"match --midi a b --midi c --audio d e --out s --hasher paper --top-k 5 --exhaustive {SPARK}",
    f"hash-midi a b --out s --hasher default {SPARK}",
    f"hash-audio a b --out s --hasher mine.safetensors {SPARK}",
    f"search s --top-k 5 --exhaustive {SPARK}",
    f"rerank s {SPARK}",
    *(f"sql s query --format {name} {SPARK}" for name in FORMATS),
    *(f"evaluate s --truth a.csv --table candidates --format {name} {SPARK}" for name in FORMATS),
    "evaluate s --ratings a.csv --table matches",
    *(f"align a.mid a.ogg --out d --preset {name} --config a.toml" for name in PRESETS),
    *(f"export s --out d --format lakh --preset {name} {SPARK}" for name in PRESETS),
    "export s --out d --format musicnet",
    f"report s --out d --sample 5 {SPARK}",
    "pair --midi a b --catalog c.csv --out p.csv",
    f"train --pairs p.csv --audio a b --store s --out w --work d --steps 5 --seed 1 --trials 2 {SPARK}",
    "train hasher --midi a b --background c d --soundfont e f --from-scratch --out w",
    "train --preset paper --midi a",
    *(f"train notes --data d --model {name} --out w" for name in NOTE_MODELS),
    "train fingerprints --audio a --out w",
    f"tune --midi a b --out a.toml --trials 2 --files 3 --seed 1 {SPARK}",
    *(f"labels a.mid a.ogg --out a.csv --preset {name} --config a.toml --audition" for name in PRESETS),
    "labels a.mid a.ogg --out a.csv --audition b.ogg",
    "transcribe a.ogg --out a.mid --model w",
    *(f"identify a b --store s --method hashes --format {name} {SPARK}" for name in FORMATS),
    "identify a --store s --method autoencoder --model w",
    *(f"duplicates s --format {name} {SPARK}" for name in FORMATS),
    f"demo --out d {SPARK}",
    "demo",
]


def check_signatures():
    for name, parameters in POSITIONAL.items():
        given = parameters.split()
        assert inspect.signature(getattr(mm, name)).bind(*given).arguments == {one: one for one in given}, name


def check_flags():
    """Each call is parsed, and its work is left undone."""
    parse = argparse.ArgumentParser.parse_args

    def parse_only(*arguments):
        return argparse.Namespace(**vars(parse(*arguments)) | {"run": lambda _: None})

    with mock.patch.object(argparse.ArgumentParser, "parse_args", parse_only):
        for call in EVERY_FLAG:
            assert midimatch(shlex.split(call)) == 0, call
    try:
        midimatch(["--version"])
    except SystemExit as stop:
        assert stop.code == 0


def check_stages(collection, work):
    (work / "a.toml").write_text(EVERY_SETTING)
    settings, hasher = mm.load_settings(path=work / "a.toml"), mm.load_hasher(name="default")
    settings = replace(settings, search=replace(mm.Settings().search, top_k=settings.search.top_k))
    spark = mm.start_session(master="local[1]", options={"spark.ui.enabled": "false"})

    def table(path, side):
        files = mm.list_files(spark=spark, paths=[f"{collection}/{path}"], side=side)
        hashed = mm.hash_files(files=files, side=side, hasher=hasher, settings=settings).cache()
        assert {"path", "status", "reason"} <= set(hashed.columns)
        return mm.distinct_files(hashed=hashed, side=side)

    tables = {"midis": table("midi/song-3.mid", "midi"), "recordings": table("audio/take-[23].ogg", "audio")}
    assert {"midi_id", "paths", "duration_s", "repairs", "hashes", "features"} <= set(tables["midis"].columns)
    assert {"audio_id", "paths", "duration_s", "hashes", "features"} <= set(tables["recordings"].columns)
    candidates = mm.search(**tables, hasher=hasher, settings=settings).cache()
    assert {"midi_id", "audio_id", "rank", "hash_distance", "semitones"} <= set(candidates.columns)
    [match] = mm.rerank(candidates=candidates, **tables, hasher=hasher, settings=settings).collect()
    assert (Path(match.midi_path).name, Path(match.audio_path).name) == ("song-3.mid", "take-3.ogg")
    assert (match.rank, match.accepted, match.semitones) == (1, True, -3)
    assert match.midi_start_s < match.midi_end_s and match.audio_start_s < match.audio_end_s
    assert match.confidence > 0.5 and match.log_odds > 0 and match.hash_distance < 0
    assert {"midi_id", "audio_id", "parts_heard", "parts_unheard", "explained"} <= set(match.asDict())
    spark.catalog.clearCache()


def check_without_spark(collection, work):
    settings = mm.Settings(**{name: getattr(mm.Settings(), name) for name in ("hash", "search", "rerank", "align")})
    found = mm.align(midi=collection / "midi/song-3.mid", audio=f"{collection}/audio/take-3.ogg", settings=settings)
    assert (found.accepted, found.semitones) == (True, -3) and found.confidence > 0.5
    assert abs(np.interp(14, found.audio_s, found.midi_s) - 20) < 0.1
    copy = mm.Alignment(confidence=1.0, accepted=True, semitones=0, segments=found.segments)
    assert isinstance(found, mm.Alignment) and len(copy.audio_s) == sum(len(one.midi_s) for one in found.segments)

    for name in ("test_data", "test_labels"):
        (work / name).mkdir()
    soundfile.write(work / "test_data/1.wav", np.zeros(3000), 44100)
    (work / "test_labels/1.csv").write_text("start_time,end_time,note\n500,1500,60\n")
    windows = mm.NoteWindows(data=work, split="test", window=64, hop=1000)
    assert [(len(samples), float(notes[60])) for samples, notes in windows] == [(64, 0), (64, 1), (64, 0)]

    try:
        mm.load_settings(work / "lost.toml")
    except mm.MidimatchError as error:
        assert isinstance(error, mm.InputError) and "lost.toml" in str(error)
    else:
        raise AssertionError("a missing file was not refused")


def check_commands(collection, store, work):
    def call(*arguments, status=0):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert midimatch([str(argument) for argument in arguments]) == status, arguments
        return json.loads(printed.getvalue()) if "json" in arguments else printed.getvalue()

    call("match", "--midi", collection / "midi", "--audio", collection / "audio", "--out", store)
    query = "select semitones from matches where accepted and audio_path like '%take-2.ogg'"
    assert call("sql", store, query, "--format", "csv") == "semitones\n2\n"
    scores = call("evaluate", store, "--truth", collection / "truth.csv", "--format", "json")
    [rendered] = [row for row in scores if row["kind"] == "rendered"]
    assert [rendered[name] for name in ("rank<=1", "mrr", "precision", "recall", "falsely_matched")] == [1, 1, 1, 1, 0]
    [answer] = call("identify", collection / "audio/take-4.ogg", "--store", store, "--format", "json")
    assert (Path(answer["audio_path"]).name, answer["accepted"], answer["semitones"]) == ("take-4.ogg", True, 0)
    assert {"query", "audio_id", "offset_s", "speed", "confidence", "reason"} <= set(answer)
    call("search", work / "no store", status=2)


def main(collection, store, work):
    check_signatures()
    check_flags()
    check_stages(collection, work)
    check_without_spark(collection, work)
    check_commands(collection, store, work)
    print("All works as released.")


if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
