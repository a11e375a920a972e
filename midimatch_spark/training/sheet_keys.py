"""Fit the regression that names keys, and its confidence."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from midimatch_spark.features.network import Network
from midimatch_spark.labels import keys
from midimatch_spark.labels.pulse import Pulse
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import Networks, by_folds, calibrated, unseen
from midimatch_spark.training.label_learning import regression
from midimatch_spark.training.sheet_chords import chord_targets

KEY_DECAY = 0.2


def train_keys(songs: list[Song]) -> Networks:
    """An example is the mean of the features over a stretch with one tonic: all of it, or under a minute."""
    examples = []
    for song in songs:
        features = song.key_features()
        starts_s, targets = song.pulse.edges_s[:-1], chord_targets(song)
        for row in song.track.truth("tonic").itertuples():
            steps = np.flatnonzero((starts_s >= row.start_s) & (starts_s < row.end_s))
            if not len(steps):
                continue
            share = len(steps) / len(starts_s) * (1 if song.transcriptions else 0.5)
            tonic = truth.pitch_class(row.label)
            played = targets[steps].sum(axis=0)  # the experts give no mode, so it is that of their tonic chord
            key = tonic + 12 * (played[12 + tonic] > played[tonic])
            pieces = np.array_split(steps, len(steps) // 100 + 1)
            for some, weight in [(steps, share), *((piece, share / len(pieces)) for piece in pieces)]:
                examples.append((song.fold, features[:, some].mean(axis=1), key, weight))

    def train(own: list) -> Network:
        features, true_keys, weights = map(np.array, zip(*own, strict=True))
        features = features.reshape(-1, features.shape[2])
        is_key = np.eye(24)[true_keys].reshape(-1, 2, 12).swapaxes(1, 2)

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            scores = log_softmax((features @ flat.reshape(-1, 2)).reshape(is_key.shape), axis=(1, 2))
            slope = features.T @ (weights[:, None, None] * (np.exp(scores) - is_key)).reshape(-1, 2)
            misfit = -weights @ (scores * is_key).sum(axis=(1, 2))
            return misfit + KEY_DECAY / 2 * flat @ flat, slope.ravel() + KEY_DECAY * flat

        return regression(minimize(loss, np.zeros(2 * features.shape[1]), jac=True, method="L-BFGS-B").x.reshape(-1, 2))

    networks = {"keys": by_folds(examples, train)}
    rows = []
    for song in songs:
        own, tonics = unseen(networks, song.fold), song.track.truth("tonic")
        found, evidence = keys.keys_of(features := song.key_features(), song.views[0], song.pulse, own)
        right, lengths_s = truth.keys_right(found, tonics)
        rows.append((evidence, right, lengths_s / lengths_s.sum()))
        for steps in np.array_split(np.arange(len(song.pulse.stress)), 8)[2:6:3]:  # as in clips, of which less is known
            clip = Pulse(
                song.pulse.edges_s[steps[0] : steps[-1] + 2], song.pulse.stress[steps], song.pulse.paused[steps]
            )
            in_clip, evidence = keys.keys_of(features[:, steps], song.views[0], clip, own)
            rows.append((evidence, truth.keys_right(in_clip, tonics)[0], np.full(len(in_clip), 0.25)))
    return networks | calibrated("key", rows, c=1)
