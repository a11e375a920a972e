"""Our own mixing and halving against numpy's mean and soxr alone, in CPU time.

    python benchmarks/resampling.py

Both bring four minutes of stereo to `RATE`, block by block. The cost of decoding and hashing is there for scale.
"""

import io
from functools import partial

import numpy as np
import soundfile
import soxr
from baselines import cpu_s

from midimatch_spark import load_hasher
from midimatch_spark.media import audio
from midimatch_spark.media.ffmpeg import BLOCK
from midimatch_spark.threads import one_thread

DURATION_S = 240


def by_soxr(blocks: list[np.ndarray], rate: int, quality: str) -> list[np.ndarray]:
    stream = soxr.ResampleStream(rate, audio.RATE, 1, quality=quality)
    return [stream.resample_chunk(block @ np.full(2, 0.5, np.float32)) for block in blocks]


def by_ours(blocks: list[np.ndarray], rate: int, rough: bool) -> list[np.ndarray]:
    return list(audio._resampled(((block, rate) for block in blocks), audio.RATE, rough))


@one_thread()
def main() -> None:
    for rate in (48000, 44100):
        stereo = np.random.default_rng(0).normal(0, 0.1, (DURATION_S * rate, 1)).astype(np.float32).repeat(2, axis=1)
        blocks = np.split(stereo, range(BLOCK, len(stereo), BLOCK))
        runs = {
            "ours, for hashing": partial(by_ours, blocks, rate, True),
            "ours, for aligning": partial(by_ours, blocks, rate, False),
            "soxr, medium quality": partial(by_soxr, blocks, rate, "MQ"),
            "soxr, low quality": partial(by_soxr, blocks, rate, "LQ"),
        }
        times = {name: cpu_s(run, 15) for name, run in runs.items()}
        for name, seconds in times.items():
            print(f"{rate} Hz, {name}: {1000 * seconds:.1f} ms, {seconds / times['ours, for hashing']:.2f} times")
    samples, hasher = by_ours(blocks, rate, True), load_hasher().hasher
    print(f"hashing: {1000 * cpu_s(lambda: hasher.hash_audio(samples)):.0f} ms")
    for kind in ("WAV", "MP3"):
        soundfile.write(file := io.BytesIO(), stereo, rate, format=kind)
        seconds = cpu_s(lambda file=file: sum(len(block) for block, _ in audio._decoded(file.getvalue())))
        print(f"decoding {kind}: {1000 * seconds:.0f} ms")


if __name__ == "__main__":
    main()
