"""The hashing stages through Spark, on one core, against decoding alone and against synthesis with a CQT.

    python benchmarks/hashing.py BENCHMARK WORK

The benchmark's clips are mono MP3 at 22,050 Hz, which is the cheapest kind to decode. Stereo copies at 44,100 Hz, as
most collections hold, are timed too. Each run is of a warm session, and includes listing and writing Parquet.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import librosa
import pretty_midi
import soundfile
from baselines import cpu_s

import midimatch_spark as mm


def main() -> None:
    benchmark, work = map(Path, sys.argv[1:])
    clips, midis = (sorted((benchmark / side).iterdir()) for side in ("audio", "midi"))
    for name in ("stereo", "midi"):
        (work / name).mkdir(parents=True, exist_ok=True)
    for n, clip in enumerate(clips[:20]):
        stereo = ["-ar", "44100", "-af", "pan=stereo|c0=c0|c1=c0,adelay=0|9", "-b:a", "128k"]
        subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", clip, *stereo, work / "one.mp3"], check=True)
        for copy in range(50):  # a tag makes each a file of its own
            (work / f"stereo/{n}-{copy}.mp3").write_bytes(
                (work / "one.mp3").read_bytes() + f"TAG{copy}".encode().ljust(128, b"\0")
            )
    for copy in range(8):
        for midi in midis:
            (work / f"midi/{copy}-{midi.name}").write_bytes(midi.read_bytes() + bytes(copy))
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the JVM and the worker share this one core
    spark, hasher = mm.start_session("local[1]"), mm.load_hasher()

    def stage_s(paths: list[Path], side: str) -> float:
        started = time.monotonic()
        files = mm.list_files(spark, list(map(str, paths)), side)
        mm.hash_files(files, side, hasher, remote=False).write.mode("overwrite").parquet(str(work / "hashed"))
        return (time.monotonic() - started) / spark.read.parquet(str(work / "hashed")).count()

    stage_s(clips[:20], "audio"), stage_s(midis[:5], "midi")
    for name, folder in (("mono 22,050 Hz", benchmark / "audio"), ("stereo 44,100 Hz", work / "stereo")):
        some = sorted(folder.iterdir())[::20]
        decode_s = cpu_s(lambda some=some: [soundfile.read(path) for path in some]) / len(some)
        ours_s = stage_s([folder], "audio")
        print(
            f"hash-audio, {name}: {ours_s * 1e3:.1f} ms a clip, decoding {decode_s * 1e3:.1f}: "
            f"{ours_s / decode_s:.2f} times"
        )

    warnings.simplefilter("ignore")
    librosa.cqt(soundfile.read(clips[0])[0], fmin=65.4, n_bins=48)
    times = []
    for path in midis[::15]:
        started = time.process_time()
        try:
            librosa.cqt(pretty_midi.PrettyMIDI(str(path)).fluidsynth(fs=22050), hop_length=1024, fmin=65.4, n_bins=48)
        except (OSError, ValueError, EOFError):  # pretty_midi cannot read them all
            continue
        times.append(time.process_time() - started)
    usual_s, ours_s = sum(times) / len(times), stage_s([work / "midi"], "midi")
    print(
        f"hash-midi: {ours_s * 1e3:.1f} ms a file, synthesis and CQT {usual_s * 1e3:.0f}: "
        f"{usual_s / ours_s:.0f} times faster"
    )


if __name__ == "__main__":
    main()
