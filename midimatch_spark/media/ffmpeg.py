"""Samples from FFmpeg, on the container's clock: time 0 is where a player starts, and lost packets are silence."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby, pairwise
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

if TYPE_CHECKING:
    import av

BLOCK = 1 << 18  # samples at a time
JITTER_S = 0.04  # containers round their timestamps, and a codec's delay may or may not be counted in them
_RESTART_S = 1.0  # a clock that goes back by more has been set anew, as where two files were joined
_RESTARTING = ("mpegts", "mpeg", "ogg", "flv")  # formats of broadcasts, whose clocks may be set anew to any time
_LONGEST_LOSS_S = 60.0  # in those
# Bare streams have no clock. FFmpeg makes timestamps up for them, and may do so at a rate that the stream has left.
_BARE = ("aac", "ac3", "dts", "eac3", "loas", "mlp", "mp3", "spdif", "truehd")

Blocks = Iterator[tuple[np.ndarray, int]]  # (samples by channels, sample rate)


def open_container(file: BinaryIO, format_name: str | None = None, **options: str) -> "av.container.InputContainer":
    """Open one file in FFmpeg. With no protocol allowed, a playlist cannot make it open files or addresses.

    Bytes of its tags that are not UTF-8 come as surrogate escapes.
    """
    import av

    # PyAV 19 always reads tags so, and has no such argument.
    escaping: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
    return av.open(file, "r", format_name, container_options={"protocol_whitelist": "none", **options}, **escaping)


def decoded_blocks(container: "av.container.InputContainer", stream: "av.AudioStream") -> Blocks:
    """Decode a stream into large float blocks. It may change its rate or channels on the way."""
    import av

    def form(timed: tuple[float, "av.AudioFrame"]) -> tuple[Any, ...]:
        silence_s, frame = timed
        return silence_s, frame.sample_rate, frame.layout.nb_channels, frame.format.name

    given_s = 0.0
    for (silence_s, rate, channels, _), run in groupby(_after_silence(container, stream), form):
        length, converter = max(BLOCK // channels, 1024), av.AudioResampler("flt")
        yield from silence(round((silence_s - given_s) * rate), channels, rate)
        given_s = silence_s
        for joined in chain(_joined((frame for _, frame in run), length), [None]):
            for block in converter.resample(joined):
                yield block.to_ndarray().reshape(-1, channels), rate


def silence(samples: int, channels: int, rate: int) -> Blocks:
    """Yield so many samples of silence, a block at a time."""
    for start in range(0, samples, BLOCK):
        yield np.zeros((min(samples - start, BLOCK), channels), np.float32), rate


def _after_silence(
    container: "av.container.InputContainer", stream: "av.AudioStream"
) -> Iterator[tuple[float, "av.AudioFrame"]]:
    """Each frame, with all the silence that must come before it, in seconds, if it is to sound at its timestamp."""
    import av

    origin_s, silence_s, sound_s = None, 0.0, 0.0  # the timestamp at which a player starts, and what has been given
    start_s = (container.start_time or 0) / av.time_base
    starts_late = (stream.start_time or 0) * float(stream.time_base or 0) - start_s > JITTER_S
    longest_s = container.duration / av.time_base if container.duration else _LONGEST_LOSS_S
    for (time_s, frame), (next_s, _) in pairwise(chain(_timed_frames(container, stream), [(None, None)])):
        assert frame is not None
        length_s = frame.samples / frame.sample_rate
        if origin_s is None:
            # Sound that starts with its file does so at its first sample, which may be stamped a codec's delay later.
            # FFmpeg misplaces the start of a FLAC file if one of the first frames is damaged.
            origin_s = 0 if container.format.name == "flac" else start_s if starts_late else time_s or 0
        # One timestamp may be damaged, so a jump counts only if the next frame has made it too.
        if time_s is not None and next_s is not None and abs(next_s - length_s - time_s) < _RESTART_S:
            late_s = min(time_s, next_s - length_s) - origin_s - silence_s - sound_s
            may_restart = sound_s and container.format.name in _RESTARTING
            if not -_RESTART_S < late_s <= (_LONGEST_LOSS_S if may_restart else longest_s):
                origin_s += late_s
            elif late_s > JITTER_S:
                silence_s += late_s
        yield silence_s, frame
        sound_s += length_s


def _timed_frames(
    container: "av.container.InputContainer", stream: "av.AudioStream"
) -> Iterator[tuple[float | None, "av.AudioFrame"]]:
    """Each frame, after its time. A bare stream's is counted, with a damaged packet as long as the frame before it."""
    name, counted_s, length_s = container.format.name, 0.0, 0.0
    for frames in _frames_by_packet(container, stream):
        if not frames:
            counted_s += length_s
        for frame in frames:
            if name == "flac" and frame.pts is not None:  # it counts samples, and joined files may differ in rate
                yield frame.pts / frame.sample_rate, frame
            else:
                yield counted_s if name in _BARE else frame.time, frame
            length_s = frame.samples / frame.sample_rate
            counted_s += length_s


def _frames_by_packet(
    container: "av.container.InputContainer", stream: "av.AudioStream"
) -> Iterator[list["av.AudioFrame"]]:
    import av

    with suppress(av.FFmpegError, IndexError):  # a cut-off container gives what it has
        for packet in container.demux(stream):
            try:
                yield stream.decode(packet)
            except av.FFmpegError:  # players skip a damaged packet
                yield []


def _joined(frames: Iterator["av.AudioFrame"], length: int) -> Iterator["av.AudioFrame"]:
    """Frames of `length` samples, and then the rest. Converting a codec's small ones takes as long as decoding them."""
    import av

    queue = av.AudioFifo()
    for frame in frames:
        frame.pts = None
        queue.write(frame)
        while joined := queue.read(length):
            yield joined
    if rest := queue.read():
        yield rest
