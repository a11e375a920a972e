"""Note labels in MusicNet's columns.

Times are samples at 44,100 Hz. Beats are quarter notes from the start of the MIDI file. In MusicNet's files
`end_beat` is the note's *length* in beats, in spite of its name, and so it is here.
"""

from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.quality import MIN_QUALITY, poor_spans
from midimatch_spark.features import cqt
from midimatch_spark.features.beats import meter_of
from midimatch_spark.labels.frames import means_around
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.note_labels import with_unplayed
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.media.audio import at_level
from midimatch_spark.media.midi import Midi, sounding_pitch
from midimatch_spark.settings import AlignSettings

LABEL_RATE = 44_100
COLUMNS = (
    *("start_time", "end_time", "instrument", "note", "start_beat", "end_beat", "note_value"),
    *("measure", "beat", "confidence"),
)
LEFT_OUT = ("side", "start_s", "end_s", "reason")
UNALIGNED = "sound that the MIDI file does not have"
_VALUES = {4: "Whole", 2: "Half", 1: "Quarter", 1 / 2: "Eighth", 1 / 4: "Sixteenth", 1 / 8: "Thirty Second"}
_VALUES |= {1 / 16: "Sixty Fourth", 3: "Dotted Half", 3 / 2: "Dotted Quarter", 3 / 4: "Dotted Eighth"}
_VALUES |= {3 / 8: "Dotted Sixteenth", 1 / 3: "Triplet", 1 / 6: "Triplet Sixteenth", 1 / 12: "Triplet Thirty Second"}
_VALUES |= {5 / 4: "Tied Quarter-Sixteenth", 9 / 8: "Tied Quarter-Thirty Second"}
_SHORTEST_GAP_S = 1.0  # less unexplained sound is only the last chord's ring
_NEIGHBOURHOOD_S = 1.5  # on either side: one masked note is still a right label
_INAUDIBLE = 0.2  # a stretch whose notes have a lower mean confidence is left out


class Labels(NamedTuple):
    """Rows of `COLUMNS`, and rows of `LEFT_OUT`: stretches of the recording or of the MIDI file with no labels."""

    notes: list[dict[str, Any]]
    left_out: list[dict[str, Any]]


