"""Sound for a browser, in the one format that they all play."""

import io

import numpy as np

_BITS_PER_S = 48_000  # for each channel
_QUICK = "7"  # LAME's effort, from 0 for the most. libsndfile, which cannot set it, takes five times as long.


def mp3_of(samples: np.ndarray, rate: int) -> bytes:
    """Encode mono samples, or two columns of them."""
    import av

    channels = np.ascontiguousarray(np.atleast_2d(samples.T).clip(-1, 1), np.float32)
    layout = "mono" if len(channels) == 1 else "stereo"
    options = {"compression_level": _QUICK, "b": str(_BITS_PER_S * len(channels))}
    file = io.BytesIO()
    with av.open(file, "w", format="mp3") as container:
        stream = container.add_stream("libmp3lame", rate, options, layout=layout)
        assert isinstance(stream, av.AudioStream)
        frame = av.AudioFrame.from_ndarray(channels, format="fltp", layout=layout)
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()
