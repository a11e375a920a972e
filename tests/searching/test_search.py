import numpy as np
import pytest

from midimatch_spark import load_hasher
from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.hashing.grid import HASH_S
from midimatch_spark.hashing.space import Hashed
from midimatch_spark.media.audio import RATE, load_audio
from midimatch_spark.media.midi import load_midi
from midimatch_spark.searching.plan import SearchPlan
from midimatch_spark.searching.steps import Query
from midimatch_spark.settings import SearchSettings


@pytest.fixture(scope="module")
def file():
    return load_hasher()


@pytest.fixture(scope="module")
def clips(collection):
    return [load_audio(path) for path in sorted((collection / "audio").iterdir())]


def nearest(file, collection, song, sounds, keep=1):
    searcher, midi = file.searcher(), file.hasher.hash_midi(load_midi(collection / f"midi/song-{song}.mid"))
    index = searcher.index(searcher.with_profiles([file.hasher.hash_audio([sound]) for sound in sounds]))
    return index.nearest(midi, searcher.chance(midi), SearchPlan(10, keep)).places()


@pytest.mark.parametrize("keep", [1, 0.02])
def test_clip_in_another_key_is_found_with_its_place(file, collection, clips, keep):
    recording, place = next(iter(nearest(file, collection, 3, clips, keep).items()))
    assert (recording, place.semitones) == (2, -3)
    assert place.midi_end * HASH_S == pytest.approx(34 / 0.9, abs=3.5)


@pytest.mark.parametrize("keep", [1, 0.02])
def test_a_distance_belongs_to_the_pair_alone(file, collection, clips, keep):
    among, alone = (nearest(file, collection, 2, sounds, keep) for sounds in (clips, clips[1:2]))
    assert among.pop(1) == alone[0]
    assert all(alone[0].hash_distance < other.hash_distance - 1 for other in among.values())


@pytest.mark.parametrize("keep", [1, 0.02])
def test_a_song_is_found_inside_a_long_recording(file, collection, clips, keep):
    medley = np.concatenate([clips[5], clips[6], clips[4], clips[5][: 9 * RATE]])
    recording, place = next(iter(nearest(file, collection, 5, [clips[0], medley], keep).items()))
    assert recording == 1
    assert place.audio_start * HASH_S == pytest.approx(60, abs=8)


def test_the_cascade_lists_every_recording_of_a_small_store_and_finds_what_the_full_search_does(collection, clips):
    full, quick = (nearest(load_hasher(), collection, 3, clips, keep) for keep in (1, 0.01))
    assert len(quick) == len(clips)
    assert quick[2] == full[2]
    assert all(quick[number].hash_distance >= full[number].hash_distance for number in full)


@pytest.fixture(scope="module")
def crowd():
    """A hasher's searcher, a medley, and its reference clips, each alone and then six to a recording."""
    searcher = load_hasher().searcher()
    space, clips = searcher.space, searcher.space.reference_recordings()
    sixes = [zip(*(clip[1:3] for clip in clips[n : n + 6]), strict=True) for n in range(0, 240, 6)]
    longer = searcher.with_profiles([Hashed(0, *map(np.concatenate, six)) for six in sixes])
    return searcher, space.reference_midis()[0][1], clips + longer


@pytest.mark.parametrize("count", [1, 5, 40])
def test_the_nearest_few_are_the_first_of_all_though_most_pairs_take_no_fine_step(crowd, count, monkeypatch):
    searcher, midi, recordings = crowd
    index, chance, finely, taken = searcher.index(recordings), searcher.chance(midi), Query.finely, []
    everything = index.nearest(midi, chance, SearchPlan(len(recordings), 0.002)).places()
    monkeypatch.setattr(Query, "finely", lambda *arguments: taken.extend(arguments[2]) or finely(*arguments))
    assert (
        list(index.nearest(midi, chance, SearchPlan(count, 0.002)).places().items()) == list(everything.items())[:count]
    )
    assert len(everything) == len(recordings)
    # The search also takes every window of a long recording that it follows, and 40 recordings here are long.
    of_clips = [window for window in taken if window < 256]
    assert count <= len(taken) and len(of_clips) < 30 + 5 * count


def test_a_pair_that_the_coarse_hashes_would_stop_is_still_found_in_a_small_store(crowd):
    searcher, midi, recordings = crowd
    chance = searcher.chance(midi)
    ranked = searcher.index(recordings[:256]).nearest(midi, chance, SearchPlan(256, 0.002)).places()
    number, place = list(ranked.items())[60]
    copied = rotate(midi.hashes[:160], 4 * place.semitones, 48)
    clips = [clip._replace(hashes=copied) if n == number else clip for n, clip in enumerate(recordings[:256])]
    found = searcher.index(clips).nearest(midi, chance, SearchPlan(60, 0.002)).places()
    assert -3.3 < found[number].hash_distance < place.hash_distance


@pytest.mark.parametrize("keep", [1, 0.01])
def test_a_track_that_agrees_all_through_is_nearer_than_one_that_has_only_the_same_best_window(crowd, keep):
    searcher, midi, _ = crowd
    other = searcher.space.reference_midis()[0][2]
    shared = np.isin(np.arange(len(midi.hashes)) // 80, [5, 6])  # one window
    partly = Hashed(0, np.where(shared, midi.hashes, other.hashes), np.where(shared[::8], midi.coarse, other.coarse))
    partly, wholly = (
        searcher.index(searcher.with_profiles([one]))
        .nearest(midi, searcher.chance(midi), SearchPlan(1, keep))
        .places()[0]
        for one in (partly, midi)
    )
    assert partly.audio_start == 400
    assert wholly.hash_distance < 1.5 * partly.hash_distance < -10


def test_the_hasher_brings_its_cascade_and_the_settings_overrule_it():
    new = load_hasher()
    assert [new.searcher().plan(1, windows).keep for windows in (1, 249_999, 250_000)] == [0.0015, 0.0015, 0.0005]
    chosen = new.searcher(SearchSettings(cascade_from=10, cascade_keep=0.3))
    assert (
        chosen.plan(1, 9).keep,
        chosen.plan(1, 10).keep,
        new.searcher(SearchSettings(exhaustive=True)).plan(1, 10).keep,
    ) == (1, 0.3, 1)
