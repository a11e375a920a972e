"""Give each recording of an export its side of the split, and tell the user what they would not expect of it."""

from collections import Counter
from collections.abc import Mapping, Sequence

from midimatch_spark.export.folder import ExportFolder
from midimatch_spark.export.groups import Groups, read_groups
from midimatch_spark.export.splits import Shares, families_of
from midimatch_spark.runs.store import Say, WorkingStore
from midimatch_spark.store.schemas import Row

_MOST_NAMED = 10  # in one line


def groups_for(
    store: WorkingStore, folder: ExportFolder, path: str | None, accepted: Sequence[Row], say: Say
) -> Groups:
    """Give the groups of the accepted recordings: those of the file at `path`, or else those that the folder has."""
    paths = {pair["audio_id"]: pair["audio_path"] for pair in accepted}
    if path is None:
        return folder.groups_before(paths)
    groups, unknown = read_groups(path, store.arrow("recordings", ["audio_id", "paths", "track_id"]))
    if unknown:
        say(f"{path} names recordings that the store does not have: {some(unknown)}")
    if ungrouped := sorted(paths[audio_id] for audio_id in paths.keys() - groups.keys()):
        say(f"{path} gives these recordings no group, so they are split by song alone: {some(ungrouped)}")
    return {audio_id: groups.get(audio_id, []) for audio_id in paths}


def sides_of(
    store: WorkingStore,
    folder: ExportFolder,
    shares: Shares,
    groups: Groups,
    pairs: Sequence[Row],
    accepted: Sequence[Row],
    say: Say,
) -> dict[str, str]:
    """Map song ids and audio ids to sides. Every accepted match joins recordings, even one that is not in `pairs`."""
    families = families_of(
        ((pair["song_id"], pair["audio_id"]) for pair in accepted),
        {pair["audio_id"]: pair["title"] for pair in accepted},
        groups,
    )
    paths = {pair["audio_id"]: pair["audio_path"] for pair in pairs}
    sizes = Counter(families[audio_id] for audio_id in paths)
    families = {member: family for member, family in families.items() if family in sizes}
    # The store's sides are by song. Nearly every group has a song in training there, so none would be left to test.
    key = f"{shares.test:g} {shares.validation:g}"
    remembered = {} if groups else store.manifest.export.sides.get(key, {})
    sides = folder.split(families, shares, remembered, groups, sizes if groups else None)
    before = remembered | folder.sides_before
    moved = [f"{paths[at]} from {before[at]} to {sides[at]}" for at in paths if before.get(at, sides[at]) != sides[at]]
    if moved:
        cause = "songs or groups" if groups else "songs"
        say(f"Recordings changed side, since their {cause} were joined or the shares changed: {some(sorted(moved))}")
    if groups:
        say(_by_groups(Counter(sides[audio_id] for audio_id in paths), sizes, shares))
    else:
        store.manifest.export.sides[key] = remembered | sides
        store.save()
    return sides


def some(items: Sequence[str]) -> str:
    """List the first few of some names in one line."""
    more = f", and {len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more


def _by_groups(counts: Mapping[str, int], sizes: Mapping[str, int], shares: Shares) -> str:
    """Groups are large and songs chain them together, so the shares may be far from what was asked."""
    line = f"Recordings, split by groups: {', '.join(f'{counts[side]:,} in {side}' for side in shares.sides)}."
    if empty := [side for side in shares.sides if not counts[side]]:
        has_enough = len(sizes) >= len(shares.sides)
        mend = "The folder's earlier sides bind them: choose a new folder." if has_enough else "Give smaller groups."
        line += f" None is left for {empty[0]}, as groups and shared songs join up to {max(sizes.values()):,}. {mend}"
    return line
