"""Mono streams that are the channels of one programme are all heard, and no other stream is."""

import shutil
import subprocess

import numpy as np
import pytest

from midimatch_spark.media.audio import RATE, read_audio

TONES = [300, 500, 700, 1100, 1300, 1700]  # hertz, one for each stream


@pytest.fixture
def video(tmp_path):
    """Writes a video with a tone in each mono stream. `inputs` has FFmpeg's options for each."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg command, to write videos")

    def write(name, inputs, *options):
        command = ["ffmpeg", "-v", "error", "-f", "lavfi", "-i", "color=s=16x16:r=25:d=3"]
        for tone, own in zip(TONES, inputs, strict=False):
            command += ["-t", "3", *own.split(), "-f", "lavfi", "-i", f"sine={tone}:r=48000"]
        command += [word for n in range(len(inputs) + 1) for word in ("-map", str(n))]
        subprocess.run([*command, "-c:v", "mpeg2video", "-c:a", "pcm_s16le", *options, tmp_path / name], check=True)
        return tmp_path / name

    return write


def tones_heard(path, start_s=1):
    spectrum = np.abs(np.fft.rfft(read_audio(path)[start_s * RATE :][:RATE], RATE))
    return [tone for tone in TONES if spectrum[tone] > 0.3 * spectrum.max()]


@pytest.mark.parametrize("name", ["a.mov", "a.mxf", "a.mkv"])
@pytest.mark.parametrize("channels", [2, 6])
def test_every_channel_is_heard(video, name, channels):
    path = video(name, [""] * channels)
    assert tones_heard(path) == TONES[:channels]
    assert len(read_audio(path.read_bytes())) / RATE == pytest.approx(3, abs=0.05)


def test_compressed_channels_with_the_names_of_their_sides_are_heard(video):
    names = "-metadata:s:a:0", "title=Mix Left", "-metadata:s:a:1", "title=Mix R"
    assert tones_heard(video("a.mkv", ["", ""], "-c:a", "aac", *names)) == TONES[:2]


def test_each_channel_keeps_its_own_start_and_end(video):
    path = video("a.mkv", ["-t 1", "-itsoffset 2 -t 1"])
    assert (tones_heard(path, 0), tones_heard(path, 2)) == ([TONES[0]], [TONES[1]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mov", "-metadata:s:a language=eng -metadata:s:a:2 language=fra"),
        ("a.mkv", "-metadata:s:a:2 language=fra"),
        ("a.mkv", "-metadata:s:a:2 title=Commentary"),
        ("a.mov", "-metadata:s:a:2 handler_name=Commentary"),
        ("a.mkv", "-disposition:a:0 default -disposition:a:2 comment"),
    ],
)
def test_another_language_or_a_commentary_is_not_mixed_in(video, name, options):
    assert tones_heard(video(name, [""] * 3, *options.split())) == TONES[:2]
