"""Train the networks of `labels`, which make the lead sheets.

    python -m midimatch_spark.training.lead_sheets DATA --work WORK --out lead_sheets.safetensors

It reads only DATA's `train` folders. Songs are dealt into three folds by title, and each network has a member for each
fold, trained on the other two. Later networks, the confidences and the printed figures all use the answers of the
member that never saw the song. A run that is started again takes its alignments from WORK.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import mir_eval
import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch.nn.functional import binary_cross_entropy_with_logits as binary_loss
from torch.nn.functional import cross_entropy

import midimatch_spark
from midimatch_spark.errors import InputError
from midimatch_spark.labels import bars, chords, keys, parts, sections, votes
from midimatch_spark.labels.audio_features import AudioFeatures, audio_features
from midimatch_spark.labels.frames import FRAME_S, near
from midimatch_spark.labels.lyrics import placed_lyrics
from midimatch_spark.labels.network import PURPOSE, Network
from midimatch_spark.labels.sheet import Beat, Span
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.judge import Matcher
from midimatch_spark.songs.titles import title_of
from midimatch_spark.training import charts
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.label_learning import Learner, calibrator, member, regression

FOLDS = 3
KEY_DECAY = 0.2
UNFITTED = ("melody", "beat", "chord", "key", "section", "lyric")
RNG = np.random.default_rng(0)

Networks = dict[str, Network]


class Unfitted:
    """Stands in for a calibrator while its evidence is gathered."""

    def probabilities(self, evidence: np.ndarray) -> np.ndarray:
        return np.zeros(len(evidence))


def fold_of(title: str) -> int:
    return zlib.crc32(title_of(title.partition(".")[0]).keys[-1].encode()) % FOLDS


def unseen(networks: dict[str, Network], fold: int) -> dict[str, Any]:
    """The members that never saw the songs of `fold`."""
    own = {name: member(network, fold) for name, network in networks.items()}
    return {f"{name}_confidence": Unfitted() for name in UNFITTED} | own


def by_folds(examples: list, train: Callable[[list], Network]) -> Network:
    """Each example's first value is its fold."""
    members = [train([one[1:] for one in examples if one[0] != fold]) for fold in range(FOLDS)]
    return Network(*(np.concatenate(arrays) for arrays in zip(*members, strict=True)))


def crop(arrays: Sequence[np.ndarray], length: int) -> list[np.ndarray]:
    """The same random stretch of each array. It may hang over either end, where it is zeros."""
    start = RNG.integers(-length // 4, max(len(arrays[0]) - 3 * length // 4, 1))
    pieces = [array[max(start, 0) : start + length] for array in arrays]
    padded = [np.zeros((length, *piece.shape[1:]), piece.dtype) for piece in pieces]
    for whole, piece in zip(padded, pieces, strict=True):
        whole[max(-start, 0) :][: len(piece)] = piece
    return padded


def batch(examples: list, size: int, length: int, change: Callable = lambda *arrays: arrays) -> list[np.ndarray]:
    """Each example is how often it is drawn, and then its arrays."""
    often = np.array([one[0] for one in examples])
    drawn = (examples[n][1:] for n in RNG.choice(len(examples), size, p=often / often.sum()))
    return [np.stack(column) for column in zip(*(change(*crop(one, length)) for one in drawn), strict=True)]


def calibrated(name: str, rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]], c: float) -> Networks:
    """From each song's evidence, the share of each label that is right, and its weight."""
    evidence, right, weights = map(np.concatenate, zip(*rows, strict=True))
    network = calibrator(evidence, right, weights, c)
    truth.calibration(name, network.probabilities(evidence), right, weights)
    return {f"{name}_confidence": network}


@dataclass
class Song:
    """`views` has the votes of all of the files, then of one alone if there are more, and last of none."""

    track: charts.Track
    fold: int
    audio: AudioFeatures
    transcriptions: list[votes.Transcription]
    views: list[votes.Votes]
    beats: list[Beat] = field(init=False)  # these are found one after another, as the networks are trained
    pulse: chords.Pulse = field(init=False)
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
            own.append(votes.transcription_of(midi, alignment, parts.roles_of(midi, lyrics_of(midi), networks), audio))
        shared = votes.sharing_votes(own, votes.arrangements_of(own)) if own else []
        views = [votes.pooled(some) for some in (shared, own[1:][-1:]) if some]
        songs.append(Song(track, fold_of(track.analysis.title or ""), audio, shared, views))
    like = next(song.views[0] for song in songs if song.views)
    for song in songs:
        silence = (np.zeros((len(song.audio.chroma), *one.shape[1:]), np.float32) for one in like)
        song.views.append(votes.Votes(*silence))
    return songs


