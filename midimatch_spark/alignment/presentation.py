"""An alignment as people check it: a picture, a sound, and files."""

import json
from pathlib import Path

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.picture import picture
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.errors import UnusableFile
from midimatch_spark.media.audio import at_level, write_audio
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.media.recordings import Recording
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.media.text import save_table

_PATH_STEP_S = 0.05  # for readers that look up the nearest row


def synthesis_of(aligned: bytes, start_s: float, end_s: float, rate: int, soundfont: str) -> np.ndarray:
    """Play a stretch of a retimed MIDI file, as mono samples at the level that `at_level` gives."""
    try:
        midi = read_midi(aligned)
    except UnusableFile:  # next to nothing of a wrong pair was aligned
        return np.zeros(round((end_s - start_s) * rate), np.float32)
    return at_level(synthesize(midi.notes, midi.controls, start_s=start_s, end_s=end_s, rate=rate, soundfont=soundfont))


def write_alignment(
    folder: Path,
    midi: Midi,
    alignment: Alignment,
    aligned: bytes,
    recording: Recording,
    playback: tuple[np.ndarray, int],
    soundfont: str,
) -> None:
    """Write the five files of `midimatch align`.

    `aligned` is the retimed MIDI file. `playback` is the recording at the audition's rate, and that rate.
    """
    (folder / "aligned.mid").write_bytes(aligned)
    save_table(folder / "path.csv", ("midi_s", "audio_s"), _path_rows(alignment))
    (folder / "alignment.png").write_bytes(picture(recording, placed_notes(midi, alignment).notes, alignment))
    samples, rate = playback
    synthesis = synthesis_of(aligned, 0, len(samples) / rate, rate, soundfont)
    write_audio(folder / "audition.ogg", np.column_stack([at_level(samples), synthesis]), rate)
    summary = {name: getattr(alignment, name) for name in ("confidence", "accepted", "semitones")}
    summary["octaves"] = [
        {"track": part // 16, "channel": part % 16 + 1, "octaves": by} for part, by in sorted(alignment.octaves.items())
    ]
    summary["passages"] = _passages(alignment)
    summary["stretches"] = [
        {name: round(value, 3) for name, value in one._asdict().items()} for one in alignment.stretches
    ]
    (folder / "alignment.json").write_text(json.dumps(summary, indent=2) + "\n")


def _passages(alignment: Alignment) -> list[dict[str, float]]:
    edges = (("start", 0), ("end", -1))
    return [
        {
            f"{side}_{edge}_s": round(float(times_s[at]), 3)
            for side, times_s in zip(("midi", "audio"), one, strict=True)
            for edge, at in edges
        }
        for one in alignment.segments
    ]


def _path_rows(alignment: Alignment) -> list[dict[str, float]]:
    """Every chord, and enough points between that the nearest row is never far off."""
    rows = []
    for midi_s, audio_s in alignment.segments:
        times_s = np.union1d(audio_s.round(4), np.arange(audio_s[0], audio_s[-1], _PATH_STEP_S).round(4))
        points = zip(np.interp(times_s, audio_s, midi_s).round(4).tolist(), times_s.tolist(), strict=True)
        rows += [{"midi_s": in_midi, "audio_s": in_audio} for in_midi, in_audio in points]
    return sorted(rows, key=lambda row: row["audio_s"])
