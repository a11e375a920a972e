import re
from pathlib import Path

import pytest

import midimatch_spark
from midimatch_spark import MidimatchError
from midimatch_spark.dtw import coded, hamming, striped
from midimatch_spark.searching import keys


def test_every_module_with_hand_written_vectors_has_a_known_answer():
    sources = {file: file.read_text() for file in Path(midimatch_spark.__file__).parent.rglob("*.py")}
    by_hand = re.compile(r"^from (midimatch_spark.dtw.lanes|llvmlite) import", re.MULTILINE)
    unchecked = [file.name for file, text in sources.items() if by_hand.search(text) and "KnownAnswer(" not in text]
    assert unchecked == ["lanes.py"]  # it has the operations, and no kernel


@pytest.mark.parametrize(
    ("module", "kernel", "known"),
    [
        (keys, "_likely_keys", keys.KNOWN_ANSWER),
        (striped, "_scan", striped.KNOWN_ANSWER),
        (coded, "_scan", coded.KNOWN_ANSWER),
        *((hamming, "_scan", known) for known in hamming.KNOWN_ANSWERS.values()),
    ],
)
def test_a_kernel_that_gets_one_number_wrong_is_never_used(monkeypatch, module, kernel, known):
    known.check()
    right = getattr(module, kernel)

    def wrong(*arguments):
        result = right(*arguments)
        arguments[-1].flat[3] += 3  # the first row is clipped, and the last lane is padding
        return result

    monkeypatch.setattr(module, kernel, wrong)
    monkeypatch.setattr(known, "_passed", False)
    for _ in range(2):
        with pytest.raises(MidimatchError, match=r"wrong answers.*NUMBA_CPU_NAME=generic"):
            known.example()  # which calls the kernel as the search does