def part_examples(data: Path, work: Path) -> list:
    """For each file whose lyrics or names show its tune: its fold, its parts' features, and the roles each may have."""
    examples = []
    for path in charts.unpacked(data / charts.MORE_MIDI, work) + sorted(data.glob("pop909/train/*.mid"))[:150]:
        try:
            midi = load_midi(path)
        except InputError:
            continue
        numbers = np.unique(midi.pitched["part"])
        sung = parts.sung_parts(midi, numbers, lyrics_of(midi))
        named, bass = parts.named_roles(midi, numbers).T
        melody = sung if sung.any() else named
        if 0 < melody.sum() < min(len(numbers), 4):
            bass &= ~melody
            features = parts.part_features(midi, numbers)
            low = features[:, 2] < 52  # in a file that names no bass, any low part may be it
            roles = np.column_stack([melody, bass | (low & ~melody & ~bass.any()), ~melody & ~bass])
            examples.append((fold_of(path.stem), features, roles))
    return examples


def train_parts(examples: list) -> Networks:
    def train(own: list) -> Network:
        inputs = np.zeros((len(own), 24, own[0][0].shape[1]), np.float32)
        allowed = torch.zeros(len(own), 24, 3).bool()
        for n, (features, roles) in enumerate(own):
            first = np.argsort(~roles[:, 0], kind="stable")[:24]
            inputs[n, : len(first)], allowed[n, : len(first)] = features[first], torch.tensor(roles[first])

        def loss(learner: Learner) -> torch.Tensor:
            drawn = RNG.integers(len(own), size=32)
            scores, roles = learner(inputs[drawn]).log_softmax(2), allowed[drawn]
            each = -scores.masked_fill(~roles, -1e4).logsumexp(2)[roles.any(2)].mean()
            among = (scores[..., 0] - scores[..., 1:].logsumexp(2)).masked_fill(~roles.any(2), -1e4).log_softmax(1)
            return 2 * each - among.masked_fill(~roles[..., 0], -1e4).logsumexp(1).mean()

        return Learner(np.concatenate([one[0] for one in own]), 64, 0, 3, dropout=0.3).fitted(loss, 700, 5e-3, 0.5)

    network = by_folds(examples, train)
    rows = [
        (parts.melody_evidence(member(network, fold).logits(features)), roles[:, 0] * 1.0, np.ones(len(roles)))
        for fold, features, roles in examples
    ]
    return {"parts": network} | calibrated("melody", rows, c=1)


