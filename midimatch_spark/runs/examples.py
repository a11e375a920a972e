"""Make a hasher's training examples in tasks, and keep them in a folder on the driver."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow.compute as pc

from midimatch_spark.engines.engine import Engine, Shared
from midimatch_spark.engines.progress import showing
from midimatch_spark.engines.shares import Share
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.analysis_files import is_analysis, read_analysis
from midimatch_spark.media.audio import read_audio
from midimatch_spark.media.isolation import progressing
from midimatch_spark.media.midi import read_midi
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.narrow import in_turn
from midimatch_spark.stages.pairs import map_recordings
from midimatch_spark.store import schemas
from midimatch_spark.store.schemas import Row
from midimatch_spark.training.songs import song_rng

_JOB = "name string, song string, midis array<binary>, audio_path string"
_MADE = "name string, examples array<binary>, reason string"
_JOBS_PER_CORE = 100  # between checkpoints


class Job(NamedTuple):
    """MIDI files alone, to be rendered; or a recording with its one MIDI file, or with none as background."""

    name: str
    song: str
    midis: list[bytes]
    audio_path: str | None = None


def make_examples(
    engine: Engine, jobs: Sequence[Job], recipe: Any, soundfonts: Sequence[str], hasher: HasherFile, folder: Path
) -> dict[str, str]:
    """Make training examples, and give the name and the reason of each job that gave none.

    Jobs already in the folder are skipped.
    """
    timeout_s = 10 * recipe.settings.hash.timeout_s
    todo = [job for job in jobs if not example_file(folder, job.name, 0).exists()]
    engine = engine.reaching(job.audio_path for job in todo if job.audio_path)
    size = _JOBS_PER_CORE * engine.cores
    render = partial(_render_all, engine.share(hasher, hasher.digest), recipe, soundfonts, timeout_s)
    failed = {}
    with showing("examples", engine.share_done) as progress:
        for first in progress.each(range(0, len(todo), size)):
            some = schemas.as_table((job._asdict() for job in todo[first : first + size]), _JOB)
            alone = some.filter(pc.field("audio_path").is_null())
            recorded = some.filter(pc.field("audio_path").is_valid())
            made = [
                engine.map(render, _MADE, in_turn(alone, engine.task_count(len(alone)))),
                map_recordings(engine, partial(_from_recording, recipe), _MADE, recorded, hasher, timeout_s),
            ]
            for name, examples, reason in (row.values() for rows in made for row in engine.stream(rows)):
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
    hasher: Shared[HasherFile], recipe: Any, soundfonts: Sequence[str], timeout_s: int, jobs: Share
) -> Iterator[Row]:
    for job in jobs:
        try:
            examples = isolated(hasher.value, timeout_s).call(_render, recipe, soundfonts, job["song"], job["midis"])
            yield {"name": job["name"], "examples": examples}
        except UnusableFile as error:
            yield {"name": job["name"], "reason": str(error)}


def _render(_: Any, recipe: Any, soundfonts: Sequence[str], song: str, midis: list[bytes]) -> list[bytes]:
    examples = recipe.rendered(song, list(map(read_midi, midis)), soundfonts, song_rng(song, recipe.seed))
    return [example.to_bytes() for example in examples]


def _from_recording(recipe: Any, _: Any, source: Source, jobs: list[Row]) -> list[Row]:
    recording = read_analysis(source) if is_analysis(source) else read_audio(source)
    rows = []
    for job in progressing(jobs):
        examples = recipe.recorded(job["song"], read_midi(job["midis"][0]) if len(job["midis"]) else None, recording)
        rows.append({"name": job["name"], "examples": [example.to_bytes() for example in examples]})
    return rows
