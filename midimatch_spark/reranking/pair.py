"""Judge one MIDI file against one recording, then align the two. No Spark and no JVM."""

import numpy as np

from midimatch_spark.alignment.aligner import Alignment, transposed
from midimatch_spark.alignment.multiscale import align_passages
from midimatch_spark.alignment.octaves import with_octaves
from midimatch_spark.alignment.patches import spectra_of
from midimatch_spark.alignment.published_dtw import align_by_dtw
from midimatch_spark.alignment.quality import rate_stretches
from midimatch_spark.alignment.settling import settled
from midimatch_spark.alignment.sound import sound_of
from midimatch_spark.alignment.structure import Segment
from midimatch_spark.errors import UnusableFile
from midimatch_spark.features.beats import meter_of
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.hasher import hash_recording
from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.recordings import Recording, excerpt
from midimatch_spark.reranking.evidence import CLIP
from midimatch_spark.reranking.judge import Matcher, Verdict, judge_hashed
from midimatch_spark.settings import Settings
from midimatch_spark.threads import one_thread

_NEAR_AN_END = 64  # hashes: 12 s. The judge may leave out a quiet opening or a fade that the aligner can follow.
PUBLISHED_NEED_SAMPLES = (
    "an analysis, and the published aligners compare spectra, which only samples give. Use the default aligner."
)


@one_thread()
def align_recording(
    midi: Midi,
    recording: Recording,
    settings: Settings,
    known: Verdict | None = None,
    *,
    file: Matcher,
    force: bool = False,
) -> Alignment:
    """Align a MIDI file to samples or an analysis. `file` judges the pair and guides the path.

    `known` is a verdict from a store, which then settles the key and the confidence. In an album or a mix, only the
    stretch that matches is aligned. `force` accepts the pair whatever its verdict, as when a store has decided.
    Raises `UnusableFile` for an analysis that the hasher or the aligner cannot use.
    """
    if isinstance(recording, Analysis) and settings.align.is_published:
        raise UnusableFile(PUBLISHED_NEED_SAMPLES)
    guide = file.guide
    rule = file.acceptance(settings.rerank)
    hashed = hash_recording(guide, recording)
    if (verdict := known) is None:
        to_judge = hashed if guide is file.hasher else hash_recording(file.hasher, recording)
        verdict = judge_hashed(file, midi, to_judge, settings.rerank.soundfont)

    notes = transposed(midi.notes, verdict.semitones)
    audio_embedding = guide.recording_embedding(hashed)
    first, last = (
        _stretch_to_align(verdict, len(audio_embedding)) if file.judge.finds_stretches else (0, len(audio_embedding))
    )
    if last - first < len(audio_embedding):
        recording = _cut(recording, first * HASH_S, last * HASH_S)
        audio_embedding = audio_embedding[first:last]
    midi_embedding = guide.note_embedding(notes)
    if settings.align.is_published:
        assert not isinstance(recording, Analysis)
        segments = align_by_dtw(midi, notes, recording, settings)
    else:
        segments = align_passages(
            audio_embedding, midi_embedding, sound_of(recording), notes, midi.seconds(meter_of(midi).ticks)
        )
    size = rule.size_of([hashed.duration_s])
    accepted = force or (bool(segments) and rule.accepts_alone(verdict.confidence, verdict.p_value, size))
    midi_span, audio_span = np.array(verdict[3:7]).reshape(2, 2)
    segments = segments or [Segment(midi_span, audio_span - first * HASH_S)]
    stretches = rate_stretches(segments, audio_embedding, midi_embedding)
    alignment = Alignment(verdict.confidence, accepted, verdict.semitones, segments, stretches)
    if accepted and not isinstance(recording, Analysis):  # an analysis has no octaves, and few clear onsets
        spectra = spectra_of(recording)
        alignment = with_octaves(alignment, midi, recording, spectra)
        if not settings.align.is_published:
            alignment = settled(alignment, midi, spectra)
    return alignment.shifted(first * HASH_S)


def _stretch_to_align(verdict: Verdict, frames: int) -> tuple[int, int]:
    """The first and the last hash of the recording that the verdict is about. An end that is near counts as reached."""
    first = round(verdict.audio_start_s / HASH_S)
    last = round(verdict.audio_end_s / HASH_S)
    if frames <= CLIP_WINDOWS * CLIP:
        return 0, frames
    return first if first > _NEAR_AN_END else 0, last if last < frames - _NEAR_AN_END else frames


def _cut(recording: Recording, start_s: float, end_s: float) -> Recording:
    if isinstance(recording, Analysis):
        return excerpt(recording, start_s, end_s)
    return recording[round(start_s * RATE) : round(end_s * RATE)]
