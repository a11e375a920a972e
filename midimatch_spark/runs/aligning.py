"""Align and label the accepted pairs that a store has not yet, some recordings at a time.

Finished work is found again by two digests. A pair's `alignment_key` covers what its alignment depends on. Its
`sheet_key` covers the alignment keys of all of its recording's pairs, because they all vote on each lead sheet.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import PurePath

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.build import build_digest
from midimatch_spark.engines.engine import Dealt, Rows
from midimatch_spark.engines.shares import Share
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import read_audio
from midimatch_spark.media.isolation import progressing
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.media.strict_readers import strict_refusal
from midimatch_spark.model.registry import HasherFile
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.runs.pairs import (
    VERDICT,
    accepted_matches,
    between_checkpoints,
    midi_lookup,
    on_recordings,
    verdict_of,
)
from midimatch_spark.runs.store import WorkingStore
from midimatch_spark.settings import Settings
from midimatch_spark.sources.items import Source
from midimatch_spark.stages.narrow import in_ranges, table_of
from midimatch_spark.stages.pairs import Lookup
from midimatch_spark.store.digests import digest_of
from midimatch_spark.store.schemas import Row

KEY = ["midi_id", "audio_id", "sheet_key"]
# What the driver reads of each pair. One that could not be aligned has no stretches.
_SUMMARY = (
    "midi_id string, audio_id string, sheet_key string, alignment_key string, reason string, "
    "stretch_start_s array<double>, stretch_end_s array<double>, stretch_quality array<double>, "
    "octaves string, arrangements int, key string, has_lyrics boolean, pretty_midi_error string"
)
_ALIGNED = f"{_SUMMARY}, audio_path string, midi binary, alignment binary, sheet binary"
_AUDIO_S_PER_CORE = 3600  # of pairs, between checkpoints
_MOST_CHECKPOINTS = 32  # each reads through the store's features, and the archives that hold its recordings


def align_new(store: WorkingStore, pairs: Sequence[Row], settings: Settings) -> tuple[list[Row], int]:
    """Give each pair its two keys and the columns of its summary, and count those that had to be aligned.

    `pairs` are `described` rows of `matches`. Those of a recording that cannot be
    read get a `reason`, and are tried again by the next run. One that an earlier run aligned keeps that alignment
    instead, and has the reason as `stale`.
    """
    state = store.manifest.export
    pairs = _with_keys(pairs, store.hasher, settings)
    state.pieces = [piece for piece in state.pieces if not store.piece_damage([piece])]
    stored = _summaries(store, state.pieces)
    found = {_key(row): row for row in stored if not row["reason"]}
    new = [pair for pair in pairs if _key(pair) not in found]
    reusable = {row["alignment_key"] for row in found.values()}
    if new:
        with store.showing("align") as progress:
            earlier = list(state.pieces)
            durations_s = [pair["duration_s"] for pair in new]
            for batch in progress.each(
                between_checkpoints(new, durations_s, _AUDIO_S_PER_CORE * store.engine.cores, _MOST_CHECKPOINTS)
            ):
                has_aligned = any(pair["alignment_key"] in reusable for pair in batch)
                piece = store.write_piece(_aligned(store, batch, earlier if has_aligned else [], settings))
                rows = _summaries(store, [piece])
                found |= {_key(row): row for row in rows}
                if any(not row["reason"] for row in rows):
                    state.pieces.append(piece)
                    store.save()
        if len(state.pieces) > 2 * _MOST_CHECKPOINTS:
            _fold(store, found.values())
    latest = {(row["midi_id"], row["audio_id"]): row for row in stored if not row["reason"]}
    pairs = [pair | _or_earlier(found[_key(pair)], latest) for pair in pairs]
    return pairs, sum(not pair["reason"] and pair["alignment_key"] not in reusable for pair in pairs)


def _or_earlier(row: Row, latest: dict[tuple[str, str], Row]) -> Row:
    """A disk that is not mounted must not cost a pair its labels."""
    earlier = latest.get((row["midi_id"], row["audio_id"]))
    return earlier | {"stale": row["reason"]} if row["reason"] and earlier else row


def aligned_lookup(store: WorkingStore) -> Lookup:
    """Let pairs that `align_new` has given gain `midi`, `alignment` and `sheet`. They need the columns of `KEY`."""
    gained = {name: name for name in ("midi", "alignment", "sheet")}
    return Lookup(store.stored(store.manifest.export.pieces), {name: name for name in KEY}, gained)


def _key(pair: Row) -> tuple[str, ...]:
    return tuple(pair[name] for name in KEY)


def _with_keys(pairs: Sequence[Row], hasher: HasherFile, settings: Settings) -> list[Row]:
    soundfont = PurePath(settings.rerank.soundfont).name if settings.align.method == "dtw" else ""
    method = digest_of(build_digest(), hasher.digest, asdict(settings.align), soundfont)
    keys = [digest_of(method, *(pair[name] for name in ("midi_id", "audio_id", *VERDICT))) for pair in pairs]
    voters = defaultdict(list)
    for pair, key in zip(pairs, keys, strict=True):
        voters[pair["audio_id"]].append(key)
    sheet_keys = {audio_id: digest_of(sorted(mine)) for audio_id, mine in voters.items()}
    return [
        pair | {"alignment_key": key, "sheet_key": sheet_keys[pair["audio_id"]]}
        for pair, key in zip(pairs, keys, strict=True)
    ]


def _summaries(store: WorkingStore, pieces: Sequence[str]) -> list[Row]:
    return store.narrow(pieces, _SUMMARY).to_pylist()


def _fold(store: WorkingStore, finished: Iterable[Row]) -> None:
    """Make one piece of many, without the pairs that are no longer accepted."""
    state = store.manifest.export
    accepted = {(match["midi_id"], match["audio_id"]) for match in accepted_matches(store)}
    keys = table_of([row for row in finished if (row["midi_id"], row["audio_id"]) in accepted], KEY)
    rows = Dealt(store.stored(state.pieces), _ALIGNED, in_ranges(keys, store.engine.task_count(len(keys), 500)))
    state.pieces = [store.write_piece(store.engine.map(_finished, _ALIGNED, rows))]
    store.save()


def _finished(rows: Share) -> Iterator[Row]:
    return (row for row in rows if not row["reason"])


def _aligned(store: WorkingStore, pairs: Sequence[Row], earlier: Sequence[str], settings: Settings) -> Rows:
    """`earlier` are the pieces that may hold alignments of these pairs."""
    known = Lookup(store.stored(earlier), {"alignment_key": "alignment_key"}, {"known": "alignment"})
    lookups = [midi_lookup(store, pairs), known]
    columns = [*KEY, "alignment_key", *VERDICT]
    timeout_s = 10 * settings.hash.timeout_s  # aligning hours of audio is one step
    return on_recordings(store, partial(_align_all, settings), _ALIGNED, pairs, columns, timeout_s, lookups)


def _align_all(settings: Settings, file: HasherFile, source: Source | Analysis, matches: list[Row]) -> list[Row]:
    """Align one recording's matches, and let them vote on their lead sheets."""
    recording = source if isinstance(source, Analysis) else read_audio(source)
    rows: list[Row] = []
    aligned: list[tuple[Midi, Alignment]] = []
    for match in progressing(sorted(matches, key=lambda match: match["midi_id"])):
        midi = read_midi(match["midi"])
        if match.get("known"):
            whole = Alignment.from_bytes(match["known"])
        else:
            whole = align_recording(midi, recording, settings, verdict_of(match), file=file, force=True)
        rows.append(match | {"alignment": whole.to_bytes()})
        aligned.append((midi, whole))
    accepted = [(midi, whole) for midi, whole in aligned if whole.accepted]
    sheets = iter(lead_sheets(recording, accepted, on_path=settings.align.is_published))
    return [
        row | _summary(row["midi"], whole, next(sheets)) if whole.accepted else row
        for row, (_, whole) in zip(rows, aligned, strict=True)
    ]


def _summary(data: bytes, whole: Alignment, sheet: LeadSheet) -> Row:
    names = ("stretch_start_s", "stretch_end_s", "stretch_quality")
    seconds_in = defaultdict[str, float](float)
    for key in sheet.keys:
        seconds_in[key.label] += key.end_s - key.start_s
    return {name: [stretch[n] for stretch in whole.stretches] for n, name in enumerate(names)} | {
        "sheet": sheet.to_bytes(),
        "octaves": " ".join(f"{part // 16}/{part % 16 + 1}:{by:+d}" for part, by in sorted(whole.octaves.items())),
        "arrangements": sheet.arrangements,
        "key": max(seconds_in, key=seconds_in.__getitem__, default=None),
        "has_lyrics": bool(sheet.lyrics),
        "pretty_midi_error": strict_refusal(data),
    }
