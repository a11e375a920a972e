"""Chords that charts seldom have, in bars that spell them out."""

import numpy as np
import pytest
from band import band, chord_at, sheet_of, steady

RARE = "G:maj G:aug C:maj Db:dim G:sus2 E:min A:hdim7 D:sus4 G:maj Ab:dim7 A:sus4 F#:dim E:sus2 C:aug B:hdim7 Eb:dim7"


def at_each_bar(chords, count=4, drums=True):
    sheet = sheet_of(band(chords, (count,), drums), steady(0.6), (count, 4))
    return [chord_at(sheet, steady(0.6)(count * (bar + 0.5))) for bar in range(len(chords.split()))]


@pytest.mark.parametrize(("count", "drums"), [(4, True), (3, False), (5, True)])
def test_diminished_augmented_and_suspended_bars_get_their_names_and_are_likely(count, drums):
    chords = at_each_bar(RARE, count, drums)
    assert [chord.label for chord in chords] == RARE.split()
    assert np.median([chord.confidence for chord in chords]) >= 0.8


def test_two_bars_of_one_rare_chord_are_one_chord():
    chords = at_each_bar("C:maj F:maj G:sus4 G:sus4 C:maj A:min G:maj C:maj")
    assert chords[2] == chords[3]
    assert (chords[2].label, chords[2].end_s - chords[2].start_s) == ("G:sus4", pytest.approx(4.8, abs=0.1))


def test_sevenths_that_the_keys_hold_are_named():
    chart = "C:maj7 A:7 D:min G:7 C:maj F:maj7 D:7 G:7 C:maj"
    assert [chord.label for chord in at_each_bar(chart)] == chart.split()
