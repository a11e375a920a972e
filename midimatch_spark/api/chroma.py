"""The input that a window gives a model, of a recording that is in no export."""

import os

import numpy as np

from midimatch_spark.export.targets import Frames, chroma_on
from midimatch_spark.labels.audio_features import audio_features
from midimatch_spark.media.recordings import load_recording


def chroma(audio: str | os.PathLike, frames_per_s: float = 50) -> np.ndarray:
    """Give `Window.chroma` of a whole audio file or analysis: frames by 12 pitch classes from C.

    >>> chroma("song.mp3", 10).shape
    (1800, 12)
    """
    features = audio_features(load_recording(os.fspath(audio)))
    return chroma_on(Frames.over(0, features.duration_s, frames_per_s), features.chroma_bytes())
