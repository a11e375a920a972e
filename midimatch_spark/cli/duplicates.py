"""Group a store's recordings that are the same music, into its `duplicates` table."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, print_rows


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    options.add_format(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.build import build_digest
    from midimatch_spark.spark.progress import showing
    from midimatch_spark.spark.runs.identification import duplicates

    store = options.store_of(args)
    options.check_has_audio(store)
    options.check_knows_keys(store, store.hasher)
    with store.writing():
        inputs = [store.manifest.hash_audio.version, build_digest()]
        if store.manifest.duplicates.inputs != inputs or not store.is_whole("duplicates"):
            with showing("duplicates", store.spark):
                store.publish("duplicates", duplicates(store))
            store.manifest.duplicates.inputs = inputs
            store.save()
    rows = store.arrow("duplicates").sort_by([("group_id", "ascending"), ("audio_path", "ascending")]).to_pylist()
    note(f"{len(rows):,} files in {len({row['group_id'] for row in rows}):,} groups")
    print_rows(("group_id", "audio_id", "audio_path", "duration_s"), rows, args.format)
