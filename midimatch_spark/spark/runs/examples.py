"""Make a hasher's training examples on the executors, and keep them in a folder on the driver."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession

from midimatch_spark.errors import UnusableFile
from midimatch_spark.generations.registry import HasherFile
from midimatch_spark.media.analysis_files import is_analysis, read_analysis
from midimatch_spark.media.audio import read_audio
from midimatch_spark.media.isolation import progressing
from midimatch_spark.media.midi import read_midi
from midimatch_spark.sources.items import Source
from midimatch_spark.spark.inputs.matched import map_recordings
from midimatch_spark.spark.progress import showing
from midimatch_spark.spark.session import cores
from midimatch_spark.spark.versions import from_arrow
from midimatch_spark.spark.worker import map_rows
from midimatch_spark.store.schemas import Row
from midimatch_spark.tasks.child import isolated
from midimatch_spark.training.songs import song_rng

_MADE = "name string, examples array<binary>, reason string"
_JOBS_PER_CORE = 100  # in each round; a round's examples pass through the driver together


class Job(NamedTuple):
    """MIDI files alone, to be rendered; or a recording with its one MIDI file, or with none as background."""

    name: str
    song: str
    midis: list[bytes]
    audio_path: str | None = None


def make_examples(
    spark: SparkSession, jobs: Sequence[Job], recipe: Any, soundfonts: Sequence[str], hasher: HasherFile, folder: Path
) -> dict[str, str]:
    """Make training examples, and give the name and the reason of each job that gave none.

    Jobs already in the folder are skipped.
    """
    timeout_s, size = 10 * recipe.settings.hash.timeout_s, _JOBS_PER_CORE * cores(spark)
    todo, failed = [job for job in jobs if not example_file(folder, job.name, 0).exists()], {}
    schema = pa.schema(
        {"name": pa.string(), "song": pa.string(), "midis": pa.list_(pa.binary()), "audio_path": pa.string()}
    )
    with showing("examples", spark) as progress:
        for step in progress.count(-(-len(todo) // size)):
            frame = from_arrow(
                spark, pa.Table.from_pylist([job._asdict() for job in todo[step * size :][:size]], schema)
            )
            alone = frame.where("audio_path is null").repartition(4 * cores(spark))
            made = map_rows(
                alone, partial(_render_all, spark.sparkContext.broadcast(hasher), recipe, soundfonts, timeout_s), _MADE
            )
            if any(job.audio_path for job in todo):
                recorded = frame.where("audio_path is not null")
                made = made.unionByName(
                    map_recordings(recorded, partial(_from_recording, recipe), _MADE, hasher, timeout_s)
                )
            for name, examples, reason in made.collect():
                if not examples:
                    failed[name] = reason or "too short, or its alignment is not confident"
                for n in reversed(range(len(examples or ()))):  # number 0 comes last, and marks the job as done
                    (folder / "part").write_bytes(examples[n])
                    (folder / "part").replace(example_file(folder, name, n))
    return failed


def example_file(folder: Path, name: str, number: int) -> Path:
    """Name the file in which example `number` of the job `name` is kept."""
    return folder / f"{hashlib.md5(name.encode(), usedforsecurity=False).hexdigest()}-{number}.npz"


def _render_all(
    hasher: Any, recipe: Any, soundfonts: Sequence[str], timeout_s: int, jobs: Iterator[Any]
) -> Iterator[Row]:
    for job in jobs:
        try:
            examples = isolated(hasher.value, timeout_s).call(_render, recipe, soundfonts, job.song, list(job.midis))
            yield {"name": job.name, "examples": examples}
        except UnusableFile as error:
            yield {"name": job.name, "reason": str(error)}


def _render(_: Any, recipe: Any, soundfonts: Sequence[str], song: str, midis: list[bytes]) -> list[bytes]:
    examples = recipe.rendered(song, list(map(read_midi, midis)), soundfonts, song_rng(song, recipe.seed))
    return [example.to_bytes() for example in examples]


def _from_recording(recipe: Any, _: Any, source: Source, jobs: list[Row]) -> list[Row]:
    recording, rows = read_analysis(source) if is_analysis(source) else read_audio(source), []
    for job in progressing(jobs):
        examples = recipe.recorded(job["song"], read_midi(job["midis"][0]) if len(job["midis"]) else None, recording)
        rows.append({"name": job["name"], "examples": [example.to_bytes() for example in examples]})
    return rows
