"""The default hasher's judge. It verifies the stretch of a recording that matches, and synthesizes nothing."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from midimatch_spark.hashing.fitted import fitted
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.space import CLIP_WINDOWS
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.coverage import described
from midimatch_spark.reranking.evidence import CLIP
from midimatch_spark.reranking.judge import Verdict
from midimatch_spark.reranking.odds import NO_PATH, RULED_OUT, Medium, Odds, Score, tail_share
from midimatch_spark.reranking.precheck import Precheck, precheck_terms
from midimatch_spark.reranking.readings import Reading, Scope, StretchTuning, read_pair, rows_to_verify
from midimatch_spark.reranking.solo import contradicts
from midimatch_spark.reranking.symmetry import in_true_key
from midimatch_spark.reranking.verification import MOST_AUDIO_FRAMES, MidiFile, MidiSide, RecordingSide
from midimatch_spark.searching.index import Place

_FITTED = fitted("judge")
_TEMPO_STEP = 2 ** (1 / 12)  # a MIDI file is encoded again at a whole number of these, so that pairs can share the work
_ROUGH_STEP, _ROUGH_STEPS = 2**0.5, (-5, -4, -3, -2, 1, 2)  # the tempi at which a score that gives none is tried too
_SECOND_TRY = 8.0  # the log odds that it then needs, since each try gives a wrong pair another chance
_MOST_DESCRIBED = 800  # frames from which the parts that play are told: two and a half minutes


class Findings(NamedTuple):
    """The readings of a pair and their score. The readings' MIDI frames are those of `midi`."""

    readings: dict[Scope, Reading]
    score: Score
    midi: MidiSide


class StretchJudge:
    """A `Judge` on the towers' embeddings."""

    finds_stretches = True

    def __init__(
        self, hasher: TowerHasher, odds: Odds, tuning: StretchTuning, precheck: Precheck | None = None
    ) -> None:
        self.hasher = hasher
        self.odds = odds
        self.tuning = tuning
        self._precheck = precheck

    @classmethod
    def of(cls, hasher: TowerHasher, weights: Weights) -> "StretchJudge":
        """Make the judge that a hasher's file describes. Raises `UnusableFile` if it was never calibrated."""
        return cls(hasher, Odds.of(weights), StretchTuning(**weights.about["stretches"]), Precheck.of(weights))

    def read_midi(self, midi: Midi | bytes, soundfont: str, embedding: bytes = b"") -> MidiFile:
        return MidiFile(self.hasher, midi, embedding)

    def read_recording(self, features: bytes, embedding: bytes = b"") -> RecordingSide:
        return RecordingSide(self.hasher, features, embedding)

    def unverified(self, place: Place) -> Verdict:
        slope, constant = self.odds.unverified
        log_odds = min(float(slope * place.hash_distance + constant), RULED_OUT)
        return _verdict(place, log_odds, max(NormalDist().cdf(place.hash_distance), _FITTED.rarest_unverified))

    def precheck(self, midi: MidiFile, recording: RecordingSide, place: Place) -> float:
        return self._precheck.share_beaten(precheck_terms(midi, recording, place)) if self._precheck else 1.0

    def verdict(self, midi: MidiFile, recording: RecordingSide, place: Place) -> Verdict:
        place = in_true_key(midi, recording, place)
        found = self.examine(midi, recording, place)
        if _gives_no_tempo(midi.whole):
            found = self._from_end_to_end(midi, recording, place, found.score.log_odds) or found
        if not found.readings:
            return _verdict(place, NO_PATH, 1.0)
        rows, columns = _matched_frames(found, len(recording.embedding), place)
        columns = np.rint(columns * found.midi.factor).astype(int)
        spans = [columns.min(), columns.max() + 1, rows[0], rows[-1] + 1]
        verdict = _verdict(place, found.score.log_odds, found.score.p_value, spans)
        if recording.frames is None or verdict.log_odds <= RULED_OUT:
            return verdict
        levels = recording.frames.levels[rows[:_MOST_DESCRIBED]]
        columns = columns[:_MOST_DESCRIBED]
        if contradicts(levels, columns, midi.whole.pitched, place.semitones):
            p_value = tail_share(self.odds.tails[Medium.AUDIO, Scope.CLIP], RULED_OUT)
            return _verdict(place, RULED_OUT, max(p_value, found.score.p_value), spans)
        return described(verdict, midi.whole, levels, columns)

    def examine(self, midi: MidiSide, recording: RecordingSide, place: Place) -> Findings:
        """Read a pair in every scope.

        The note tower reads rhythm, so a MIDI file at another tempo fits less than it should. If such a pair has a
        chance, the file is played at the recording's tempo and read again.
        """
        found = self._read(midi, recording, place)
        if found.score.log_odds < _FITTED.worth_another_tempo:
            return found
        best = found.readings[max(found.score.by_scope, key=found.score.by_scope.__getitem__)]
        if abs(steps := round(np.log(best.tempo) / np.log(_TEMPO_STEP))) < _FITTED.other_tempo:
            return found
        factor = _TEMPO_STEP**steps
        faster = midi.played_faster(factor)
        end = min(round(place.midi_end / factor), len(faster.embedding) - 1)
        return self._read(faster, recording, place._replace(midi_end=end))

    def _from_end_to_end(
        self, midi: MidiSide, recording: RecordingSide, place: Place, to_beat: float
    ) -> Findings | None:
        """Read the recording as a whole performance, with the file played at about the tempo that makes it as long."""
        frames = len(recording.embedding)
        steps = round(np.log(len(midi.embedding) / frames) / np.log(_ROUGH_STEP))
        if steps not in _ROUGH_STEPS or not CLIP_WINDOWS * CLIP < frames <= MOST_AUDIO_FRAMES:
            return None
        retimed = midi.played_faster(_ROUGH_STEP**steps)
        last = len(retimed.embedding) - 1
        end = min(round(last * (place.audio_start + place.audio_length) / frames), last)
        found = self.examine(retimed, recording, place._replace(midi_end=end))
        is_sure = found.score.by_scope.get(Scope.WHOLE, NO_PATH) >= _SECOND_TRY
        return found if is_sure and found.score.log_odds > to_beat else None

    def _read(self, midi: MidiSide, recording: RecordingSide, place: Place) -> Findings:
        readings = read_pair(midi, recording, place, self.tuning)
        medium = Medium.AUDIO if recording.frames else Medium.ANALYSIS
        return Findings(
            readings, self.odds.score(medium, readings, len(recording.embedding), len(midi.embedding)), midi
        )


