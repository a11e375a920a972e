"""A precheck spares the judge most wrong candidates, and none of the right ones."""

import numpy as np
import pytest

import midimatch_spark as mm
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import read_midi, write_notes
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.reranking.judge import verdict_if_promising
from midimatch_spark.searching.tuning import SearchTuning
from midimatch_spark.settings import SearchSettings

FILE = mm.load_hasher()
HIGHEST_BAR = max(tier.glance_bar for tier in SearchTuning.of(FILE.space.tuning).tiers)


@pytest.fixture(scope="module")
def songs():
    """Each as its MIDI file, and as another band plays it."""
    scores = [compose(seed, bars=40)[0] for seed in range(60, 65)]
    played = (rearranged(notes, semitones=n - 2, stretch=1.03, program=65) for n, notes in enumerate(scores))
    return [(read_midi(write_notes(a)), at_level(synthesize(b))) for a, b in zip(scores, played, strict=True)]


def case(midi, samples):
    hashed, recording, judge = FILE.hasher.hash_midi(midi), FILE.hasher.hash_audio([samples]), FILE.judge
    sides = judge.read_midi(midi, "", hashed.embedding), judge.read_recording(recording.features)
    return *sides, FILE.searcher().place(hashed, recording)


@pytest.mark.parametrize("kind", ["clip", "whole", "passage among other music", "album", "few seconds"])
def test_a_right_pair_gets_its_full_verdict_even_if_its_hashes_were_far(songs, kind):
    (midi, own), others = songs[0], [samples for _, samples in songs[1:]]
    clip = own[20 * RATE : 50 * RATE]
    parts = {"clip": [clip], "whole": [own], "passage among other music": [others[0], clip, others[1]]}
    parts |= {"album": [*others, own, *others], "few seconds": [clip[: 5 * RATE]]}
    *sides, place = case(midi, np.concatenate(parts[kind]))
    far = place._replace(hash_distance=-3.0)
    assert verdict_if_promising(FILE.judge, *sides, far, HIGHEST_BAR) == FILE.judge.verdict(*sides, far)


@pytest.mark.parametrize("seconds", [30, 300])
def test_a_wrong_pair_is_not_verified_unless_there_is_no_bar(songs, seconds):
    noise = np.random.default_rng(0).normal(0, 0.1, len(songs[1][1])).astype(np.float32)
    *sides, place = case(songs[0][0], (songs[1][1] + noise)[: seconds * RATE])
    assert verdict_if_promising(FILE.judge, *sides, place, HIGHEST_BAR) == FILE.judge.unverified(place)
    assert verdict_if_promising(FILE.judge, *sides, place, 0) == FILE.judge.verdict(*sides, place)


def test_near_pairs_and_a_small_stores_first_two_need_no_precheck_nor_do_any_of_an_exhaustive_search():
    small, large = (FILE.searcher().plan(count, 8 * count) for count in (500, 1_000_000))
    assert [small.needs_precheck(*pair) for pair in ((-2.0, 2), (-2.0, 3), (-4.0, 3))] == [False, True, False]
    assert [large.needs_precheck(*pair) for pair in ((-4.0, 1), (-6.0, 9))] == [True, False]
    assert not FILE.searcher(SearchSettings(exhaustive=True)).plan(500, 4000).needs_precheck(0.0, 40)


def test_a_midi_file_is_not_parsed_for_a_precheck(songs):
    midi, recording, place = case(songs[0][0], songs[1][1][: 30 * RATE])
    unread = FILE.judge.read_midi(b"no MIDI file", "", FILE.hasher.hash_midi(songs[0][0]).embedding)
    assert FILE.judge.precheck(unread, recording, place) == FILE.judge.precheck(midi, recording, place)
    with pytest.raises(mm.InputError, match="not a MIDI file"):
        FILE.judge.verdict(unread, recording, place)
