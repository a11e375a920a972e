"""Sound is read at the times at which a player plays it, and as what it really is."""

import io
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.audio import RATE, read_audio

BEEP_S = 6.0
LOSS = ("-af", "asetnsamples=1024,aselect='not(between(t,2,2.5))'")
PICTURE = ("-f", "lavfi", "-i", "color=s=16x16:r=25:d=9")


def saved(samples, kind="WAV"):
    soundfile.write(data := io.BytesIO(), samples, 48000, "PCM_16", format=kind)
    return data.getvalue()


@pytest.fixture
def encode(tmp_path):
    """Encodes eight seconds of soft noise, with one beep."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg command, to write files in other codecs")
    times_s = np.arange(8 * 48000) / 48000
    beep = 0.5 * np.sin(3000 * times_s) * (np.abs(times_s - BEEP_S - 0.1) < 0.1)
    (tmp_path / "in.wav").write_bytes(saved(beep[:, None] + np.random.default_rng(0).normal(0, 0.01, (len(beep), 2))))

    def to(name, *options, before=()):
        command = ["ffmpeg", "-v", "error", "-y", *before, "-i", tmp_path / "in.wav", *options, tmp_path / name]
        subprocess.run(command, check=True)
        return (tmp_path / name).read_bytes()

    return to


def beep_s(data):
    return np.argmax(np.abs(read_audio(data)) > 0.15) / RATE


@pytest.mark.parametrize("name", ["a.ts", "a.mka", "a.webm", "a.m4a", "a.flv", "a.ogg", "a.opus", "a.wma"])
def test_packets_that_were_lost_leave_later_sound_in_its_place(encode, name):
    options = ("-c:a", "aac") if name == "a.flv" else ()
    assert beep_s(encode(name, *options, *LOSS)) == pytest.approx(beep_s(encode(name, *options)), abs=0.025)


@pytest.mark.parametrize(("name", "mark"), [("a.ogg", b"OggS"), ("a.opus", b"OggS"), ("a.flac", b"\xff\xf8\x5a")])
@pytest.mark.parametrize("beyond", [0, 100], ids=["whole", "in part"])
def test_pages_that_were_lost_leave_later_sound_in_its_place(encode, name, mark, beyond):
    data = encode(name)
    starts = [found.start() for found in re.finditer(re.escape(mark), data)]
    assert beep_s(data[: starts[3] + beyond] + data[starts[4] + beyond :]) == pytest.approx(BEEP_S, abs=0.025)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts", "a.mov", "a.wmv"])
def test_sound_that_starts_after_the_picture_is_as_late_as_a_player_has_it(encode, name):
    late = encode(name, "-c:v", "mpeg4", before=(*PICTURE, "-itsoffset", "1.5"))
    assert beep_s(late) == pytest.approx(BEEP_S + 1.5, abs=0.025)


@pytest.mark.parametrize("offset", ["0", "5000"])
def test_a_clock_that_is_set_anew_adds_no_silence(encode, offset):
    joined = encode("a.ts") + encode("b.ts", "-output_ts_offset", offset)
    assert len(read_audio(joined)) / RATE == pytest.approx(16, abs=0.1)


@pytest.mark.parametrize("rates", [("44100", "48000"), ("48000", "44100", "48000")], ids=["up", "down and up"])
@pytest.mark.parametrize("name", ["a.aac", "a.latm", "a.mp3", "a.mp2", "a.ac3", "a.eac3", "a.dts", "a.thd", "a.flac"])
def test_a_bare_stream_that_changes_its_rate_has_its_true_length_and_later_sound_on_time(encode, name, rates):
    options = ("-strict", "-2", *(("-write_xing", "0", "-id3v2_version", "0") if name == "a.mp3" else ()))
    parts = [encode(name, "-ar", rate, *options) for rate in rates]
    lengths = [len(read_audio(part)) for part in parts]
    joined = read_audio(b"".join(parts))
    assert len(joined) / RATE == pytest.approx(sum(lengths) / RATE, abs=0.025)
    last_beep = np.argmax(np.abs(joined[sum(lengths[:-1]) :]) > 0.15)
    assert last_beep / RATE == pytest.approx(beep_s(parts[-1]), abs=0.025)


def test_frames_of_a_bare_stream_that_cannot_be_decoded_leave_later_sound_in_its_place(encode):
    whole = encode("a.aac")
    damaged, start = bytearray(whole), 0
    for number in range(120):
        length = int.from_bytes(whole[start + 3 : start + 6]) >> 5 & 0x1FFF
        if number >= 100:
            damaged[start + 7 : start + length] = b"\x55" * (length - 7)  # all but its header
        start += length
    assert not read_audio(bytes(damaged))[round(2.3 * RATE) : round(2.5 * RATE)].any()
    assert beep_s(bytes(damaged)) == pytest.approx(beep_s(whole), abs=0.025)


def test_a_broadcast_that_changes_its_rate_keeps_the_packets_that_it_lost(encode):
    first, later = encode("a.ts", "-ar", "44100"), ("-output_ts_offset", "8.05")
    whole, lossy = (read_audio(first + encode("b.ts", *later, *loss)) for loss in ((), LOSS))
    assert len(lossy) / RATE == pytest.approx(len(whole) / RATE, abs=0.025)


def in_14_bits(stream):
    bits = np.unpackbits(np.frombuffer(stream, np.uint8))
    return bits[: len(bits) // 28 * 28].reshape(-1, 14) @ np.array([-8192, *(1 << np.arange(12, -1, -1))])


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF"])
@pytest.mark.parametrize("form", ["14 bits", "16 bits", "S/PDIF"])
def test_surround_sound_that_poses_as_samples_is_decoded(encode, kind, form):
    if form == "S/PDIF":
        words = np.frombuffer(encode("a.spdif", "-c:a", "ac3"), "<i2")
    else:
        stream = encode("a.dts", "-strict", "-2", "-b:a", "1344000" if form == "14 bits" else "1536000")
        words = in_14_bits(stream) if form == "14 bits" else np.frombuffer(stream, ">i2")
    samples = np.concatenate([np.zeros(96000), words]).astype(np.int16).reshape(-1, 2)
    assert beep_s(saved(samples, kind)) == pytest.approx(1 + BEEP_S, abs=0.025)


def test_dts_that_cannot_be_decoded_is_refused_by_name():
    frames = np.random.default_rng(0).integers(-8192, 8192, (400, 1024), np.int16)
    frames[:, :2] = 0x1FFF, -0x1800
    with pytest.raises(UnusableFile, match="DTS"):
        read_audio(saved(frames.reshape(-1, 2)))
