"""Train a hasher, a note model or the fingerprint autoencoder.

Examples and checkpoints are kept in --work, so the same command resumes a run that was stopped.
"""

from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from midimatch_spark.cli import options
from midimatch_spark.errors import InputError

NOTE_MODELS = ("cqt", "spectrogram", "log-spectrogram", "relugram", "mlp", "cnn")
_OWN_OPTIONS = {
    "hasher": (
        "midi",
        "audio",
        "pairs",
        "store",
        "background",
        "soundfont",
        "preset",
        "from_scratch",
        "start",
        "trials",
        "strangers",
        "analyses_only",
        "keep_towers",
    ),
    "notes": ("midi", "data", "soundfont", "model"),
    "fingerprints": ("audio",),
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("what", nargs="?", choices=_OWN_OPTIONS, default="hasher", help="default: hasher")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the weights file to write")
    parser.add_argument("--work", type=Path, metavar="DIR", help="default: FILE.work")
    parser.add_argument("--steps", type=options.positive, metavar="N", help="the most batches to train on")
    parser.add_argument("--seed", type=int, default=0, choices=range(1 << 31), metavar="N")
    options.add_spark(parser)
    data = parser.add_argument_group("what to learn from")
    for name, text in (
        ("--midi", "MIDI files alone, to be rendered"),
        ("--audio", "recordings: for fingerprints, or to find the track IDs in --pairs"),
        ("--background", "hasher: unrelated recordings or analyses, as wrong pairs and to mix underneath"),
        ("--strangers", "hasher: more MIDI files, not rendered, for the e-values and the descriptors"),
        ("--soundfont", "soundfonts to render with; name one twice to use it more"),
    ):
        data.add_argument(name, nargs="+", action="extend", default=[], metavar="PATH", help=text)
    data.add_argument(
        "--pairs", metavar="CSV", help="hasher: columns midi, audio and optionally song; `pair` writes one"
    )
    data.add_argument("--store", metavar="STORE", help="hasher: a store's accepted matches")
    data.add_argument("--data", metavar="DIR", help="notes: MusicNet, or an export in its layout")
    how = parser.add_argument_group("how")
    how.add_argument("--preset", choices=("paper",), help="hasher: the published system")
    how.add_argument("--from-scratch", action="store_true", help="hasher: do not start from the shipped weights")
    how.add_argument(
        "--start",
        metavar="NAME|FILE",
        help="hasher: the one to start from; with no data, an old file to convert",
    )
    how.add_argument("--analyses-only", action="store_true", help="hasher: train only the tower for analyses")
    how.add_argument("--keep-towers", action="store_true", help="hasher: train no tower, and fit all else again")
    how.add_argument("--trials", type=options.positive, metavar="N", help="hasher: search the hyperparameters first")
    how.add_argument("--model", choices=NOTE_MODELS, help="notes: default cqt")


def run(args: Namespace) -> None:
    for name in {name for names in _OWN_OPTIONS.values() for name in names} - set(_OWN_OPTIONS[args.what]):
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to `train {args.what}`")
    if args.start and (args.preset or args.from_scratch):
        raise InputError("--start goes with neither --preset nor --from-scratch")
    if args.preset and (args.analyses_only or args.strangers):
        raise InputError("--preset goes with neither --analyses-only nor --strangers")
    if args.analyses_only and args.from_scratch:
        raise InputError("--analyses-only needs to start from a hasher that reads analyses, such as the shipped one")
    if args.keep_towers and (args.preset or args.from_scratch or args.analyses_only or args.trials or args.steps):
        raise InputError("--keep-towers trains nothing, so it goes with no flag that says how to train")
    if args.preset and not args.out:
        from midimatch_spark.model.registry import paper_weights

        args.out = paper_weights()
    if not args.out or args.out.is_dir():
        raise InputError("name the weights file to write with --out FILE")
    from midimatch_spark.media.synthesis import find_soundfont

    args.work = args.work or args.out.with_name(args.out.name + ".work")
    args.soundfont = [str(Path(find_soundfont(path)).absolute()) for path in args.soundfont] or [""]
    import_module(f"midimatch_spark.cli.train_{args.what}").run(args)
