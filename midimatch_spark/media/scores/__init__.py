"""Scores in MusicXML, which become MIDI files before anything else sees them.

`documents` opens the file, `notation` reads its bars, `repeats` puts them in order and `playing` writes them out. Those
are imported only for a score, so that a MIDI file costs nothing here.
"""

from importlib.util import find_spec

from midimatch_spark.errors import UnusableFile
from midimatch_spark.media import smf
from midimatch_spark.sources.collection import is_score_text

NEEDS_EXTRA = "a MusicXML score, which needs music21"
# Sequencer-specific events of a converted score, under the id that is kept for research.
MARK, PICKUP = b"\x7dmidimatch score", b"\x7dmidimatch pickup"
_ZIP = b"PK\3\4"


def as_midi(data: bytes) -> bytes:
    """Convert a score's bytes to a MIDI file's, and leave any others as they are. Raises `UnusableFile`."""
    if data.startswith(b"MThd") or not (data.startswith(_ZIP) or is_score_text(data)):
        return data
    from midimatch_spark.media.scores.documents import score_document

    document = score_document(data, is_zipped=data.startswith(_ZIP))
    if document is None:
        return data
    if not can_read_scores():
        raise UnusableFile(f"{NEEDS_EXTRA}. In the checkout, run: pip install '.[scores]', and repeat the command.")
    from midimatch_spark.media.scores.notation import read_score
    from midimatch_spark.media.scores.playing import played
    from midimatch_spark.media.scores.repeats import playing_order

    return played(read_score(document), playing_order(document))


def can_read_scores() -> bool:
    """Tell whether the extra `scores` is installed."""
    return find_spec("music21") is not None


def is_from_score(sequence: smf.Sequence) -> bool:
    """Tell whether `as_midi` wrote the file, so that its bar lines are an engraver's."""
    return any(sequence.payload(event) == MARK for event in sequence.metas(smf.SEQUENCER)[:1])


def has_pickup(sequence: smf.Sequence) -> bool:
    """Tell whether the first bar of a file that `is_from_score` is a pickup."""
    return PICKUP in map(sequence.payload, sequence.metas(smf.SEQUENCER))
