"""Compose and render a small collection, then match it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from midimatch_spark.cli import match, options
from midimatch_spark.cli.output import note

# The key and the tempo of each recording against its MIDI file. The last MIDI file has no recording.
_TAKES = ((0, 1.0), (2, 1.1), (-3, 0.9), (0, 1.2), (5, 1.0), None)
_ANALYSED = len(_TAKES) + 1  # the number of one more song, of which there is only an analysis


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("midimatch-demo"), metavar="DIR", help="default: %(default)s")
    options.add_spark(parser)


def run(args: Namespace) -> None:
    if not (args.out / "truth.csv").exists():
        note(f"Composing {_ANALYSED} songs in {args.out}. Song {len(_TAKES)} has no recording, and should find none.")
        write_collection(args.out, with_analysis=True)
    paths = {"midi": [str(args.out / "midi")], "audio": [str(args.out / "audio")], "out": str(args.out / "store")}
    match.run(Namespace(**vars(args) | paths, hasher=None, drop_missing=False, reset_settings=False))


def write_collection(folder: Path, *, with_analysis: bool = False) -> None:
    """Write `midi/`, `audio/` and `truth.csv`. The analysis is an imitated one, as Spotify's JSON."""
    import numpy as np

    from midimatch_spark.features.cqt import cqt
    from midimatch_spark.media.audio import at_level, write_audio
    from midimatch_spark.media.midi import write_notes
    from midimatch_spark.media.synthesis import synthesize
    from midimatch_spark.media.text import save_table
    from midimatch_spark.rendering.composer import compose, rearranged
    from midimatch_spark.rendering.imitation import as_spotify_json, imitate_analysis
    from midimatch_spark.rendering.performance import in_a_room

    rng, truth, rate = np.random.default_rng(0), [], 22050
    for name in ("midi", "audio"):
        (folder / name).mkdir(parents=True, exist_ok=True)

    def record(notes: np.ndarray, name: str) -> str:
        samples = in_a_room(synthesize(notes, start_s=4, end_s=34, rate=rate), rng)
        write_audio(folder / name, at_level(samples) + rng.normal(0, 0.003, len(samples)), rate)
        return name

    for number, take in enumerate(_TAKES, 1):
        notes, beat_s = compose(number, bars=24)
        row = {"midi": f"midi/song-{number}.mid", "audio": "", "kind": "absent"}
        (folder / row["midi"]).write_bytes(write_notes(notes, beat_s=beat_s))
        if take:
            played = rearranged(notes, semitones=take[0], stretch=take[1], program=68)
            row |= {"audio": record(played, f"audio/take-{number}.ogg"), "kind": "rendered"}
        truth.append(row)
    for number in (1, 2):
        record(compose(100 + number, bars=24)[0], f"audio/unrelated-{number}.ogg")
    if with_analysis:
        notes, beat_s = compose(_ANALYSED, bars=48)
        row = {"midi": f"midi/song-{_ANALYSED}.mid", "audio": f"audio/analysis-{_ANALYSED}.json", "kind": "analysis"}
        (folder / row["midi"]).write_bytes(write_notes(notes, beat_s=beat_s))
        samples = in_a_room(synthesize(rearranged(notes, semitones=1, stretch=1.05, program=68)), rng)
        analysis = imitate_analysis(cqt(samples), rng)
        analysis = analysis._replace(beats_s=np.arange(0, analysis.duration_s, 1.05 * beat_s))
        (folder / row["audio"]).write_text(as_spotify_json(analysis))
        truth.append(row)
    save_table(folder / "truth.csv", ("midi", "audio", "kind"), truth)
