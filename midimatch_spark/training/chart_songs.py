"""The training charts as the networks of `labels` see them."""

from dataclasses import dataclass, field

import numpy as np

from midimatch_spark.labels import chords, keys, parts, votes
from midimatch_spark.labels.audio_features import AudioFeatures, audio_features
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.labels.sheet import Beat, Span
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.training import charts
from midimatch_spark.training.folds import Networks, fold_of


@dataclass
class Song:
    """`views` has the votes of all of the files, then of one alone if there are more, and last of none."""

    track: charts.Track
    fold: int
    audio: AudioFeatures
    transcriptions: list[votes.Transcription]
    views: list[votes.Votes]
    beats: list[Beat] = field(init=False)  # these are found one after another, as the networks are trained
    pulse: Pulse = field(init=False)
    harmony: chords.Harmony = field(init=False)
    sections: list[Span] = field(init=False)

    def key_features(self) -> np.ndarray:
        return keys.key_features(self.audio, self.views[0], self.pulse, self.harmony.probabilities, self.sections)

    def often(self, alone: float) -> list[float]:
        """How often each view is drawn, if that of the recording alone is drawn `alone` times."""
        return [*[1 / max(len(self.views) - 1, 1)] * (len(self.views) - 1), alone]


def songs_of(tracks: list[charts.Track], networks: Networks) -> list[Song]:
    songs = []
    for track in tracks:
        audio = audio_features(track.analysis)
        own = []
        for path, _, alignment in track.pairs:
            midi = load_midi(path)
            roles = parts.roles_of(midi, lyrics_of(midi), networks)
            own.append(votes.transcription_of(midi, alignment, roles, audio, networks))
        shared = votes.sharing_votes(own, votes.arrangements_of(own)) if own else []
        views = [votes.pooled(some) for some in (shared, own[1:][-1:]) if some]
        songs.append(Song(track, fold_of(track.analysis.title or ""), audio, shared, views))
    like = next(song.views[0] for song in songs if song.views)
    for song in songs:
        silence = (np.zeros((len(song.audio.chroma), *one.shape[1:]), np.float32) for one in like)
        song.views.append(votes.Votes(*silence))
    return songs
