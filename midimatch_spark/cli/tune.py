"""Search the published aligners' parameters for your own music, and write a settings file."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from midimatch_spark.cli import options, stages
from midimatch_spark.cli.output import note, plain, print_rows
from midimatch_spark.errors import InputError, research_module


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--midi", nargs="+", action="extend", required=True, metavar="PATH")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.toml")
    parser.add_argument("--trials", type=options.positive, default=50, metavar="N", help="default: 50")
    parser.add_argument("--files", type=options.positive, default=40, metavar="N", help="most MIDI files to use (40)")
    parser.add_argument("--seed", type=int, default=0, choices=range(1 << 31), metavar="N")
    options.add_spark(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.runs.tune import tune
    from midimatch_spark.sources.items import content_id, items_under

    settings = options.settings_of(args)
    for library in ("optuna", "librosa"):
        research_module(library)
    options.check_not_input([args.out], [args.config or ""])
    stages.check_synthesizer(args, settings)
    files = {content_id(item.source): item.source for item in items_under(args.midi, "midi") if item.source}
    chosen = dict(sorted(files.items())[: args.files])  # by MD5, which is as good as at random
    note(f"Rendering an easy and a hard pair from each of {len(chosen)} MIDI files")

    def show_trial(number: int, error_s: float) -> None:
        note(f"Trial {number} of {args.trials}: {1000 * error_s:.1f} ms")

    engine = options.engine_of(args)
    tuned = tune(engine, chosen, settings.rerank.soundfont, trials=args.trials, seed=args.seed, on_trial=show_trial)
    if not tuned:
        raise InputError(f"{args.midi[0]}: no usable MIDI file")
    lines = [f"{name} = {json.dumps(value)}" for name, value in tuned.parameters.items()]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text("\n".join(["[align]", *lines, ""]))

    print(
        f"Mean error on the easy pairs: {1000 * tuned.error_s:.1f} ms. The gold standard has "
        f"{1000 * tuned.gold_standard_error_s:.1f}."
    )
    print("How well each confidence ranks the easy and hard pairs by error:")
    print_rows(list(tuned.normalisations[0]), tuned.normalisations)
    print(plain(f"Use it with: midimatch align MIDI AUDIO --out DIR --config {args.out}"))
