"""From the inputs of `midimatch train` to jobs that each make a few examples."""

import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note
from midimatch_spark.errors import InputError, UnusableFile
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.text import read_table
from midimatch_spark.runs.examples import Job
from midimatch_spark.runs.pairs import accepted_matches
from midimatch_spark.sources.collection import as_text, files_under, is_remote, locate, named_as_audio
from midimatch_spark.sources.items import Item, container_of, content_id, items_of, items_under
from midimatch_spark.training.songs import song_names, songs_of_pairs


class _Pair(NamedTuple):
    midi_path: str
    midi: bytes
    audio_path: str
    song: str = ""  # if the user has named it


def gather_jobs(args: Namespace) -> list[Job]:
    """One for each pair, each song to render and each piece of background."""
    if not (args.midi or args.pairs or args.store):
        raise InputError("`train` needs something to learn from: --pairs CSV, --store STORE or --midi PATH")
    pairs = [*(_listed_pairs(args) if args.pairs else ()), *(_accepted_pairs(args) if args.store else ())]
    first_path: dict[str, str] = {}  # copies of a file are one song, whatever they are called
    paths = [first_path.setdefault(content_id(pair.midi), pair.midi_path) for pair in pairs]
    songs = songs_of_pairs(paths, [pair.audio_path for pair in pairs], [pair.song for pair in pairs])
    jobs = [
        Job(f"{pair.midi_path} with {pair.audio_path}", song, [pair.midi], pair.audio_path)
        for pair, song in zip(pairs, songs, strict=True)
    ]

    midis = _readable(items_under(args.midi, "midi")) if args.midi else {}
    versions = defaultdict(list)
    for (path, data), song in zip(midis.items(), song_names(list(midis)), strict=True):
        if first_path.setdefault(content_id(data), path) == path:
            versions[song].append(data)
    jobs += [Job(song, song, files) for song, files in versions.items()]
    paired = {pair.audio_path for pair in pairs}
    beds = [file for file in _recordings(args.background) if file not in paired]
    return jobs + [Job(song, song, [], file) for song, file in dict(zip(song_names(beds), beds, strict=True)).items()]


def gather_strangers(paths: Sequence[str], jobs: Sequence[Job]) -> dict[str, list[np.ndarray]]:
    """Read the notes of the MIDI files under some paths that no job has, and list them by song."""
    midis = _readable(items_under(paths, "midi")) if paths else {}
    seen, versions = {content_id(midi) for job in jobs for midi in job.midis}, defaultdict(list)
    for data, song in zip(midis.values(), song_names(list(midis)), strict=True):
        if content_id(data) not in seen:
            seen.add(content_id(data))
            versions[song].append(read_midi(data).notes)
    return versions


def _recordings(paths: Sequence[str] | None) -> list[str]:
    """Analyses and then audio files, so that of several with one name the last is the audio."""
    return sorted(files_under(paths, "audio", analyses=True), key=named_as_audio) if paths else []


def _readable(found: Iterable[Item]) -> dict[str, bytes]:
    midis = {}
    for path, source, reason in found:
        try:
            if not isinstance(source, bytes):
                raise UnusableFile(reason or "not a MIDI file")
            read_midi(source)
            midis[path] = source
        except UnusableFile as error:
            note(f"Left out {path}: {error}")
    return midis


def _listed_pairs(args: Namespace) -> Iterator[_Pair]:
    """A path counts from the CSV's folder, or else from this one. A track ID is looked for under --audio."""
    by_id = {PurePosixPath(file).name.partition(".")[0]: file for file in _recordings(args.audio)}

    def resolved(name: str) -> str | None:
        forms = (
            os.path.join(folder, form)
            for form in (name, name.replace("\\", "/"))
            for folder in (os.path.dirname(args.pairs), "")
        )
        return next(
            (as_text(os.path.abspath(path)) for path in forms if os.path.isfile(locate(container_of(path)))), None
        )

    rows = [row for row in read_table(args.pairs, ("midi", "audio"), ("song",)) if row["audio"]]
    pairs = [
        (
            resolved(row["midi"]),
            row["audio"] if is_remote(row["audio"]) else resolved(row["audio"]) or by_id.get(row["audio"]),
        )
        for row in rows
    ]
    present = [(midi, audio) for midi, audio in dict.fromkeys(pairs) if midi and audio]
    missing = [
        row["audio" if midi else "midi"] for row, (midi, audio) in zip(rows, pairs, strict=True) if not (midi and audio)
    ]
    if not present:
        example = f" One that is missing is {missing[0]}. For track IDs, add --audio PATH." if missing else ""
        raise InputError(f"{args.pairs}: no row names two files that exist.{example}")
    if missing:
        note(f"{args.pairs}: left out {len(missing):,} rows whose files are missing. One is {missing[0]}")
    wanted = {midi for midi, _ in present}
    midis = _readable(
        item for file in sorted(set(map(container_of, wanted))) for item in items_of("midi", file, None, only=wanted)
    )
    song = {pair: row["song"] for pair, row in zip(pairs, rows, strict=True)}
    return (_Pair(midi, midis[midi], audio, song[midi, audio]) for midi, audio in present if midi in midis)


def _accepted_pairs(args: Namespace) -> Iterator[_Pair]:
    store = options.store_of(args)
    matches = sorted(accepted_matches(store), key=itemgetter("midi_id", "audio_id"))
    ids = sorted({match["midi_id"] for match in matches})
    rows = store.narrow(store.hashed("midi", ids).places, "id string, features binary", ("id", ids))
    midis = {row["id"]: row["features"] for row in rows.drop_null().to_pylist()}
    return (_Pair(match["midi_path"], midis[match["midi_id"]], match["audio_path"]) for match in matches)
