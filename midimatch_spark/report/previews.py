"""The pictures and sounds that the page shows for one match."""

from dataclasses import replace

import numpy as np

from midimatch_spark.alignment.picture import picture
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.alignment.presentation import synthesis_of
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE, Source, at_level, resample, stream_audio
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import read_midi
from midimatch_spark.media.mp3 import mp3_of
from midimatch_spark.media.recordings import Recording, as_tones, duration_of, excerpt
from midimatch_spark.report.strip import strip, with_clicks
from midimatch_spark.reranking.judge import Matcher, Verdict
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.settings import Settings

PREVIEW_S = 30
FILES = {"picture": "jpg", "strip": "svg", "recording": "mp3", "clicks": "mp3", "synthesis": "mp3"}
_PLAYBACK_RATE = 2 * RATE
_WHOLE_S = 600  # the most of a recording that is aligned for the sake of its words


def preview(
    source: Source | Analysis, midi_data: bytes, verdict: Verdict, accepted: bool, settings: Settings, file: Matcher
) -> dict[str, bytes]:
    """Make the content of each of `FILES`, for the first half minute of the match. An analysis is played as tones.

    Only that half minute is aligned, unless the file has lyrics: by itself, it might be given another verse's words.
    A pair that is not `accepted` is aligned with the same care, as it would be if a person confirmed it.
    """
    midi = read_midi(midi_data)
    start_s = max(min(verdict.audio_start_s, verdict.audio_end_s - PREVIEW_S), 0)
    end_s = start_s + PREVIEW_S
    first_s, last_s = (0, _WHOLE_S) if accepted and end_s < _WHOLE_S and lyrics_of(midi) else (start_s, end_s)
    aligned: Recording
    shown: Recording
    if isinstance(source, Analysis):
        aligned, shown = excerpt(source, first_s, last_s), excerpt(source, start_s, end_s)
        playback = as_tones(shown, _PLAYBACK_RATE)
    else:
        samples = _samples_between(source, first_s, last_s)
        playback = samples[int((start_s - first_s) * _PLAYBACK_RATE) :][: PREVIEW_S * _PLAYBACK_RATE]
        aligned, shown = (resample(one, _PLAYBACK_RATE, RATE) for one in (samples, playback))
    within = verdict._replace(audio_start_s=0, audio_end_s=duration_of(aligned))
    alignment = replace(align_recording(midi, aligned, settings, within, file=file, force=True), accepted=accepted)
    [sheet] = lead_sheets(aligned, [(midi, alignment)], with_notes=False)
    span_s, playback = (start_s - first_s, start_s - first_s + duration_of(shown)), at_level(playback)
    synthesis = synthesis_of(retimed_midi(midi, alignment), *span_s, _PLAYBACK_RATE, settings.rerank.soundfont)
    alignment = alignment.shifted(first_s)
    return {
        "picture": picture(shown, placed_notes(midi, alignment).notes, alignment, start_s=start_s, style="jpg"),
        "strip": strip(sheet, *span_s),
        "recording": mp3_of(playback, _PLAYBACK_RATE),
        "clicks": mp3_of(with_clicks(playback, _PLAYBACK_RATE, sheet.beats, span_s[0]), _PLAYBACK_RATE),
        "synthesis": mp3_of(synthesis, _PLAYBACK_RATE),
    }


def _samples_between(source: Source, start_s: float, end_s: float) -> np.ndarray:
    """Nothing after the end is decoded."""
    start, stop, blocks, reached = int(start_s * _PLAYBACK_RATE), int(end_s * _PLAYBACK_RATE), [], 0
    for block in stream_audio(source, rate=_PLAYBACK_RATE):
        blocks.append(block[max(start - reached, 0) : stop - reached])
        if (reached := reached + len(block)) >= stop:
            break
    return np.concatenate(blocks)
