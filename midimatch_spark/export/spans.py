"""Sets of seconds, each as a list of starts and ends."""

from collections.abc import Iterable, Sequence

Span = tuple[float, float]


def without(spans: Sequence[Span], gaps: Iterable[Span]) -> list[Span]:
    """Give what is left of some spans once the gaps are cut out."""
    for gap_start_s, gap_end_s in gaps:
        sides = (((start_s, min(end_s, gap_start_s)), (max(start_s, gap_end_s), end_s)) for start_s, end_s in spans)
        spans = [(start_s, end_s) for both in sides for start_s, end_s in both if end_s > start_s]
    return list(spans)


def length_s(spans: Iterable[Span]) -> float:
    """Add up some spans that do not overlap."""
    return sum(end_s - start_s for start_s, end_s in spans)


def joined(spans: Iterable[Span], seam_s: float = 0.0) -> list[Span]:
    """Put spans in order, and make one of those that overlap or lie no more than `seam_s` apart."""
    found: list[Span] = []
    for start_s, end_s in sorted(spans):
        if found and start_s - found[-1][1] <= seam_s:
            found[-1] = found[-1][0], max(found[-1][1], end_s)
        else:
            found.append((start_s, end_s))
    return found


def shared(spans: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    """Give the time that is in both sets."""
    return without(spans, without(spans, others))
