"""MusicNet's layout: each recording's sound and note labels under a number, which is how its loaders read a name."""

import io
from collections.abc import Sequence
from operator import itemgetter

import soundfile

from midimatch_spark.export.layout import AlignedPair, Entry, Layout
from midimatch_spark.export.manifest import as_csv
from midimatch_spark.export.readers import musicnet_notes
from midimatch_spark.export.spans import Span, without
from midimatch_spark.export.target_files import target_file, targets_path
from midimatch_spark.labels.musicnet import COLUMNS, LABEL_RATE, LEFT_OUT, UNALIGNED, Labels, make_labels
from midimatch_spark.media.audio import read_audio, stream_audio
from midimatch_spark.media.isolation import progressing
from midimatch_spark.sources.items import Source

_LABELS = "{split}_labels/{number}.csv"
_METADATA = ("id", "audio_path", "audio_id", "midi_id", "confidence", "song", "split")


def contents(pair: AlignedPair) -> dict[str, bytes]:
    """Give the sound, the labels and what has none."""
    assert pair.source is not None
    samples, pairs = read_audio(pair.source), [pair, *pair.fellows]
    songs = [
        make_labels(one.midi, one.whole, samples, one.settings, one.min_quality, one.sheet)
        for one in progressing(pairs)
    ]
    labels = _of_album(pairs, songs) if pair.fellows else songs[0]
    table = as_csv(COLUMNS, labels.notes).encode()
    return {
        "sound": as_wav(pair.source),
        "labels": table,
        "targets": target_file(pair, table, musicnet_notes(labels.notes)),
        "left_out": as_csv(LEFT_OUT, labels.left_out).encode(),
    }


def _of_album(pairs: Sequence[AlignedPair], songs: Sequence[Labels]) -> Labels:
    """Each second takes its notes from the first pair that labels it. A gap is what no pair labels."""
    notes, labelled = [], list[Span]()
    for pair, song in zip(pairs, songs, strict=True):
        notes += [row for row in song.notes if not any(a <= row["start_time"] / LABEL_RATE < b for a, b in labelled)]
        aligned = [(round(float(one.audio_s[0]), 2), round(float(one.audio_s[-1]), 2)) for one in pair.whole.segments]
        labelled += without(
            aligned, ((gap["start_s"], gap["end_s"]) for gap in song.left_out if gap["side"] == "audio")
        )
    gaps, listed = [], list(labelled)
    for gap in sorted((gap for song in songs for gap in song.left_out), key=lambda gap: gap["reason"] == UNALIGNED):
        if gap["side"] == "midi":
            gaps.append(gap)
            continue
        spans = without([(gap["start_s"], gap["end_s"])], listed)
        gaps += [gap | {"start_s": start_s, "end_s": end_s} for start_s, end_s in spans]
        listed += spans
    return Labels(sorted(notes, key=itemgetter("start_time")), sorted(gaps, key=itemgetter("side", "start_s")))


def indexes(entries: Sequence[Entry]) -> dict[str, str]:
    """Say which recording each number stands for, and add the empty files that MusicNet's loaders look for."""
    ordered = sorted(entries, key=lambda entry: entry.number)
    rows = [entry._asdict() | {"id": entry.number, "audio_path": entry.shown_audio_path} for entry in ordered]
    # pytorch_musicnet downloads MusicNet itself unless it finds the archive and all four folders.
    files = {"metadata.csv": as_csv(_METADATA, rows), "raw/musicnet.tar.gz": ""}
    for split in {"train", "test"} - {entry.split for entry in entries}:
        files |= {f"{split}_data/.empty": "", f"{split}_labels/.empty": ""}
    return files


def as_wav(source: Source) -> bytes:
    """Convert to mono 32-bit floats at `LABEL_RATE`, as in MusicNet: its loaders do not scale what they read."""
    with soundfile.SoundFile(file := io.BytesIO(), "w", LABEL_RATE, 1, "FLOAT", format="WAV") as wav:
        for block in stream_audio(source, rate=LABEL_RATE):
            wav.write(block)
    return file.getvalue()


LAYOUT = Layout(
    paths={
        "labels": _LABELS,
        "sound": "{split}_data/{number}.wav",
        "left_out": "left_out/{number}.csv",
        "targets": targets_path(_LABELS),
    },
    contents=contents,
    indexes=indexes,
    pairs_at_once=1,
    holds_sound=True,
)
