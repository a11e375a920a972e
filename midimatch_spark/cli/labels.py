"""Write a recording's note labels, in MusicNet's columns, from its MIDI file."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from midimatch_spark.cli import aligning, options
from midimatch_spark.cli.output import plain, print_rows
from midimatch_spark.errors import InputError


def configure(parser: ArgumentParser) -> None:
    options.add_pair(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="CSV")
    parser.add_argument(
        "--audition", nargs="?", const="", metavar="FILE", help="also write the recording with a tone at each label"
    )
    parser.add_argument("--force", action="store_true", help="label the pair even if it is not accepted")
    aligning.add_min_quality(parser)
    aligning.add_hasher(parser)


def run(args: Namespace) -> None:
    from midimatch_spark.alignment.quality import within_reach
    from midimatch_spark.labels import musicnet
    from midimatch_spark.media.audio import audition_rate, load_audio, write_audio
    from midimatch_spark.media.midi import load_midi
    from midimatch_spark.media.text import save_table
    from midimatch_spark.reranking.pair import align_recording

    settings, gaps = options.settings_of(args), args.out.with_suffix(".left-out.csv")
    audition = Path(args.audition or args.out.with_suffix(".audition.ogg"))
    if audition.suffix.lower() not in (".ogg", ".wav", ".flac", ".mp3"):
        raise InputError(f"{audition}: an audition's name must end in .ogg, .wav, .flac or .mp3")
    options.check_not_input([args.out, audition], [args.midi, args.audio])
    midi, samples = load_midi(args.midi), load_audio(args.audio)
    alignment = align_recording(midi, samples, settings, file=aligning.hasher_of(args), force=args.force)
    if not alignment.accepted:
        raise InputError(
            f"{args.midi} does not match {args.audio} (confidence {alignment.confidence:.3f}), so no labels were "
            "written. `midimatch align` shows the best attempt, and --force labels that."
        )
    least = aligning.min_quality_of(args)
    if args.force:
        least = within_reach(least, [stretch.quality for stretch in alignment.stretches])
    labels = musicnet.make_labels(midi, alignment, samples, settings.align, least)
    save_table(args.out, musicnet.COLUMNS, labels.notes)
    print(plain(f"{len(labels.notes):,} labels in {args.out}"))
    if labels.left_out:
        save_table(gaps, musicnet.LEFT_OUT, labels.left_out)
        print(plain(f"Left out, and listed in {gaps}:"))
        print_rows(musicnet.LEFT_OUT, labels.left_out)
    else:
        gaps.unlink(missing_ok=True)
    if args.audition is not None:
        rate = audition_rate(samples)
        audition.parent.mkdir(parents=True, exist_ok=True)
        write_audio(audition, musicnet.with_tones(load_audio(args.audio, rate=rate), rate, labels), rate)
        print(plain(f"Listen to {audition}"))
