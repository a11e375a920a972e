"""Train the networks that name chords, and their confidence."""

import mir_eval
import numpy as np
import torch
from torch.nn.functional import cross_entropy

from midimatch_spark.features.network import Network
from midimatch_spark.labels import chords
from midimatch_spark.labels.chord_details import from_own_roots, seventh_features
from midimatch_spark.labels.chord_names import NO_CHORD, TRIADS
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.chart_songs import Song
from midimatch_spark.training.folds import RNG, Networks, batch, by_folds, calibrated, unseen
from midimatch_spark.training.label_learning import Learner, classifier


def chord_target(label: str) -> np.ndarray:
    """The labels that count as right; then the root, the triad, the seventh and the bass, or -1 where unknown."""
    allowed, details = np.zeros(NO_CHORD + 1, int), [0, 0, -1, -1]
    if label in ("N", "X"):
        allowed[NO_CHORD] = label == "N"
    else:
        root, has, _ = mir_eval.chord.encode(label.split("/")[0])
        major, minor = [4 if has[8] and not has[7] else 0], [3 if has[6] and not has[7] else 1]
        triads = major if has[4] else minor if has[3] else [2] if has[5] else [0, 1]  # a bare fifth may be either
        allowed[[12 * triad + root for triad in triads]] = 1
        seventh = -1 if len(triads) > 1 else 1 if has[10] else 2 if has[11] else 0
        details = [root, triads[0], seventh, mir_eval.chord.encode(label)[2]]
    return np.append(allowed, details)


def chord_targets(song: Song) -> np.ndarray:
    """A `chord_target` for the middle of each step."""
    middles_s = (song.pulse.edges_s[1:] + song.pulse.edges_s[:-1]) / 2
    names, index = np.unique(truth.labels_at(song.track.truth("chord"), middles_s, "N"), return_inverse=True)
    return np.array([chord_target(name) for name in names], np.int8)[index]


def train_chords(songs: list[Song]) -> Networks:
    examples = []
    steps = 12
    for song in songs:
        for often, view in zip(song.often(0.15), song.views, strict=True):
            features = chords.chord_features(song.audio, view, song.pulse)
            examples.append((song.fold, often, *features, chord_targets(song)))

    def drawn(own: list, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Inputs as roots by examples by steps by values, and targets.

        A hundred songs are soon learnt by rote. So channels are hidden, tinted, and mixed with another song's notes.
        """
        by_pitch, scalars, targets = batch(own, size, steps)
        by_pitch *= RNG.random((size, 1, by_pitch.shape[2], 1)) > 0.2
        by_pitch += 0.1 * RNG.standard_normal((size, 1, *by_pitch.shape[2:]), np.float32)
        of_midi = by_pitch[:, :, :6]
        of_midi += 0.5 * RNG.random((size, 1, 6, 1), np.float32) * np.roll(of_midi, (1, RNG.integers(12)), (0, 3))
        inputs = chords.chord_inputs(*(one.reshape(-1, *one.shape[2:]) for one in (by_pitch, scalars)))
        return inputs.reshape(12, size, steps, -1), targets

    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            inputs, targets = drawn(own, 32)
            logits = learner(inputs.reshape(-1, *inputs.shape[2:])).reshape(*inputs.shape[:3], -1).permute(1, 2, 3, 0)
            allowed = torch.tensor(targets[..., :-4]).bool()
            scores = torch.cat([logits[:, :, :TRIADS].flatten(2), logits[:, :, TRIADS].mean(2, True)], 2)
            # The loss is bounded, for some records are labelled in another key, or by a riff that is no chord.
            return -((scores.softmax(2) * allowed).sum(2)[allowed.any(2)] + 0.02).log().mean()

        return Learner(drawn(own, 128)[0], 40, 2, TRIADS + 1, dropout=0.1).fitted(loss, 800, 1e-2, 1.0)

    return {"chords": by_folds(examples, train)}


def train_bass_notes(songs: list[Song]) -> Networks:
    """Each step by itself, seen from the root that the experts gave it."""
    examples = []
    for song in songs:
        roots, _, _, basses = chord_targets(song)[:, -4:].astype(int).T
        known = basses >= 0
        for often, view in zip(song.often(0.05), song.views, strict=True):
            inputs = from_own_roots(chords.chord_inputs(*chords.chord_features(song.audio, view, song.pulse)), roots)
            examples.append((song.fold, inputs[known], basses[known], np.full(known.sum(), often)))

    def train(own: list) -> Network:
        inputs, basses, often = map(np.concatenate, zip(*own, strict=True))
        batches = iter(RNG.choice(len(often), (600, 256), p=often / often.sum()))

        def loss(learner: Learner) -> torch.Tensor:
            drawn = next(batches)
            noise = 0.1 * RNG.standard_normal((len(drawn), 1, inputs.shape[1]), np.float32)
            return cross_entropy(learner(inputs[drawn, None] + noise)[:, 0], torch.tensor(basses[drawn]))

        return Learner(inputs, 16, 0, 12, dropout=0.2).fitted(loss, 600, 5e-3, 0.7)

    return {"bass_notes": by_folds(examples, train)}


def train_sevenths(songs: list[Song], networks: Networks) -> Networks:
    """A regression for major triads and one for the others, on the steps whose triad was named rightly."""
    examples: dict[str, list] = {"sevenths_of_major": [], "sevenths_of_others": []}
    for song in songs:
        inputs = chords.chord_inputs(*chords.chord_features(song.audio, song.views[0], song.pulse))
        labels = chords.triads_of(inputs, song.views[0], song.pulse, unseen(networks, song.fold))[0]
        features = seventh_features(from_own_roots(inputs, labels), labels)
        roots, triads, sevenths, _ = chord_targets(song)[:, -4:].astype(int).T
        known = (sevenths >= 0) & (labels == 12 * triads + roots)
        weights = np.full(len(labels), 1 if song.transcriptions else 0.1)
        for own, steps in zip(examples.values(), (known & (triads == 0), known & (triads > 0)), strict=True):
            own.append((song.fold, features[steps], sevenths[steps], weights[steps]))

    def train(own: list) -> Network:
        features, sevenths, weights = map(np.concatenate, zip(*own, strict=True))
        return classifier(features, sevenths, weights, classes=3, c=5e-4)

    return {name: by_folds(own, train) for name, own in examples.items()}


def fit_chord_confidence(songs: list[Song], networks: Networks) -> Networks:
    rows = []
    for song in songs:
        if song.transcriptions:
            harmony = chords.harmony_of(song.audio, song.views[0], song.pulse, unseen(networks, song.fold))
            judged = truth.chords_right(harmony.plain, song.track.truth("chord"), truth.same_triad, no_chord=True)
            rows.append((harmony.evidence, *judged))
    return calibrated("chord", rows, c=0.01)


def find_chords(songs: list[Song], networks: Networks) -> None:
    """Give each song its harmony."""
    for song in songs:
        song.harmony = chords.harmony_of(song.audio, song.views[0], song.pulse, unseen(networks, song.fold))
