"""All that a hasher's file needs beside its towers: descriptors, the search's cut-offs, and the judge's odds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.hashing.tower_hasher import TowerHasher
from midimatch_spark.media.weights import Weights
from midimatch_spark.reranking.odds import Medium, Odds
from midimatch_spark.reranking.readings import StretchTuning
from midimatch_spark.reranking.stretch_judge import StretchJudge
from midimatch_spark.searching.searcher import Searcher
from midimatch_spark.searching.tuning import SearchTuning
from midimatch_spark.training.calibration import UNCALIBRATED, calibrate
from midimatch_spark.training.corpus import Corpus, Query, Target
from midimatch_spark.training.descriptor import LAGS, Rendering, learn_describer
from midimatch_spark.training.examples import Example
from midimatch_spark.training.loop import counting, tell
from midimatch_spark.training.precheck import fit_precheck
from midimatch_spark.training.search_tuning import fit_scale, with_cut_offs
from midimatch_spark.training.songs import related_songs
from midimatch_spark.training.trials import Trials, search_trials, verify_trials

THRESHOLD = 0.5
STRETCHES = StretchTuning(floor=0.11, share=0.22, jump=4.0)
_RENDERED = 500  # this and the next three are the most examples of each kind that calibration takes
_EXACT = 120
_STRANGERS = 2000
_REAL = 3000
_SOLOS = 0.12  # more queries, for each rendered one
_DULL = 0.06
_DRUMS = 5  # one stranger in so many also gives its drums
_MELODIES = 4  # and one real pair in so many its tune
_VERSIONS = 2  # of a stranger, for the descriptors
_SONGS_FOR_DESCRIPTORS = 300  # MIDI files of fewer songs would give descriptors that lose matches


class Material(NamedTuple):
    """What a hasher is calibrated on. `strangers` has the notes of each version of some more songs, by their names.

    Held-out real pairs are too few to calibrate on alone, so those that were trained on take part too. Of the renders,
    only the held-out ones are paired with their notes.
    """

    training: Sequence[Example]
    held_out: Sequence[Example]
    strangers: Mapping[str, Sequence[np.ndarray]]
    soundfonts: Sequence[str]
    imitated: float = 0.0  # the share of rendered clips that stand in for analyses


def finish(weights: Weights, material: Material, prior: Odds | None, rng: np.random.Generator) -> None:
    """Add to weights that can hash and search all that they lack. What the material is too small for stays as it is."""
    corpus = Corpus(TowerHasher(weights), _searcher(weights), rng, material.imitated)
    examples = [*material.held_out, *material.training]
    real = [one for one in examples if one.is_real][:_REAL]
    renders = [one for one in examples if not one.is_real]
    recordings = {
        id(one): one for example in counting(real, "Hashing recordings") for one in corpus.real_targets(example)
    }
    targets = list(recordings.values())
    as_found = list(corpus.real_queries(real))
    versions = _stranger_queries(corpus, material.strangers, renders)
    if len({query.song for query in [*as_found, *versions]}) >= _SONGS_FOR_DESCRIPTORS:
        tell("Learning the descriptors")
        _learn_descriptors(weights, corpus, [*as_found, *versions], targets)

    # One for each song: its versions would draw the same wrong recordings, and count one coincidence thrice.
    strangers = list({query.song: query for query in versions}.values())
    untrained = [one for one in material.held_out if not one.is_real]
    count = min(_RENDERED, 3 * len(untrained))
    queries = [*as_found, *strangers, *corpus.melody_queries(as_found[::_MELODIES])]
    queries += corpus.drum_queries([*as_found, *strangers][::_DRUMS])
    queries += corpus.rendered_queries(untrained, count)
    queries += corpus.solo_queries(untrained, int(count * _SOLOS), material.soundfonts)
    queries += [corpus.dull_query() for _ in range(int(count * _DULL))]
    found = search_trials(_searcher(weights), queries, [*targets, *corpus.rendered_targets(renders, count)])

    judge = StretchJudge(corpus.hasher, prior or UNCALIBRATED, STRETCHES)
    found = verify_trials(judge, _on_a_new_scale(weights, found))
    exact = list(corpus.exact_queries(renders, _EXACT, material.soundfonts[0]))
    among_themselves = search_trials(_searcher(weights), exact, [clip for query in exact for clip in query.own])
    found.trials.extend(verify_trials(judge, among_themselves, rendered=8).trials)
    found.searched.update(among_themselves.searched)
    judge.odds = calibrate(found, prior)
    judge.odds.save_in(weights)
    if precheck := fit_precheck(judge, found.trials):
        precheck.save_in(weights)
    weights.about.update(threshold=THRESHOLD, stretches=STRETCHES._asdict())


def _searcher(weights: Weights) -> Searcher:
    return Searcher(HashSpace.of(weights))


def _stranger_queries(
    corpus: Corpus, strangers: Mapping[str, Sequence[np.ndarray]], renders: Sequence[Example]
) -> list[Query]:
    """A few versions each of the songs that were given as strangers or to be rendered."""
    songs = {song: list(versions) for song, versions in strangers.items()}
    for example in renders:
        songs.setdefault(example.song, []).append(example.scores[0].notes)
    names = sorted(songs)
    chosen = [names[n] for n in corpus.rng.permutation(len(names))[:_STRANGERS]]
    files = [(song, notes) for song in chosen for notes in songs[song][:_VERSIONS]]
    return [corpus.query(song, "stranger", notes) for song, notes in counting(files, "Hashing strangers")]


def _learn_descriptors(weights: Weights, corpus: Corpus, queries: Sequence[Query], targets: Sequence[Target]) -> None:
    """Put a describer and its cut-offs in the weights, and give the corpus and these files their descriptors."""
    files: list[tuple[Query | Target, Source]] = [(query, Source.NOTES) for query in queries]
    files += [(one, Source.AUDIO if one.group.medium is Medium.AUDIO else Source.ANALYSIS) for one in targets]
    songs = defaultdict[str, list[Rendering]](list)
    for one, source in files:
        products = LAGS.products(corpus.hasher.recording_embedding(one.hashed), source)
        songs[one.song].append((source, products.astype(np.float16)))
    learn_describer(list(songs.values()), corpus.rng).save_in(weights)
    del songs

    corpus.hasher = hasher = TowerHasher(weights)
    assert hasher.describer
    for one, source in files:
        descriptors = hasher.describer.describe(hasher.recording_embedding(one.hashed), source)
        one.hashed = one.hashed._replace(descriptors=descriptors)
    if targets:
        related = related_songs([one.song for one in queries], [one.song for one in targets])
        midis, recordings = ([one.hashed.descriptors for one in side] for side in (queries, targets))
        _retune(weights, with_cut_offs(_tuning(weights), midis, recordings, related))


def _on_a_new_scale(weights: Weights, found: Trials) -> Trials:
    """Fit the search's scales to the real wrong pairs, where those are enough, and put all trials on them."""
    old = _tuning(weights)
    scales = dict[str, Any]()
    is_long = np.array([one.target.group.is_long for one in found.trials])
    is_wrong = np.array([one.is_real and not one.right for one in found.trials])
    scores = old.scores(np.array([one.place.hash_distance for one in found.trials]), is_long)
    for name, long in (("clip_scale", False), ("long_scale", True)):
        searched = sum(count for (group, is_real), count in found.searched.items() if is_real and group.is_long == long)
        scales[name] = fit_scale(scores[is_wrong & (is_long == long)], searched) or getattr(old, name)
    _retune(weights, new := old._replace(**scales))
    distances = new.distances(scores, is_long).tolist()
    trials = zip(found.trials, distances, strict=True)
    return found._replace(trials=[one._replace(place=one.place._replace(hash_distance=at)) for one, at in trials])


def _tuning(weights: Weights) -> SearchTuning:
    return SearchTuning.of(weights.about["space"]["tuning"])


def _retune(weights: Weights, tuning: SearchTuning) -> None:
    weights.about["space"] = weights.about["space"] | {"tuning": tuning.as_json()}
