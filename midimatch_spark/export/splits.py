"""Split a data set by song, into recordings for training, for validation and for testing."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from midimatch_spark.errors import InputError
from midimatch_spark.export.groups import Groups
from midimatch_spark.songs.groups import groups_of
from midimatch_spark.songs.titles import title_key

TRAIN, VALIDATION, TEST = SIDES = ("train", "validation", "test")
_ROUNDING = 1e-9


class Shares(NamedTuple):
    """The shares of the songs that are held out."""

    test: float = 0.1
    validation: float = 0.0

    def check(self) -> None:
        """Raise `InputError` for shares that cannot be."""
        if not (self.test >= 0 and self.validation >= 0 and sum(self) <= 1 + _ROUNDING):
            raise InputError(
                f"the test share ({self.test:g}) and the validation share ({self.validation:g}) must each be 0 or "
                "more, and add up to 1 at most"
            )

    @property
    def sides(self) -> list[str]:
        """The sides that should have songs."""
        shares = {TRAIN: 1 - sum(self), TEST: self.test, VALIDATION: self.validation}
        return [side for side, share in shares.items() if share > _ROUNDING]

    def drawn(self, song: str) -> str:
        """Give the side that a song's id alone decides. The two shares are taken from opposite ends of the draw."""
        draw = _draw(song)
        return TEST if draw < self.test else VALIDATION if draw >= 1 - self.validation else TRAIN


def families_of(
    pairs: Iterable[tuple[str, str]], titles: Mapping[str, str | None], named_groups: Groups | None = None
) -> dict[str, str]:
    """Name the family of each song, recording and group: all that must be on one side. `pairs` are (song, audio) ids.

    Songs are of one family if a chain of shared recordings, or of recordings of one title or one of the
    `named_groups`, joins them. A family is named after its lowest song id.
    """
    pairs = list(pairs)
    keys = {audio_id: title_key(title or "") for audio_id, title in titles.items()}
    titled = [(f"title {key}", audio_id) for audio_id, key in keys.items() if key]
    grouped = [(f"group {name}", audio_id) for audio_id, names in (named_groups or {}).items() for name in names]
    groups = groups_of([*pairs, *titled, *grouped])
    lowest = {groups[song]: song for song, _ in sorted(pairs, reverse=True)}
    return {member: lowest[groups[member]] for pair in (*pairs, *grouped) for member in pair}


def split_of(
    families: Mapping[str, str], shares: Shares, settled: Mapping[str, str], sizes: Mapping[str, int] | None = None
) -> dict[str, str]:
    """Give each member of `families` its family's side. `settled` has the sides that some members had before.

    If those differ within a family, the first of `SIDES` wins: what a model has trained on can never test it.
    A side that the draw leaves empty takes a family that had no side before, if another side can spare one.
    With `sizes`, which count each family's recordings, the shares are of those, and new families are dealt to fit them.
    """
    earlier = defaultdict(list)
    for member in sorted(settled.keys() & families.keys()):
        earlier[families[member]].append(settled[member])
    drawn = {family: shares.drawn(family) for family in sorted(set(families.values()), key=_draw)}
    kept = {family: min(had, key=SIDES.index) for family, had in earlier.items()}
    sides = drawn | kept if sizes is None else _dealt(list(drawn), kept, sizes, shares)
    for side in shares.sides:
        counts = Counter(sides.values())
        if not counts[side]:
            new = [family for family in sides if family not in earlier]
            spare = [family for family in new if counts[sides[family]] > 1 or (side == TRAIN and len(sides) == 1)]
            if sizes:
                spare = sorted(spare, key=sizes.__getitem__)[:1]
            sides |= dict.fromkeys(spare[:1] if side == TEST else spare[-1:], side)
    return {member: sides[family] for member, family in families.items()}


def _dealt(
    families: Sequence[str], kept: Mapping[str, str], sizes: Mapping[str, int], shares: Shares
) -> dict[str, str]:
    """Hold out each new family in turn if that brings a side nearer its share. A draw might test on the largest."""
    lacking = {TEST: shares.test, VALIDATION: shares.validation, TRAIN: 0.0}
    lacking = {side: share * sum(sizes.values()) for side, share in lacking.items()}
    for family, side in kept.items():
        lacking[side] -= sizes[family]
    sides = dict(kept)
    for family in families:
        if family not in kept:
            wanting = (side for side in (TEST, VALIDATION) if sizes[family] < 2 * lacking[side])
            sides[family] = side = next(wanting, shares.sides[0])
            lacking[side] -= sizes[family]
    return sides


def _draw(song: str) -> float:
    """A number from 0 up to 1. A song's id is the lowest of several, and so is not evenly spread itself."""
    return int.from_bytes(hashlib.sha256(song.encode()).digest()[:6]) / 2**48
