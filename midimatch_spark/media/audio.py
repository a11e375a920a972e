"""Recordings as mono float32 samples, decoded in a stream by libsndfile or FFmpeg.

Both are needed: libsndfile cannot read AAC or WMA, and FFmpeg refuses some Ogg files that libsndfile plays.
The length in a header is never believed over the stream.
"""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, cast

import numpy as np
import soundfile
import soxr

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile, naming
from midimatch_spark.media.analysis_files import is_analysis, open_tracks
from midimatch_spark.media.bitstreams import unpacked
from midimatch_spark.media.containers import Stretch, ogg_links, ogg_skips, wav_runs_on
from midimatch_spark.media.downsampling import halved_mono, mono, quartered_mono
from midimatch_spark.media.ffmpeg import BLOCK, Blocks, decoded_blocks, open_container
from midimatch_spark.media.smf import describe_start
from midimatch_spark.media.streams import channel_streams, side_by_side
from midimatch_spark.sources.items import Source

if TYPE_CHECKING:
    import av

RATE = 11025
NO_SAMPLES = (
    "an analysis, which describes a track but holds none of its sound, and this needs the samples. "
    "`midimatch align` and `midimatch export` take analyses."
)
_SILENCE = 1e-4  # a peak of three steps of 16-bit audio: dither
_UNREAD = 4096  # bytes that a decoder may leave at the end of a file: a tag, or part of a frame


def load_audio(path: str | Path, *, rate: int = RATE) -> np.ndarray:
    """Read a local file as mono samples at `rate` hertz. An `InputError` names it and the cause."""
    with naming(path):
        return read_audio(path, rate=rate)


def read_audio(source: Source, *, rate: int = RATE) -> np.ndarray:
    """Read all that `stream_audio` yields into one array."""
    return np.concatenate(list(stream_audio(source, rate=rate)))


def stream_audio(source: Source, *, rate: int = RATE, rough: bool = False) -> Iterator[np.ndarray]:
    """Yield the recording in blocks. A truncated file gives what it has.

    `rough` is quicker, and may leave aliases in the top sixth of the band. At `RATE`, that is above the default CQT.
    Raises `UnusableFile`, perhaps after the last block, if it is undecodable, silent, too short or too long.
    """
    total, is_silent = 0, True
    for block in _resampled(unpacked(_decoded(source)), rate, rough):
        if len(block):
            total, is_silent = total + len(block), is_silent and np.abs(block).max() < _SILENCE
            _check_duration(total / rate)
            yield block
    if total < limits.SHORTEST_S * rate:
        raise UnusableFile(f"too short: {total / rate:.1f} s, and matching needs {limits.SHORTEST_S:g} s")
    if is_silent:
        raise UnusableFile("the recording is silent")


def audition_rate(samples: np.ndarray) -> int:
    """Choose the rate at which to play back a recording that has these samples at `RATE`. A long one stays at that."""
    return 2 * RATE if len(samples) < 20 * 60 * RATE else RATE


def resample(samples: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    """Convert mono samples to `new_rate`. Both rates are in hertz."""
    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate, quality="MQ")


def write_audio(path: str | Path | BinaryIO, samples: np.ndarray, rate: int) -> None:
    """Write in the format that the file's suffix names."""
    with soundfile.SoundFile(path, "w", rate, 1 if samples.ndim == 1 else samples.shape[1]) as file:
        for start in range(0, len(samples), 1 << 15):  # libsndfile's Vorbis encoder overflows the stack on more
            file.write(np.clip(samples[start : start + (1 << 15)], -1, 1))


def at_level(samples: np.ndarray, level: float = 0.1) -> np.ndarray:
    """Scale to a root mean square of `level`."""
    return samples * np.float32(level / (np.sqrt(np.dot(samples, samples) / max(len(samples), 1)) + 1e-9))


def _check_duration(duration_s: float) -> None:
    if duration_s > limits.AUDIO_DURATION_S:
        raise UnusableFile(f"longer than the limit of {limits.AUDIO_DURATION_S // 3600} hours. Split it.")


def _resampled(blocks: Blocks, rate: int, rough: bool) -> Iterator[np.ndarray]:
    for block_rate, run in groupby(blocks, itemgetter(1)):
        samples = map(itemgetter(0), run)
        if rough and block_rate == 4 * rate:
            yield from quartered_mono(samples)
        elif block_rate >= 4 * rate:  # soxr would halve the rate first too, and takes longer over it
            yield from _through_soxr(halved_mono(samples), block_rate / 2, rate)
        elif block_rate == rate:
            yield from map(mono, samples)
        else:
            yield from _through_soxr(map(mono, samples), block_rate, rate)


def _through_soxr(blocks: Iterator[np.ndarray], rate: float, new_rate: int) -> Iterator[np.ndarray]:
    stream = soxr.ResampleStream(rate, new_rate, 1, quality="MQ")
    yield from map(stream.resample_chunk, blocks)
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


