"""A lead sheet's chords as a .lab file, and its keys in the aligned MIDI file."""

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.labels.keys import KEY_NAMES, SHARPS
from midimatch_spark.labels.note_labels import own_times
from midimatch_spark.labels.sheet import LeadSheet
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.signatures import KeySignature


def lab_of(sheet: LeadSheet) -> str:
    """Write the chords as the text of a .lab file: a line for each, with its start, its end and its name."""
    return "".join(f"{chord.start_s:.4f}\t{chord.end_s:.4f}\t{chord.label}\n" for chord in sheet.chords)


def aligned_midi(midi: Midi, alignment: Alignment, sheet: LeadSheet) -> bytes:
    """Write the MIDI file on the recording's clock, with the sheet's notes, and its keys as key signatures."""
    keys = [(key.start_s, _signature(key.label).message()) for key in sheet.keys]
    return retimed_midi(midi, alignment, keys, own_times(midi, alignment, sheet.notes))


def _signature(key: str) -> KeySignature:
    return KeySignature(0, int(SHARPS[KEY_NAMES.index(key)]), key.endswith(":minor"))