def with_faults(grid: np.ndarray) -> np.ndarray:
    """A file's beats, downbeats and middles of bars, often as they are, and otherwise with a fault that files have."""
    beats, downbeats, middles = grid.T
    fault = RNG.random()
    count = np.cumsum(np.diff(beats > 0.02, prepend=False) & (beats > 0.02))  # of the beats so far
    place = count - count[downbeats.argmax()]
    if fault < 0.14:  # late by some beats
        place -= RNG.choice([1, 2, 2, 3])
        return np.column_stack([beats, beats * (place % 4 == 0), beats * (place % 4 == 2)])
    if fault < 0.17:  # bars of half the length
        halfway = np.roll(beats, len(beats) // (2 * max(count[-1], 1)))
        return np.column_stack([beats + halfway, downbeats + middles, (beats - downbeats - middles).clip(0)])
    if fault < 0.2:  # and of twice the length
        return np.column_stack([downbeats + middles, downbeats * (place % 8 < 4), downbeats * (place % 8 >= 4)])
    if fault < 0.24:  # off the beat
        return np.roll(grid, RNG.integers(3, 30), axis=0)
    return grid * (fault > 0.32)  # or played in without a click


def train_bars(songs: list[Song]) -> Networks:
    examples = []
    for song in songs:
        times_s = np.arange(len(song.audio.chroma))[:, None] * FRAME_S
        beats_s, numbers = truth.expert_beats(song.track.truth("bar"))
        away_s = np.column_stack([np.abs(times_s - one).min(axis=1) for one in (beats_s[numbers == 1], beats_s)])
        targets = np.column_stack([np.exp(-0.5 * (away_s / 0.06) ** 2), away_s[:, 1] < 0.6]).astype(np.float32)
        for often, view in zip(song.often(0.12), song.views, strict=True):
            examples.append((song.fold, often, bars.bar_features(song.audio, view), targets))

    def spoilt(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """With the faults that files have, without what samples lack, and at another tempo."""
        drums, analysis_beats = slice(3, 3 + votes.DRUM_KINDS), -7
        features[:, :3] = with_faults(features[:, :3])
        features[:, drums] *= RNG.random() > 0.15
        features[:, analysis_beats] *= RNG.random() > 0.35
        place = np.arange(500) * np.exp(RNG.uniform(-0.12, 0.12))
        before, late = place.astype(int), (place % 1).astype(np.float32)[:, None]
        return tuple((1 - late) * one[before] + late * one[before + 1] for one in (features, targets))

    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            features, targets = batch(own, 8, 570, spoilt)
            logits, wanted = learner(features), torch.tensor(targets)
            return binary_loss(logits, wanted[..., :2], wanted[..., 2:] * torch.tensor([6.0, 2.0]))

        return Learner(batch(own, 64, 570)[0], 24, 7, 2, dropout=0.05).fitted(loss, 1300, 8e-3, 0.1)

    return {"bars": by_folds(examples, train)}


def find_beats(songs: list[Song], networks: Networks) -> Networks:
    rows = []
    for song in songs:
        own = unseen(networks, song.fold)
        song.beats, evidence = bars.beats_of(song.audio, song.views[0], song.transcriptions, own)
        song.pulse = chords.pulse_of(song.beats, song.audio.duration_s)
        if song.transcriptions:
            right, inside = truth.beats_right(song.beats, song.track.truth("bar"))
            rows.append((evidence, right, inside * np.where([beat.beat == 1 for beat in song.beats], 3, 1)))
    return calibrated("beat", rows, c=0.001)


def chord_target(label: str) -> np.ndarray:
    """The labels that count as right; then the root, the triad, the seventh and the bass, or -1 where unknown."""
    allowed, details = np.zeros(chords.NO_CHORD + 1, int), [0, 0, -1, -1]
    if label in ("N", "X"):
        allowed[chords.NO_CHORD] = label == "N"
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
            scores = torch.cat([logits[:, :, : chords.TRIADS].flatten(2), logits[:, :, chords.TRIADS].mean(2, True)], 2)
            # The loss is bounded, for some records are labelled in another key, or by a riff that is no chord.
            return -((scores.softmax(2) * allowed).sum(2)[allowed.any(2)] + 0.02).log().mean()

        return Learner(drawn(own, 128)[0], 40, 2, chords.TRIADS + 1, dropout=0.1).fitted(loss, 400, 1e-2, 1.0)

    return {"chords": by_folds(examples, train)}


def train_chord_details(songs: list[Song]) -> Networks:
    """Each step by itself, seen from the root that the experts gave it."""
    examples = []
    for song in songs:
        targets = chord_targets(song)[:, -4:].astype(int)
        steps = np.flatnonzero(targets[:, 3] >= 0)
        for often, view in zip(song.often(0.05), song.views, strict=True):
            inputs = chords.chord_inputs(*chords.chord_features(song.audio, view, song.pulse))
            examples.append((song.fold, inputs[targets[steps, 0], steps], targets[steps], np.full(len(steps), often)))

    def train(own: list) -> Network:
        inputs, targets, often = map(np.concatenate, zip(*own, strict=True))
        batches = iter(RNG.choice(len(often), (600, 256), p=often / often.sum()))

        def loss(learner: Learner) -> torch.Tensor:
            drawn = next(batches)
            noise = 0.1 * RNG.standard_normal((len(drawn), 1, inputs.shape[1]), np.float32)
            logits = learner(inputs[drawn, None] + noise)[:, 0]
            _, triad, seventh, bass = torch.tensor(targets[drawn]).unbind(1)
            of_major, of_other = logits[:, : chords.SEVENTHS].chunk(2, 1)
            sevenths = cross_entropy(of_major.where(triad[:, None] == 0, of_other), seventh, ignore_index=-1)
            return sevenths + cross_entropy(logits[:, chords.SEVENTHS :], bass)

        return Learner(inputs, 16, 0, chords.SEVENTHS + 12, dropout=0.2).fitted(loss, 600, 5e-3, 0.7)

    return {"chord_details": by_folds(examples, train)}


def find_chords(songs: list[Song], networks: Networks) -> Networks:
    rows = []
    for song in songs:
        song.harmony = chords.harmony_of(song.audio, song.views[0], song.pulse, unseen(networks, song.fold))
        if song.transcriptions:
            right, seconds = truth.chords_right(song.harmony.chords, song.track.truth("chord"), no_chord=True)
            rows.append((song.harmony.evidence, right, seconds))
    return calibrated("chord", rows, c=0.01)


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
            clip = chords.Pulse(song.pulse.edges_s[steps[0] : steps[-1] + 2], song.pulse.stress[steps])
            in_clip, evidence = keys.keys_of(features[:, steps], song.views[0], clip, own)
            rows.append((evidence, truth.keys_right(in_clip, tonics)[0], np.full(len(in_clip), 0.25)))
    return networks | calibrated("key", rows, c=1)


def train_sections(songs: list[Song]) -> Networks:
    examples = []
    for song in songs:
        edges_s = sections.bar_edges_s(song.beats)
        true_s = truth.boundaries_s(song.track.truth("section"))[0]
        targets = np.tile(np.array([0, 1], np.float32), (len(edges_s) - 1, 1))  # is it a boundary, and its weight
        targets[np.abs(edges_s[:-1, None] - true_s).argmin(axis=0), 0] = 1
        for often, view in zip(song.often(0.4), song.views, strict=True):
            examples.append((song.fold, often, sections.section_features(song.audio, view, edges_s)[0], targets))

    def train(own: list) -> Network:
        def loss(learner: Learner) -> torch.Tensor:
            features, targets = batch(own, 16, 64)
            features += 0.4 * learner.scale.numpy() * RNG.standard_normal(features.shape, np.float32)
            return binary_loss(learner(features)[..., 0], torch.tensor(targets[..., 0]), torch.tensor(targets[..., 1]))

        return Learner(np.concatenate([one[1] for one in own]), 24, 4, 1, dropout=0.1).fitted(loss, 400, 1e-2, 1.5)

    networks = {"sections": by_folds(examples, train)}
    rows = []
    for song in songs:
        found, evidence = sections.sections_of(song.audio, song.views[0], song.beats, unseen(networks, song.fold))
        song.sections = found
        if song.transcriptions:
            rows.append((evidence, *truth.sections_right(found, song.track.truth("section"))))
    return networks | calibrated("section", rows, c=1)


def sung_pairs(file: Matcher, data: Path, work: Path) -> list:
    """Each training analysis that has several files with lyrics, and their accepted pairs."""

    def has_lyrics(path: Path) -> bool:
        try:
            return len(lyrics_of(load_midi(path))) > 60
        except InputError:
            return False

    found = []
    for folder in (data / "analyses/train", data / "msd/train"):
        for analysis in charts.analyses(folder).values():
            paths = charts.of_like_title(analysis.title or "", data, work)
            if len(paths) > 1 and len(sung := set(filter(has_lyrics, paths))) > 1:
                found.append((analysis, charts.accepted_pairs(file, analysis, sung)))
    return [(analysis, pairs) for analysis, pairs in found if len(pairs) > 1]


def train_lyrics(sung: list, networks: Networks) -> Networks:
    """Nobody labelled the words. A syllable counts as right if another arrangement, where it has words, agrees."""
    rows = []
    own = unseen(networks, 0)
    for analysis, pairs in sung:
        audio = audio_features(analysis)
        transcriptions, placed = [], []
        for path, _, alignment in pairs:
            syllables = lyrics_of(midi := load_midi(path))
            one = votes.transcription_of(midi, alignment, parts.roles_of(midi, syllables, own), audio)
            transcriptions.append(one)
            placed.append(placed_lyrics(syllables, alignment, one, one.notes[:0], midi.duration_s, own))
        distinct = np.unique(votes.arrangements_of(transcriptions), return_index=True)[1]
        for (lyrics, evidence), (other, _) in permutations([placed[n] for n in distinct if placed[n][0]], 2):
            judged = near(np.array([one.start_s for one in lyrics]), np.array([one.start_s for one in other]), 2.0)
            rows.append((evidence, truth.syllables_agree(lyrics, other) * 1.0, judged / (len(distinct) - 1)))
    return calibrated("lyric", rows, c=0.003)


def train_all(file: Matcher, data: Path, work: Path) -> Weights:
    """Train each network on the answers of those before it. The hasher's `file` aligns the transcriptions."""
    networks = train_parts(part_examples(data, work))
    songs = songs_of(charts.chart_tracks(file, data, work, "train"), networks)
    networks |= train_bars(songs)
    networks |= find_beats(songs, networks)
    networks |= train_chords(songs) | train_chord_details(songs)
    networks |= find_chords(songs, networks) | train_sections(songs) | train_keys(songs)
    networks |= train_lyrics(charts.kept(work / "sung.pickle", partial(sung_pairs, file, data, work)), networks)
    arrays = {
        f"{name}.{part}": array.astype(np.float16 if network.first.size else np.float32)
        for name, network in networks.items()
        for part, array in network._asdict().items()
    }
    return Weights({"purpose": PURPOSE}, arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="mir_eval|torch.nn.init")
    train_all(midimatch_spark.load_hasher(), args.data, args.work).save(args.out)
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    main()
