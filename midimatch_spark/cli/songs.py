"""Group a store's MIDI files by song and by arrangement, from their notes.

It needs no recordings: `midimatch hash-midi` makes a store that is enough.
"""

import shlex
from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, plain


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.songs import group_songs

    store = options.store_of(args)
    counts = group_songs(store, note)
    print(
        "Songs: {files:,} MIDI files are {songs:,} songs, in {arrangements:,} arrangements ({sketched:,} files read "
        "and {compared:,} pairs compared in this run)".format(**counts)
    )
    query = "select song_id, representative, paths from songs join midis using (midi_id) order by 1, 2 desc"
    print(plain(f"To see them: midimatch sql {shlex.quote(store.path)} '{query}'"))
