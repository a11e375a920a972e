"""The default hasher's search of long recordings, and what it does as a store grows."""

from statistics import NormalDist

import numpy as np
import pytest

from midimatch_spark import load_hasher
from midimatch_spark.hashing.descriptors import Source
from midimatch_spark.rendering.composer import compose
from midimatch_spark.searching.prefilter import worth_following
from midimatch_spark.searching.screening import Screen, whole_files
from midimatch_spark.searching.steps import Query
from midimatch_spark.searching.tuning import SearchTuning
from midimatch_spark.settings import SearchSettings

FILE = load_hasher()
SEARCHER = FILE.searcher()
SIZES = [(10, 80), (10_000, 80_000), (1_000_000, 8_000_000)]  # recordings and windows


@pytest.fixture(scope="module")
def songs():
    return [FILE.hasher.encode_notes(compose(seed, bars=72)[0]) for seed in range(30, 42)]


def spliced(*passages):
    """A recording of some passages, each a tower's outputs with the first and the last of its hashes to take."""
    cut = [(one.hashes[a:b], one.coarse[a // 8 : b // 8], one.embedding[a:b]) for one, a, b in passages]
    encoded = type(passages[0][0])(*map(np.concatenate, zip(*cut, strict=True)))
    return SEARCHER.with_profiles([FILE.hasher.hashed(encoded, Source.ANALYSIS)])[0]


def places(song, recordings, plan):
    midi = FILE.hasher.hashed(song, Source.NOTES)
    return SEARCHER.index(recordings).nearest(midi, SEARCHER.chance(midi), plan).places()


@pytest.mark.parametrize("size", SIZES)
def test_a_passage_is_found_wherever_it_lies_in_a_long_track_of_other_music(songs, size):
    starts = range(0, 1760, 168)
    others = [(song, 0, 168) for song in songs[1:]]
    tracks = [spliced(*others[:n], (songs[0], 200, 360), *others[n:]) for n in range(len(starts))]
    found = places(songs[0], tracks, plan := SEARCHER.plan(*size))
    assert [found[n].audio_start for n in range(11)] == pytest.approx(list(starts), abs=80)
    assert all(plan.is_worth_verifying(place.hash_distance, 40, place.audio_count) for place in found.values())


@pytest.mark.parametrize("exhaustive", [False, True])
def test_a_faint_passage_in_a_long_track_pays_only_for_the_windows_of_a_song(songs, exhaustive):
    noise = np.random.default_rng(0).integers(0, 1 << 48, (2, len(songs[0].hashes)), dtype=np.uint64)
    faint = songs[0]._replace(hashes=songs[0].hashes ^ (noise[0] & noise[1]))
    others = [(song._replace(hashes=song.hashes[::-1], coarse=song.coarse[::-1]), 0, 240) for song in songs[1:]]
    plan = FILE.searcher(SearchSettings(exhaustive=exhaustive)).plan()
    found = places(songs[0], [spliced((faint, 200, 360)), spliced(*others[:4], (faint, 200, 360), *others[4:])], plan)
    as_a_clip, in_a_track = (NormalDist().cdf(found[n].hash_distance) for n in (0, 1))
    assert found[1].audio_start == 960
    assert 1e-7 < in_a_track < 16 * as_a_clip


def test_a_track_that_plays_the_song_in_order_is_nearer_than_one_that_has_the_same_passages_shuffled(songs):
    passages = [(songs[0], start, start + 120) for start in range(0, 720, 120)]
    found = places(songs[0], [spliced(*passages[::-1]), spliced(*passages)], SEARCHER.plan())
    assert found[1].hash_distance < found[0].hash_distance - 0.5


def test_a_large_store_screens_out_most_pairs_and_keeps_the_right_one_at_its_distance(songs, monkeypatch):
    tracks, entered = [spliced((song, 0, 720)) for song in songs], []
    small = places(songs[4], tracks, SEARCHER.plan(*SIZES[0]))
    noise = np.random.default_rng(0).integers(-50, 50, (100, *tracks[0].descriptors.shape), np.int8)
    unlike = [tracks[0]._replace(descriptors=rows) for rows in noise if cosine(songs[4], rows) < 0]
    assert len(unlike) > 30
    monkeypatch.setattr("midimatch_spark.searching.cascade.follow", spying(entered))
    large = places(songs[4], [*tracks, *unlike], SEARCHER.plan(*SIZES[2]))
    assert len(small) == len(tracks)
    assert next(iter(large.items())) == next(iter(small.items())) == (4, small[4])
    assert len(large) <= len(entered) < 15


def test_a_track_with_no_promising_window_is_followed_only_if_its_windows_fit_together(songs):
    plan = SEARCHER.plan(*SIZES[2])
    plan = plan._replace(tier=plan.tier._replace(promising=-np.inf, window=2.0))
    right = spliced((songs[0], 0, 720))
    other = spliced(*((song, 0, 80) for song in songs[1:10]))
    tracks = [other._replace(descriptors=right.descriptors), right]
    barely_alike = plan._replace(tier=plan.tier._replace(spread=cosine(songs[0], right.descriptors) / 1.75))
    assert list(places(songs[0], tracks, barely_alike)) == [1]


def test_a_track_that_is_only_faintly_alike_is_found_if_its_windows_line_up(songs):
    plan, track = SEARCHER.plan(*SIZES[2]), spliced((songs[0], 0, 720))
    own = whole_files([FILE.hasher.hashed(songs[0], Source.NOTES).descriptors])[0]
    noise = np.random.default_rng(0).normal(size=track.descriptors.shape)
    noise -= np.outer(noise @ own, own)
    alike = plan.tier.track / 3
    faint = alike * own + (1 - alike**2) ** 0.5 * noise / np.linalg.norm(noise, axis=1, keepdims=True)
    tracks = [track._replace(descriptors=np.rint(400 * faint).astype(np.int8))]
    assert list(places(songs[0], tracks, plan)) == [0]
    assert not places(songs[0], tracks, plan._replace(tier=plan.tier._replace(alike=1)))


@pytest.mark.parametrize("size", SIZES[:2])
def test_a_track_whose_windows_fit_no_better_than_chance_is_found_if_they_line_up(songs, size):
    """Its profile says that it is close to everything."""
    [track] = SEARCHER.with_profiles([spliced((songs[0], 0, 720))])
    midi = FILE.hasher.hashed(songs[0], Source.NOTES)
    index = SEARCHER.index([track._replace(profile=track.profile - 20)])
    plan = SEARCHER.plan(*size)
    plan = plan._replace(tier=plan.tier._replace(spread=cosine(songs[0], track.descriptors)))
    [screened] = Screen([track.descriptors]).screen([midi.descriptors], plan.tier)
    query = Query(midi, SEARCHER.space)
    assert worth_following(index, query, SEARCHER.chance(midi), screened, plan.tier).tolist() == [0]


def cosine(song, descriptors):
    return (whole_files([descriptors]) @ whole_files([FILE.hasher.hashed(song, Source.NOTES).descriptors]).T).item()


def spying(seeds):
    from midimatch_spark.searching.following import follow

    return lambda *arguments: seeds.extend(arguments[3]) or follow(*arguments)


def test_sixty_issues_of_a_record_crowd_out_nothing_unless_the_user_sets_a_limit(songs):
    issues = [spliced((songs[0], 0, 400))] * 60
    recordings = [*issues, spliced((songs[0], 400, 560)), *(spliced((song, 0, 160)) for song in songs[1:])]
    deeper, limited = (
        places(songs[0], recordings, FILE.searcher(settings).plan(len(recordings), 200))
        for settings in (SearchSettings(), SearchSettings(top_k=40))
    )
    assert (len(deeper), len(limited)) == (len(recordings), 40)


def test_a_larger_store_verifies_only_nearer_pairs_and_an_exhaustive_search_verifies_all():
    verified = [
        SEARCHER.plan(*size).is_worth_verifying(np.array([-2.0, -3.6, -5.0]), 9, 1000).tolist() for size in SIZES
    ]
    assert verified == [[True, True, True], [False, True, True], [False, False, True]]
    assert SEARCHER.plan(*SIZES[2]).is_worth_verifying(0.0, 1, 1000)
    assert FILE.searcher(SearchSettings(exhaustive=True)).plan(*SIZES[2]).is_worth_verifying(3.0, 40, 1000)


def test_the_scale_of_distances_rises_and_can_be_undone():
    tuning, scores = SearchTuning.of(FILE.space.tuning), np.linspace(-30, 5, 71)
    for is_long in (np.array(False), np.array(True)):
        assert (np.diff(tuning.distances(scores, is_long)) > 0).all()
        np.testing.assert_allclose(tuning.scores(tuning.distances(scores, is_long), is_long), scores, atol=1e-2)


@pytest.mark.parametrize("size", SIZES[1:])
def test_a_track_whose_fine_hashes_fit_nowhere_is_abandoned_before_it_is_followed(songs, size):
    right = spliced((songs[0], 0, 720))
    flipped = right._replace(hashes=right.hashes ^ np.uint64((1 << 48) - 1))
    midi, tier = FILE.hasher.hashed(songs[0], Source.NOTES), SEARCHER.plan(*size).tier
    [screened] = Screen([right.descriptors] * 2).screen([midi.descriptors], tier)
    arguments = SEARCHER.index([flipped, right]), Query(midi, SEARCHER.space), SEARCHER.chance(midi), screened
    assert worth_following(*arguments, tier).tolist() == [1]
    assert worth_following(*arguments, tier._replace(looks=[*tier.looks[:-1], -np.inf])).tolist() == [0, 1]


@pytest.mark.parametrize("clips", [2, 30])
def test_a_small_store_of_clips_and_tracks_gives_the_nearest_of_both_kinds(songs, clips):
    recordings = [spliced((songs[1 + n % 11], 16 * n, 16 * n + (160 if n < clips else 400))) for n in range(32)]
    plan = SEARCHER.plan(32, 100)._replace(strong=-np.inf)
    few, every = (places(songs[0], recordings, plan._replace(top_k=count)) for count in (5, 32))
    assert len(few) == 5
    assert list(few.items()) == list(every.items())[: len(few)]
