"""Write a page on which to look at, hear and rate a store's matches."""

from argparse import ArgumentParser, Namespace

from midimatch_spark.cli import options
from midimatch_spark.cli.output import note, plain
from midimatch_spark.errors import InputError


def configure(parser: ArgumentParser) -> None:
    options.add_store(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="a folder or a URI")
    parser.add_argument("--sample", type=options.positive, default=100, metavar="N", help="most matches to show (100)")


def run(args: Namespace) -> None:
    from midimatch_spark.report.page import GENERATOR
    from midimatch_spark.runs.opening import reading
    from midimatch_spark.runs.report import INDEX, write_report

    store = options.store_of(args)
    store.require("matches")
    out = store.engine.storage_at(args.out)
    index = f"{args.out.rstrip('/')}/{INDEX}"
    if (earlier := out.read(INDEX)) is not None and GENERATOR.encode() not in earlier[:500]:
        raise InputError(f"{index}: exists, and is not a midimatch report. Choose another --out.")
    settings = reading(store, note, ("align",))
    store.engine.check_synthesizer(settings.rerank.soundfont)
    with store.showing("report") as progress:
        progress.steps = 1
        write_report(store, out, args.sample, settings)
    print(plain(f"Open {index}"))
