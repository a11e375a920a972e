"""A score goes wherever a MIDI file does."""

import os
import subprocess
import sys
import zipfile

import pytest
from musicxml import engraved, zipped
from tables import rows

from midimatch_spark.media import scores
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.text import read_table

pytestmark = pytest.mark.ci_only


@pytest.fixture
def sheet(collection, tmp_path):
    (path := tmp_path / "song.musicxml").write_bytes(engraved(load_midi(collection / "midi/song-1.mid")))
    return path


@pytest.fixture
def without_extra(tmp_path):
    """Run the command where music21 cannot be imported, in its workers too."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text("import sys\nsys.modules['music21'] = None\n")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *filter(None, sys.path)])}
    return lambda *words: subprocess.run([sys.executable, "-m", "midimatch_spark", *words], env=environment, check=True)


def test_a_score_in_an_archive_waits_for_the_extra_and_is_then_read_once(
    run, collection, sheet, tmp_path, without_extra
):
    with zipfile.ZipFile(tmp_path / "scores.zip", "w") as archive:
        archive.writestr("song.mxl", zipped(sheet.read_bytes()))
        archive.writestr("other.mscz", zipped(b"<museScore/>", "other.mscx"))
    store, out = tmp_path / "store", tmp_path / "out"
    midi, audio = (tmp_path / "scores.zip", collection / "midi/song-2.mid"), collection / "audio/take-1.ogg"
    match = "match", "--midi", *midi, "--audio", audio, "--out", store

    without_extra(*match)
    reasons = {row["path"].rpartition("/")[2]: row["reason"] for row in rows(store, "rejects")}
    assert "pip install '.[scores]'" in reasons["song.mxl"]
    assert "Export it as MusicXML" in reasons["other.mscz"]

    run(*match)
    assert [row["midi_path"] for row in rows(store, "matches") if row["accepted"]] == [f"{midi[0]}!/song.mxl"]
    without_extra("export", store, "--out", out)
    [matched] = out.glob("lmd_matched/**/*.mid")
    assert matched.read_bytes() == scores.as_midi(sheet.read_bytes())
    assert len(load_midi(next(out.glob("lmd_aligned/**/*.mid"))).notes) > 100


def test_find_and_labels_take_a_score(run, matched, collection, sheet, tmp_path):
    [found] = run("find", sheet, "--store", matched, "--top", 1, "--format", "json")
    assert found["audio_path"].endswith("take-1.ogg")
    run("labels", sheet, collection / "audio/take-1.ogg", "--out", tmp_path / "labels.csv")
    assert len(read_table(tmp_path / "labels.csv", ("note",))) > 100
