"""A stretch of a local recording, found by seeking, on the clock of `stream_audio`.

A seek goes by the file's header or timestamps, which `stream_audio` does not believe. So it is made only where those
give the length that the whole stream was found to have.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from math import gcd
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.audio import load_audio, resample
from midimatch_spark.media.bitstreams import unpacked
from midimatch_spark.media.downsampling import mono
from midimatch_spark.media.ffmpeg import JITTER_S, open_container
from midimatch_spark.media.streams import channel_streams

if TYPE_CHECKING:
    import av

_LEAD_S = 0.3  # in which a decoder and the resampler settle
_TAIL_S = 0.02
_SAME_S = 0.003  # a store and Matroska both round to a millisecond

Decoded = tuple[np.ndarray, int, int]  # samples by channels, their rate, and the first one's number in the stream


def read_excerpt(path: Path, start_s: float, length_s: float, rate: int, duration_s: float) -> np.ndarray:
    """Read mono samples at `rate` from a recording of `duration_s`. What lies beyond its end is silence."""
    first, count = round(start_s * rate), round(length_s * rate)
    asked = path, max(start_s - _LEAD_S, 0), start_s + length_s + _TAIL_S, duration_s
    if found := _by_libsndfile(*asked) or _by_ffmpeg(*asked):
        block, own_rate, at = found
        skipped = -at % (own_rate // gcd(own_rate, rate))  # up to a moment at which both rates have a sample
        first -= (at + skipped) * rate // own_rate
    if found and first >= 0:
        samples = resample(mono(block[skipped:]), own_rate, rate)
    else:
        first, samples = round(start_s * rate), _whole(path, rate, version_of(path))
    samples = samples[first : first + count]
    return np.pad(samples, (0, count - len(samples)))


def version_of(file: Path) -> int:
    """Give a number by which a cache knows that a file was written again."""
    return file.stat().st_mtime_ns if file.exists() else 0


@lru_cache(maxsize=4)
def _whole(path: Path, rate: int, version: int) -> np.ndarray:
    return load_audio(path, rate=rate)


def _by_libsndfile(path: Path, start_s: float, end_s: float, duration_s: float) -> Decoded | None:
    with suppress(soundfile.SoundFileError, UnusableFile), soundfile.SoundFile(path) as sound:
        rate = sound.samplerate
        # It would not notice that pages of an Ogg file are lost.
        if sound.format != "OGG" and abs(sound.frames / rate - duration_s) < _SAME_S:
            at = sound.seek(min(round(start_s * rate), sound.frames))
            block = sound.read(round((end_s - start_s) * rate), "float32", always_2d=True)
            if next(unpacked(iter([(block, rate)])))[0] is block:  # and not surround sound that poses as samples
                return block, rate, at
    return None


def _by_ffmpeg(path: Path, start_s: float, end_s: float, duration_s: float) -> Decoded | None:
    import av

    with suppress(av.FFmpegError, OSError, ValueError, StopIteration), open(path, "rb") as file:
        with open_container(file) as container:
            stream = container.streams.best("audio")
            if not isinstance(stream, av.AudioStream) or len(channel_streams(container, stream)) > 1:
                return None
            origin_s = _start_s(next(container.decode(stream)))
            *_, last = _frames_from(container, stream, origin_s + duration_s - _LEAD_S)
            if abs(_start_s(last) + last.samples / last.sample_rate - origin_s - duration_s) > _SAME_S:
                return None
            following = _frames_from(container, stream, origin_s + start_s)
            frames = [next(following)]
            at = round((_start_s(frames[0]) - origin_s) * frames[0].sample_rate)
            frames += takewhile(lambda frame: _start_s(frame) - origin_s < end_s, following)
        if (
            _start_s(frames[-1]) - _start_s(frames[0])
            > sum(one.samples / one.sample_rate for one in frames[:-1]) + JITTER_S
        ):
            return None  # packets are lost
        queue = av.AudioFifo()
        for frame in frames:
            frame.pts = None
            queue.write(frame)
        [joined] = av.AudioResampler("flt").resample(queue.read())
        return joined.to_ndarray().reshape(joined.samples, -1), joined.sample_rate, at
    return None


def _frames_from(
    container: "av.container.InputContainer", stream: "av.AudioStream", time_s: float
) -> Iterator["av.AudioFrame"]:
    container.seek(int(time_s / (stream.time_base or 1)), stream=stream)
    return container.decode(stream)


def _start_s(frame: "av.AudioFrame") -> float:
    if frame.time is None:
        raise ValueError("the stream has no clock")
    return frame.time
