"""The order in which a score's bars are played, with every repeat taken.

A performance that takes fewer is then this one with cuts, which the aligner finds. The signs are read from the XML:
music21 ignores the attributes that say what a jump does, and refuses repeat signs that do not pair up.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from midimatch_spark import limits
from midimatch_spark.errors import UnusableFile

_MOST_TIMES = 32  # that one passage is played
# The attributes of <sound>, and what a score says that has only the words.
_WORDS = {
    "dacapo": r"d\.? ?c\b.*|.*\bda capo\b.*",
    "dalsegno": r"d\.? ?s\b.*|.*\bdal segno\b.*",
    "fine": r"(il )?fine\W*",
    "tocoda": r"(to|al) coda\b.*",
    "coda": r"coda\W*",
    "segno": r"segno\W*",
}
_JUMPS = {"dacapo", "dalsegno"}
_LONGEST_WORDS = 3  # bars


@dataclass
class _Signs:
    """Those of one bar, in any part. `ending` has the passes on which it is played, and is empty for all of them."""

    opens: bool = False
    closes: bool = False
    times: int | None = None
    ending: set[int] = field(default_factory=set)
    marks: set[str] = field(default_factory=set)  # keys of `_WORDS`


def playing_order(document: Element) -> list[int]:
    """List the bars' indices. After a da capo or dal segno nothing is repeated, and the last ending is taken."""
    bars = _signs(document)
    order: list[int] = []
    taken, jumped = Counter[int](), set[int]()
    at = start = 0
    turn, returned_from = 1, -1
    while at < len(bars):
        bar, is_return = bars[at], at <= returned_from
        leaves_endings = at > 0 and bars[at - 1].ending and not bar.ending
        if (bar.opens or leaves_endings) and at != start:
            start, turn = at, 1
        if bar.ending and (_last_pass(bars, at) if is_return else turn) not in bar.ending:
            at += 1
            continue
        order.append(at)
        if len(order) > limits.SCORE_BARS:
            raise UnusableFile(f"more than the limit of {limits.SCORE_BARS:,} bars, with its repeats. Split it.")
        if is_return and "fine" in bar.marks:
            at = returned_from + 1  # which is the end, unless another movement follows
            start, turn = at, 1
        elif is_return and (coda := _coda_from(bars, at, returned_from)):
            at = start = coda
            turn = 1
        elif bar.closes and not is_return and _goes_back(bar, taken[at]):
            taken[at] += 1
            at, turn = start, turn + 1
        elif bar.marks & _JUMPS and at not in jumped:
            jumped.add(at)
            returned_from, at = at, _return_to(bars, at)
        else:
            at += 1
            if bar.closes and not bar.ending:  # a later repeat sign with no opening goes back to here
                start, turn = at, 1
    return order


def _goes_back(bar: _Signs, taken: int) -> bool:
    """An ending sends the player back each time that it is played."""
    return taken < (len(bar.ending) or min(bar.times or 2, _MOST_TIMES) - 1)


def _last_pass(bars: list[_Signs], at: int) -> int:
    """The highest number among the endings from this bar on."""
    last = 0
    while at < len(bars) and bars[at].ending:
        last = max(last, *bars[at].ending)
        at += 1
    return last


def _return_to(bars: list[_Signs], at: int) -> int:
    segnos = [n for n in range(at + 1) if "segno" in bars[n].marks]
    return segnos[-1] if "dalsegno" in bars[at].marks and segnos else 0


def _coda_from(bars: list[_Signs], at: int, returned_from: int) -> int | None:
    """Where the coda starts, if this bar leads to it. A coda's sign that comes before the jump back marks the exit."""
    if not bars[at].marks & {"tocoda", "coda"}:
        return None
    later = range(returned_from + 1, len(bars))
    return next(
        (n for n in later if "coda" in bars[n].marks), later[0] if "tocoda" in bars[at].marks and later else None
    )


def _signs(document: Element) -> list[_Signs]:
    parts = [part.findall("measure") for part in document.findall("part")]
    bars = [_Signs() for _ in range(max(map(len, parts), default=0) + 1)]
    for measures in parts:
        ending = set[int]()
        for n, measure in enumerate(measures):
            marks = _marks(measure)
            bars[n].marks |= marks - _JUMPS
            bars[_section_end(measures, n)].marks |= marks & _JUMPS
            _add_repeats(bars, n, measure)
            brackets = measure.findall("barline/ending")
            for bracket in brackets:
                if bracket.get("type") == "start":
                    ending = _numbers(bracket.get("number", "")) or _numbers(bracket.text or "") or {1}
            bars[n].ending |= ending
            if bars[n].closes or any(bracket.get("type") != "start" for bracket in brackets):
                ending = set()
    _mend_endings(bars)
    return bars[:-1]


def _section_end(measures: list[Element], n: int) -> int:
    """Words such as "Menuetto da capo" start a bar or two before the double bar at which they count."""
    near = range(n, min(n + _LONGEST_WORDS, len(measures)))
    ruled = (m for m in near if any(one.get("location") != "left" for one in measures[m].findall("barline")))
    return next(ruled, n)


def _add_repeats(bars: list[_Signs], n: int, measure: Element) -> None:
    for barline in measure.findall("barline"):
        is_left = barline.get("location") == "left"
        for repeat in barline.findall("repeat"):
            if repeat.get("direction") == "forward":
                bars[n + (barline.get("location") == "right")].opens = True
            elif n or not is_left:
                bars[n - is_left].closes = True
                bars[n - is_left].times = max(_numbers(repeat.get("times", "")), default=None)


def _mend_endings(bars: list[_Signs]) -> None:
    """Draw a first ending out to its repeat sign, and drop brackets of no repeat, so that no bar is lost."""
    first = 0
    while first < len(bars):
        stop = first
        while stop < len(bars) and bars[stop].ending:
            stop += 1
        if stop > first and not any(bar.closes for bar in bars[first:stop]):
            following = next((n for n in range(stop, len(bars)) if bars[n].ending or bars[n].opens), 0)
            if following and bars[following].ending and bars[following - 1].closes:
                for bar in bars[stop:following]:
                    bar.ending = bars[stop - 1].ending
                continue
            for bar in bars[first:stop]:
                bar.ending = set()
        else:
            _renumber(bars[first:stop])
        first = stop + 1


def _renumber(endings: list[_Signs]) -> None:
    """Give each ending a pass on which the player really gets there, as where both are called the first."""
    turn, previous, passes = 1, None, set[int]()
    for bar in endings:
        written = bar.ending
        if written != previous:
            passes = written if min(written) <= turn <= max(written) else set(range(turn, turn + len(written)))
        bar.ending, previous = passes, None if bar.closes else written
        turn += len(passes) * bar.closes


def _marks(measure: Element) -> set[str]:
    sounds = [*measure.findall("sound"), *measure.findall("direction/sound")]
    marks = {name for name in _WORDS for sound in sounds if sound.get(name, "no") != "no"}
    marks |= {name for name in ("segno", "coda") if measure.find(f".//{name}") is not None}
    for words in measure.iter("words"):
        text = " ".join((words.text or "")[:100].casefold().split())
        marks |= {name for name, pattern in _WORDS.items() if re.fullmatch(pattern, text)}
    return marks


def _numbers(text: str) -> set[int]:
    return {int(number) for number in re.findall(r"\d{1,3}", text[:100])} - {0}
