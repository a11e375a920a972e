import shutil
import subprocess

import numpy as np
import pytest

from midimatch_spark.media import excerpts
from midimatch_spark.media.audio import RATE, load_audio, write_audio

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg command, to write other codecs")
TIMES_S = np.arange(8 * 44100) / 44100
SWEEP = 0.5 * np.sin(2 * np.pi * (200 + 100 * TIMES_S) * TIMES_S)  # no stretch of it is like another


def encoded(folder, name, *options):
    write_audio(folder / "plain.wav", SWEEP, 44100)
    subprocess.run(["ffmpeg", "-v", "error", "-i", folder / "plain.wav", *options, folder / name], check=True)
    return folder / name


def assert_excerpts_are_of_the_whole(path):
    whole = np.pad(load_audio(path, rate=16000), (0, 32000))
    duration_s = round(len(load_audio(path)) / RATE, 3)
    for start_s in (1, 3.37, 7):
        expected = whole[round(16000 * start_s) :][:32000]
        found = excerpts.read_excerpt(path, start_s, 2, 16000, duration_s)
        assert np.linalg.norm(found - expected) <= 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("arguments", ["a.flac", "a.mp3", "a.mp3 -q:a 5 -write_xing 0", "a.ogg", "a.m4a"])
def test_an_excerpt_is_found_without_decoding_the_rest(tmp_path, monkeypatch, arguments):
    monkeypatch.delattr(excerpts, "_whole")
    assert_excerpts_are_of_the_whole(encoded(tmp_path, *arguments.split()))


@pytest.mark.parametrize("damage", ["joined", "hole"])
def test_an_excerpt_of_a_stream_whose_clock_jumps_is_still_in_its_place(tmp_path, damage):
    path = encoded(tmp_path, "a.ogg", "-page_duration", "200000")
    pages = path.read_bytes().split(b"OggS")
    path.write_bytes(2 * path.read_bytes() if damage == "joined" else b"OggS".join(pages[:22] + pages[24:]))
    assert_excerpts_are_of_the_whole(path)