def _decoded(source: Source) -> Blocks:
    with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file:
        start = file.read(16)
        if not start:
            raise UnusableFile("the file is empty. Download it again or remove it.")
        if _holds_tracks(source):
            raise UnusableFile(NO_SAMPLES)
        # Each decoder stops at some change of stream in an Ogg chain, so each link is decoded as a file of its own.
        later = ogg_links(file)[1:] if start[:4] == b"OggS" else []
        edges = pairwise([0, *later, file.seek(0, io.SEEK_END)])
        links = (cast(BinaryIO, Stretch(file, *edge)) for edge in edges) if later else [file]
        decoded = False
        for block in chain.from_iterable(map(_by_either_decoder, links)):
            decoded = True
            yield block
        if not decoded:
            raise UnusableFile(
                f'no audio that libsndfile or FFmpeg can decode (it starts with "{describe_start(start)}"). '
                "Download it again or remove it."
            )


def _holds_tracks(source: Source) -> bool:
    if is_analysis(source):
        with suppress(UnusableFile), open_tracks(source):
            return True
    return False


def _by_either_decoder(file: BinaryIO) -> Blocks:
    """Blocks from one decoder, and from the other for whatever the first could not finish."""
    given_s = 0.0
    for decoder in (_ffmpeg, _libsndfile) if _misleads_libsndfile(file) else (_libsndfile, _ffmpeg):
        file.seek(0)
        reached_s = 0.0
        try:
            for block, rate in decoder(file):
                skip = max(round((given_s - reached_s) * rate), 0)
                reached_s += len(block) / rate
                if skip < len(block):
                    given_s = reached_s
                    yield block[skip:], rate
        except _DecoderFailed:
            continue
        if given_s:
            return


class _DecoderFailed(Exception):
    pass


def _misleads_libsndfile(file: BinaryIO) -> bool:
    """Whether the header is plainly wrong about the length, or sound is missing. libsndfile would not notice."""
    if wav_runs_on(file) or ogg_skips(file):
        return True
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(256)
    if head[:3] == b"ID3":
        size -= file.seek(10 + sum((byte & 0x7F) << 7 * n for n, byte in enumerate(head[9:5:-1])))
        head = file.read(256)
    elif head[:1] != b"\xff":
        return False
    summary = max(head.find(b"Xing"), head.find(b"Info"))
    return summary < 0 or int.from_bytes(head[summary + 12 : summary + 16]) < 0.98 * size


def _libsndfile(file: BinaryIO) -> Blocks:
    size, on_disk = file.seek(0, io.SEEK_END), isinstance(file, io.BufferedReader)
    file.seek(0)
    try:
        with soundfile.SoundFile(_rewound(file) if on_disk else file, closefd=False) as sound:
            limit = limits.AUDIO_DURATION_S * sound.samplerate
            if sound.format != "MP3" and limit < sound.frames < 1 << 48:  # an unknown length is given as 2**63 - 1
                sound.seek(limit)
                _check_duration((limit + len(sound.read(1))) / sound.samplerate)
                raise _DecoderFailed  # the stream is shorter than its header says
            frames = max(BLOCK * 2 // sound.channels, 1024)
            # Reading by `SoundFile.read` seeks after each block, which makes the MP3 decoder drop its bit reservoir.
            sound.seekable = lambda: False
            while len(block := sound.read(frames, dtype="float32", always_2d=True)):
                yield block, sound.samplerate
            reached = os.lseek(file.fileno(), 0, os.SEEK_CUR) if on_disk else file.tell()
            if sound.format in ("MP3", "FLAC") and size - reached > _UNREAD:
                raise _DecoderFailed  # it stopped at the header's count of frames
    except soundfile.SoundFileError:
        raise _DecoderFailed from None


def _rewound(file: BinaryIO) -> int:
    """The descriptor, which libsndfile reads without calling back into Python."""
    file.seek(0, io.SEEK_END)  # empties Python's buffer, so that its next seek reaches the descriptor
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    return file.fileno()


def _ffmpeg(file: BinaryIO) -> Blocks:
    import av

    options = {"ignore_length": "1"} if wav_runs_on(file) else {}
    try:
        for checked in (False, True):
            file.seek(0)
            with open_container(file, **options) as container:
                stream = container.streams.best("audio")
                if not isinstance(stream, av.AudioStream) or stream.codec_context is None:
                    raise _DecoderFailed
                if checked or (container.duration or 0) <= limits.AUDIO_DURATION_S * av.time_base:
                    if len(channels := channel_streams(container, stream)) > 1:
                        yield from side_by_side(file, channels, stream.codec_context.sample_rate)
                    else:
                        yield from decoded_blocks(container, stream)
                    return
                _check_packets(container, stream)
    except (av.FFmpegError, OSError, ValueError):
        raise _DecoderFailed from None


def _check_packets(container: "av.container.InputContainer", stream: "av.AudioStream") -> None:
    """Refuse a stream that really is too long. Adding up its packets is far quicker than decoding them."""
    import av

    duration_s = 0.0
    with suppress(av.FFmpegError, IndexError):
        for packet in container.demux(stream):
            duration_s += (packet.duration or 0) * float(stream.time_base or 0)
            _check_duration(duration_s)
