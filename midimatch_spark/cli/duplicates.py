"""Group a store's recordings that are the same music, into its `duplicates` table."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_format(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.identification import check_has_audio, update_duplicates
    from midimatch_spark.runs.opening import reading

    store = options.store_of(args)
    check_has_audio(store, note)
    reading(store, note, ())
    with store.writing():
        update_duplicates(store)
    rows = store.arrow("duplicates").sort_by([("group_id", "ascending"), ("audio_path", "ascending")]).to_pylist()
    note(f"{len(rows):,} files in {len({row['group_id'] for row in rows}):,} groups")
    print_rows(("group_id", "audio_id", "audio_path", "duration_s"), rows, args.format)
