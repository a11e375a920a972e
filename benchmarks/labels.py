"""Score `export --format jams --best` against people's labels: pianists' notes and beats, sung melodies, and charts.

    python benchmarks/labels.py ../shared/data WORK MuseScore_General_Full.sf3 [--beside CHECKOUT] [--only piano]

Each kind is matched and exported as a user would, and scored by the scorers beside the research data. The test
performances are rendered with the soundfont, on which nothing was trained. `musicxml` is the same performances,
from their scores in MusicXML. `--beside` measures another checkout too.
"""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

import pandas as pd
from releases import THIS, Release

KINDS = ("piano", "musicxml", "melodies", "charts")


def inputs(kind: str, data: Path, work: Path, soundfont: str) -> tuple[list[Path], Path, Path]:
    """Give the folders of MIDI files, that of the recordings, and the truth."""
    tools = data.parent / "tools"
    if kind in ("piano", "musicxml"):
        audio = work / "piano-test"
        make = [tools / "score_piano.py", "render", data / "piano/test", soundfont, audio]
        midi, truth = [data / "piano/test" / ("scores" if kind == "piano" else kind)], data / "piano/test"
    else:
        audio = work / "analyses-test"
        make = [tools / "make_msd_files.py", data / "analyses/test/tracks.parquet", audio]
        midi, truth = [data / "charts/test/midi"], data / "charts/test/labels.parquet"
    if kind == "melodies":
        midi += [data / "melodies/test/midi", data / "analyses/test/midi"]
        truth = data / "melodies/test/melodies.parquet"
    if not audio.exists():
        subprocess.run([sys.executable, *make], check=True, stdout=sys.stderr)
    return midi, audio, truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("soundfont")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--only", choices=KINDS, nargs="+", default=KINDS)
    args = parser.parse_args()
    data, work = args.data.resolve(), args.work.resolve()
    sys.path.append(str(data.parent / "tools"))
    releases = [Release(checkout.resolve(), work) for checkout in (args.beside, THIS) if checkout]
    for kind in args.only:
        midi, audio, truth = inputs(kind, data, work, args.soundfont)
        figures = {}
        for release in releases:
            release.cold(f"match {kind}", "match", "--midi", *midi, "--audio", audio, "--out", kind)
            cost = release.cold(f"export {kind}", "export", kind, "--out", f"{kind}-out", "--format", "jams", "--best")
            scorer = importlib.import_module("score_piano" if kind == "musicxml" else f"score_{kind}")
            scores = scorer.score(truth, release.folder / f"{kind}-out")
            figures[release.name] = scores | {"export_cpu_s": cost["cpu_s"]}
        print(f"{kind}\n{pd.DataFrame(figures).round(3)}\n", flush=True)


if __name__ == "__main__":
    main()
