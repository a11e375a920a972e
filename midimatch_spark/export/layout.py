"""What a layout must say: which files a pair has, what is in them, and which files index the whole."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.quality import within_reach
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.media.midi import Midi, read_midi
from midimatch_spark.settings import AlignSettings
from midimatch_spark.sources.items import Source


class AlignedPair(NamedTuple):
    """One accepted pair, as an executor has it."""

    match: Mapping[str, Any]  # the two ids, `track_id`, `artist`, `title`, and the MIDI file's bytes as `midi`
    midi: Midi
    whole: Alignment
    sheet: LeadSheet
    min_quality: float
    settings: AlignSettings
    source: Source | None = None  # the recording's own file, for a layout that `holds_sound`
    fellows: Sequence["AlignedPair"] = ()  # the pairs that share its files there: those of an album's other songs

    @classmethod
    def of(cls, row: Mapping[str, Any], min_quality: float, settings: AlignSettings) -> "AlignedPair":
        """Unpack a row that has `midi`, `alignment` and `sheet` as bytes. A `min_quality` of 0 keeps every note."""
        whole, sheet = Alignment.from_bytes(row["alignment"]), LeadSheet.from_bytes(row["sheet"])
        min_quality = within_reach(min_quality, [stretch.quality for stretch in whole.stretches])
        return cls(
            row, read_midi(row["midi"]), whole, sheet if min_quality else sheet.with_every_note(), min_quality, settings
        )

    @property
    def alignment(self) -> Alignment:
        """The `whole` alignment, less its stretches under `min_quality`."""
        return self.whole.at_least(self.min_quality)


class Entry(NamedTuple):
    """One pair's place in the data set. The fields from `name` on are its recording's."""

    midi_id: str
    shown_midi_paths: Sequence[str]  # these two are from the PATH that they were found under
    audio_id: str
    shown_audio_path: str
    confidence: float
    song: str
    name: str  # safe on any file system, and no other recording's
    folder: str  # `A/B/C/name`, as in the Lakh data set
    number: int  # from 1, and its own for as long as the folder lasts
    split: str  # one of `splits.SIDES`


class Layout(NamedTuple):
    """A way to lay out a data set. A path is a template, into which the fields of an `Entry` are formatted."""

    paths: Mapping[str, str]  # for each kind of file that a pair has. The first holds its labels.
    contents: Callable[[AlignedPair], Mapping[str, bytes]]  # of each kind
    indexes: Callable[[Sequence[Entry]], Mapping[str, str]]  # the path and text of each file about the whole
    pairs_at_once: int  # whose files come to some tens of megabytes
    analysis_path: str | None = None  # where a copy of each analysis's HDF5 file goes, if anywhere
    holds_sound: bool = False  # so it takes no analysis, and only each recording's best MIDI files

    def files_of(self, entry: Entry) -> dict[str, str]:
        """Give the path of each kind of a pair's files, within the export."""
        return {kind: path.format(**entry._asdict()) for kind, path in self.paths.items()}
