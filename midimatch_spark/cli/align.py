"""Align one MIDI file to one recording or analysis, to the note."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from midimatch_spark.cli import aligning, options
from midimatch_spark.cli.output import plain


def configure(parser: ArgumentParser) -> None:
    options.add_pair(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--jams", action="store_true", help="also write the lead sheet and the notes: alignment.jams and alignment.lab"
    )
    aligning.add_hasher(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.api.alignment import align

    settings = options.settings_of(args)
    options.check_not_input([args.out / "aligned.mid", args.out / "audition.ogg"], [args.midi, args.audio])
    alignment = align(args.midi, args.audio, settings, args.hasher)
    alignment.save(args.out, jams=args.jams)
    verdict = "Accepted" if alignment.accepted else "Not accepted"
    print(f"{verdict}: confidence {alignment.confidence:.3f}, {alignment.semitones:+d} semitones.")
    print("That is by this pair's own evidence. `match` also weighs the other files of a store.")
    if alignment.octaves:
        print(f"Parts that sound in another octave were moved: {len(alignment.octaves)}. alignment.json lists them.")
    print(plain(f"Listen to {args.out / 'audition.ogg'}, and look at {args.out / 'alignment.png'}"))
