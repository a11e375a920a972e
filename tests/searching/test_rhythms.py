import pytest

from midimatch_spark import load_hasher
from midimatch_spark.rendering.composer import compose, rearranged
from midimatch_spark.searching import rhythms

HASHER = load_hasher().hasher
NOTES = compose(30, bars=72)[0]


def agreement(**changes):
    played = HASHER.encode_notes(rearranged(NOTES, **changes)).hashes
    return rhythms.agreement(HASHER.encode_notes(NOTES).hashes, rhythms.laid_out(rhythms.rhythm_of(played)[None]))[0]


def test_a_rhythm_agrees_in_any_key_and_less_the_further_its_tempo_is():
    assert agreement(semitones=5) == pytest.approx(1, abs=0.02)
    assert 0.95 > agreement(stretch=1.03) > agreement(stretch=1.2) > 0.55


@pytest.mark.parametrize("count", [1, 20, 21, 60])
def test_a_file_too_short_for_some_lags_has_a_rhythm_all_the_same(count):
    hashes = HASHER.encode_notes(NOTES).hashes[:count]
    found = rhythms.agreement(hashes, rhythms.laid_out(rhythms.rhythm_of(hashes)[None]))[0]
    assert found == pytest.approx(float(count > 21), abs=0.02)
