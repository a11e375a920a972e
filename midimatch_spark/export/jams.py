"""A JAMS file and a file of chords for each pair, filed as in the Lakh data set and with its indexes."""

from midimatch_spark.export import lakh
from midimatch_spark.export.layout import AlignedPair, Layout
from midimatch_spark.export.target_files import target_file, targets_path
from midimatch_spark.labels.jams_files import jams_of
from midimatch_spark.labels.sheet_files import lab_of

_JAMS = "jams/{folder}/{midi_id}.jams"


def contents(pair: AlignedPair) -> dict[str, bytes]:
    """Give all of the pair's labels as JAMS, and its chords alone as a .lab file."""
    jams = jams_of(pair.midi, pair.alignment, pair.sheet, pair.match).encode()
    return {"jams": jams, "lab": lab_of(pair.sheet).encode(), "targets": target_file(pair, jams)}


LAYOUT = Layout(
    paths={"jams": _JAMS, "lab": "jams/{folder}/{midi_id}.lab", "targets": targets_path(_JAMS)},
    contents=contents,
    indexes=lakh.indexes,
    pairs_at_once=100,
)