def _gives_no_tempo(midi: Midi) -> bool:
    """A score that gives its tempo only in words is saved at 120 beats a minute, be it an adagio or a presto."""
    beat_s = float(midi.seconds(np.array(midi.sequence.ticks_per_beat)))
    return abs(beat_s - 0.5) < 1e-4 and not midi.notes["drum"].any()


def _verdict(place: Place, log_odds: float, p_value: float, spans: list[int] | None = None) -> Verdict:
    """`spans` are in hashes: the MIDI file's start and end, then the recording's. By default, the search's window."""
    if spans is None:
        midi_start = max(place.midi_end + 1 - place.audio_length, 0)
        spans = [midi_start, place.midi_end + 1, place.audio_start, place.audio_start + place.audio_length]
    log_odds = round(log_odds, 3)
    midi_start_s, midi_end_s, audio_start_s, audio_end_s = (round(float(edge * HASH_S), 2) for edge in spans)
    spans_s = midi_start_s, midi_end_s, audio_start_s, audio_end_s
    return Verdict(float(expit(log_odds)), log_odds, place.semitones, *spans_s, p_value=p_value)


def _matched_frames(found: Findings, frames: int, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """The frames of the match: all that fit if the whole recording is the song, and else those of its stretch."""
    readings = found.readings
    by_scope = found.score.by_scope
    is_whole = Scope.WHOLE in readings and by_scope[Scope.WHOLE] >= found.score.log_odds - 2
    reading = readings[Scope.WHOLE] if is_whole else readings.get(Scope.SONG) or readings[max(readings)]
    if Scope.SONG in readings and by_scope.get(Scope.EXCERPT, -np.inf) > by_scope[Scope.SONG] + _FITTED.excerpt_alone:
        reading = readings[Scope.EXCERPT]
    rows = reading.rows
    columns = reading.columns
    # A long piece that still fits at the edge of what was verified is taken to go on as far as the MIDI file does.
    verified = rows_to_verify(found.midi, frames, place)
    at_the_edge = np.array([rows[0] - verified.start, verified.stop - rows[-1]]) < CLIP
    spare = np.array([columns[0], len(found.midi.embedding) - 1 - columns[-1]])
    unverified = np.array([verified.start, frames - verified.stop]) > 0
    more = np.minimum(spare / reading.tempo, [rows[0], frames - 1 - rows[-1]]).astype(int) * (at_the_edge & unverified)
    ends = np.rint(columns[[0, -1]] + np.array([-1, 1]) * more * reading.tempo).astype(int)
    return np.r_[rows[0] - more[0], rows, rows[-1] + more[1]], np.r_[ends[0], columns, ends[1]]
