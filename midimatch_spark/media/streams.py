"""Sound that a container holds as one mono stream for each channel, as cameras and broadcast masters do.

Other streams of a container are alternatives: another language, a commentary, or a description for the blind.
"""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, BinaryIO, cast

import numpy as np
import soxr

from midimatch_spark.media.containers import Stretch
from midimatch_spark.media.downsampling import mono
from midimatch_spark.media.ffmpeg import BLOCK, Blocks, decoded_blocks, open_container

if TYPE_CHECKING:
    import av

_MOST_CHANNELS = 32
_BROADCASTS = ("mpegts", "mpeg")  # whose streams are whole programmes
_ALTERNATIVE = ("dub", "comment", "karaoke", "hearing_impaired", "visual_impaired", "descriptions")
_TITLES = ("title", "name", "handler_name", "track_name")
_NO_LANGUAGE = ("und", "unk", "zxx")
# A word of a title that tells only which channel it is.
_CHANNEL_WORD = re.compile(
    r"left|right|cent(er|re)|front|rear|back|side|surround|sub(woofer)?|lfe|[fbsr]?[lrc]|[lr](s|t|ss|rs)|links|rechts"
    r"|a|ch|chan|channel|track|audio|sound|mono|stereo|in|input|mic|handler|soundhandler"
)


def channel_streams(container: "av.container.InputContainer", best: "av.AudioStream") -> list[int]:
    """List the indices of the streams that sound together with the `best`, and its own."""
    if best.codec_context.layout.nb_channels != 1 or container.format.name in _BROADCASTS:
        return [best.index]
    decodable = [stream for stream in container.streams.audio if stream.codec_context is not None]
    alike = [stream.index for stream in decodable if _programme(stream) == _programme(best)]
    return alike[:_MOST_CHANNELS]


def side_by_side(file: BinaryIO, indices: list[int], rate: int) -> Blocks:
    """Decode some mono streams as the channels of one, at `rate` hertz. One that ends early goes on as silence.

    Each is read through a container of its own, so no stream's packets need be held while another catches up.
    """
    size = file.seek(0, io.SEEK_END)
    length = BLOCK // len(indices)
    with ExitStack() as stack:
        containers = [stack.enter_context(open_container(cast(BinaryIO, Stretch(file, 0, size)))) for _ in indices]
        channels = [_samples(container, index, rate) for container, index in zip(containers, indices, strict=True)]
        readers = [_in_lengths(channel, length) for channel in channels]
        while True:
            pieces = [next(reader, np.zeros(0, np.float32)) for reader in readers]
            if not (longest := max(map(len, pieces))):
                return
            yield np.column_stack([np.pad(piece, (0, longest - len(piece))) for piece in pieces]), rate


def _programme(stream: "av.AudioStream") -> tuple[object, ...]:
    """All that the channels of one programme have in common."""
    codec = stream.codec_context
    tags = {name.casefold(): value.casefold() for name, value in stream.metadata.items()}
    language = tags.get("language", "")
    words = re.findall(r"[^\W\d_]+", " ".join(tags.get(name, "") for name in _TITLES))
    title = {word for word in words if not _CHANNEL_WORD.fullmatch(word)}
    disposition = getattr(stream, "disposition", None)  # the oldest PyAV does not give it
    roles = [name for name in _ALTERNATIVE if disposition and disposition & getattr(type(disposition), name)]
    form = codec.layout.nb_channels, codec.name, codec.sample_rate
    return form, "" if language in _NO_LANGUAGE else language, title, roles


def _samples(container: "av.container.InputContainer", index: int, rate: int) -> Iterator[np.ndarray]:
    import av

    for other in container.streams:
        if other.index != index and hasattr(av.stream, "Discard"):  # so that the pictures are not even read
            other.discard = av.stream.Discard.all
    for block, own_rate in decoded_blocks(container, cast("av.AudioStream", container.streams[index])):
        yield mono(block) if own_rate == rate else soxr.resample(mono(block), own_rate, rate)


def _in_lengths(blocks: Iterator[np.ndarray], length: int) -> Iterator[np.ndarray]:
    """The same samples, `length` at a time, and then the rest."""
    held = np.zeros(0, np.float32)
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) >= length:
            yield held[:length]
            held = held[length:]
    yield held