def make_labels(
    midi: Midi,
    alignment: Alignment,
    samples: np.ndarray,
    settings: AlignSettings,
    min_quality: float = MIN_QUALITY,
    sheet: LeadSheet | None = None,
) -> Labels:
    """Label each pitched note that is heard in `samples`, outside the stretches under `min_quality`.

    `sheet` is the pair's, if it has been made already. A `min_quality` of 0 keeps every note.
    """
    if sheet is None or not sheet.notes:
        [sheet] = lead_sheets(samples, [(midi, alignment)], on_path=settings.is_published)
        sheet = sheet if min_quality else sheet.with_every_note()
    placed, played = with_unplayed(midi, alignment, sheet.notes)
    order = np.argsort(placed.notes["start_s"], kind="stable")
    is_lacking = ~np.isin(placed.notes["part"], placed.notes["part"][played])
    order = order[~(placed.notes["drum"] | is_lacking)[order]]
    notes, source, confidence, quality = placed.where(order)
    notes["pitch"], notes["bend"] = sounding_pitch(notes), 0
    agreed = quality >= min_quality
    audible = means_around(notes["start_s"], confidence, _NEIGHBOURHOOD_S) >= min(_INAUDIBLE, min_quality)

    left_out = _unaligned(midi, alignment, placed.source, cqt.tuned_cqt([samples])[0].mean(axis=1))
    left_out += [_gap("audio", *span, "the two part ways") for span in poor_spans(alignment.stretches, min_quality)]
    for run in _runs(agreed & ~audible):
        left_out.append(
            _gap("audio", notes["start_s"][run[0]], notes["end_s"][run].max(), "the aligned notes are not heard")
        )
    for part in sheet.lacking:
        reason = f"a part that the recording does not have: {part.described()}"
        left_out += [_gap("midi", 0, midi.duration_s, reason)] * (not part.drum)
    kept = agreed & audible & played[order]
    notes, midi_notes, meter = notes[kept], midi.notes[source[kept]], meter_of(midi)
    ticks = midi.ticks(midi_notes["start_s"])
    lengths = (midi.ticks(midi_notes["end_s"]) - ticks) / midi.sequence.ticks_per_beat
    position = np.interp(ticks, meter.ticks, np.arange(len(meter.ticks)))
    index = (position + 0.03).astype(int).clip(max=len(meter.ticks) - 1)  # a note played a hair early
    starts = np.rint(notes["start_s"] * LABEL_RATE).astype(int)
    columns = (
        starts,
        np.maximum(np.rint(notes["end_s"] * LABEL_RATE).astype(int), starts + 1),
        notes["program"] + 1,
        notes["pitch"],
        (ticks / midi.sequence.ticks_per_beat).round(4),
        lengths.round(4),
        np.array([note_value(length) for length in lengths]),
        meter.measure[index],
        (meter.beat[index] + np.maximum(position - index, 0)).round(3),
        confidence[kept].round(3),
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return Labels([dict(zip(COLUMNS, row, strict=True)) for row in rows], left_out)


def note_value(beats: float) -> str:
    """Name a length in quarter notes. Sequencers hold a note a little short, so the value is sought a little above."""
    ratios = {name: abs(np.log(max(beats, 1e-6) / value) + 0.02) for value, name in _VALUES.items()}
    plain = [name for name in ratios if " " not in name and name != "Triplet"]
    for names, tolerance in ((plain, 0.09), (list(ratios), 0.09), (plain, 0.22)):
        if ratios[nearest := min(names, key=ratios.__getitem__)] < tolerance:
            return nearest
    return "Unknown"


def with_tones(samples: np.ndarray, rate: int, labels: Labels) -> np.ndarray:
    """Mix a short sine tone into the recording where each label starts."""
    mix, time_s = at_level(samples), np.arange(int(0.12 * rate)) / rate
    envelope = 0.12 * np.minimum(time_s / 0.004, 1) * np.exp(-time_s / 0.04)
    for row in labels.notes:
        stretch = mix[row["start_time"] * rate // LABEL_RATE :][: len(time_s)]
        hertz = cqt.frequency(row["note"])
        if hertz < rate / 2:
            stretch += (envelope * np.sin(2 * np.pi * hertz * time_s))[: len(stretch)]
    return mix


def _unaligned(midi: Midi, alignment: Alignment, source: np.ndarray, loudness: np.ndarray) -> list[dict[str, Any]]:
    gaps, audible = [], loudness > 0.1 * np.median(loudness[loudness > 0])
    edges = [
        0,
        *(time_s for segment in alignment.segments for time_s in segment.audio_s[[0, -1]]),
        len(loudness) * cqt.FRAME_S,
    ]
    for start_s, end_s in zip(edges[::2], edges[1::2], strict=True):
        if audible[int(start_s / cqt.FRAME_S) : int(end_s / cqt.FRAME_S)].sum() * cqt.FRAME_S > _SHORTEST_GAP_S:
            gaps.append(_gap("audio", start_s, end_s, UNALIGNED))
    unplayed = ~np.isin(np.flatnonzero(~midi.notes["drum"]), source)
    for run in _runs(unplayed):
        notes = midi.pitched[run]
        gaps.append(_gap("midi", notes["start_s"][0], notes["end_s"].max(), "notes that the recording does not have"))
    return gaps


def _runs(flags: np.ndarray) -> list[np.ndarray]:
    where = np.flatnonzero(flags)
    return np.split(where, np.flatnonzero(np.diff(where) > 1) + 1) if len(where) else []


def _gap(side: str, start_s: float, end_s: float, reason: str) -> dict[str, Any]:
    return dict(zip(LEFT_OUT, (side, round(float(start_s), 2), round(float(end_s), 2), reason), strict=True))
