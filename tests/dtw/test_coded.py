import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from midimatch_spark.dtw import coded
from midimatch_spark.dtw.hamming import rotate
from midimatch_spark.training.codebook import learn_words


def plain(query, shares, penalty, skip):
    """The cost in bits of the best path for a window, and its last row. Each hash is given by its bits' shares."""
    totals, step = np.zeros(len(query) + 2), round(penalty / coded.UNIT)
    for share in shares:
        bits = np.abs(coded.bits_of(query) - share).sum(axis=1)
        distances = np.pad(bits // coded.UNIT + (bits % coded.UNIT >= coded.UNIT / 2), 1)
        distances[[0, -1]] = round(max(skip - penalty, 0) / coded.UNIT)
        before = np.concatenate([[np.inf, np.inf], totals])
        totals = distances + np.minimum(before[1:-1], np.minimum(before[2:], before[:-2]) + step)
    totals = totals.clip(max=255)
    return coded.UNIT * totals.min(), np.clip(totals.argmin() - 1, 0, len(query) - 1)


@given(st.integers(0, 1000), st.integers(1, 300), st.integers(0, 9), st.integers(0, 30))
def test_costs_are_those_of_the_plain_recursion_on_each_hashs_nearest_word(seed, rows, penalty, skip):
    rng = np.random.default_rng(seed)
    query, hashes = (rng.integers(0, 1 << 48, size, dtype=np.uint64) for size in (rows, 70))
    codebook = coded.Codebook(rng.integers(0, coded.SHARES + 1, (5, 48), dtype=np.uint8))
    shares = codebook.shares / coded.SHARES
    nearest = shares[(coded.bits_of(hashes)[:, None] != (shares > 0.5)).sum(axis=2).argmin(axis=1)]
    jobs = rng.integers(0, 30, 5), rng.integers(1, 40, 5), rng.integers(0, 12, 5)
    expected = [
        plain(query, np.roll(nearest[start : start + length], 4 * up, axis=1), penalty, skip)
        for start, length, up in zip(*jobs, strict=True)
    ]
    table = coded.tabulate(query, codebook, penalty=penalty, skip=skip)
    assert list(zip(*coded.best(table, codebook.encode(hashes), *jobs), strict=True)) == expected


def test_a_word_is_learnt_from_noisy_copies_of_it_in_every_key():
    rng, typical = np.random.default_rng(0), np.array([0xF3_0C50_A1E7], np.uint64)
    noise = np.bitwise_and.reduce(rng.integers(0, 1 << 48, (3, 600), dtype=np.uint64))  # one bit in eight
    codebook = coded.Codebook(learn_words(rotate(typical ^ noise, 4 * rng.integers(12, size=600), 48), rng, 1))
    exact = np.abs(codebook.shares / coded.SHARES - coded.bits_of(typical)).sum(axis=1)
    assert abs(exact.min() - 48 / 8) < 1
    assert codebook.distances(typical).ravel().tolist() == ((exact + coded.UNIT / 2) // coded.UNIT).tolist()
