"""How right the lead sheets are, and how well their confidences hold, on the test songs. It needs no Spark.

    python benchmarks/lead_sheets.py DATA WORK [charts] [parts] [renders]

`charts` labels the test analyses, and writes the surest pair of each to WORK/jams, for `score_charts.py` too.
`parts` looks for the sung part in files whose lyrics and names are hidden. `renders` plays the surest transcription of
some tracks at the record's pace, and labels that sound from the track's other transcriptions: whole, and 30 s of it.
"""

import json
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jams
import mir_eval
import numpy as np
import pandas as pd

from midimatch_spark import load_hasher
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.errors import InputError
from midimatch_spark.labels import parts
from midimatch_spark.labels.jams_files import jams_of
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.sheet import MELODY, Beat, LeadSheet, Span
from midimatch_spark.labels.shipped import shipped_networks
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.lyrics import lyrics_of
from midimatch_spark.media.midi import load_midi
from midimatch_spark.media.synthesis import synthesize
from midimatch_spark.training import label_truth as truth
from midimatch_spark.training.charts import Track, accepted_pairs, chart_tracks, kept, unpacked

RENDERS, CLIP_START_S, CLIP_S = 5, 60, 30


def downbeat_f(beats: Sequence[Beat], bars: pd.DataFrame) -> float:
    downbeats = [beat for beat in beats if beat.beat == 1]
    times_s = np.array([beat.time_s for beat in downbeats])[truth.beats_right(downbeats, bars)[1] > 0]
    return mir_eval.beat.f_measure(bars.start_s.to_numpy(), times_s, truth.BEAT_S)


def tonic_right(keys: Sequence[Span], tonics: pd.DataFrame) -> bool:
    """Whether the keys that last longest on both sides have one tonic."""
    ours = pd.DataFrame(keys)
    longest = ((rows.end_s - rows.start_s).groupby(rows.label).sum().idxmax() for rows in (ours, tonics))
    return len(set(map(truth.pitch_class, longest))) == 1


def section_f(sections: Sequence[Span], true: pd.DataFrame) -> float:
    right, judged = truth.sections_right(sections, true)
    return 2 * (right @ judged) / max(judged.sum() + len(truth.boundaries_s(true)[0]), 1)


def naming_f(sections: Sequence[Span], true: pd.DataFrame) -> float:
    """The F-measure of "these two seconds are in sections of one name"."""
    times_s = np.arange(*truth.boundaries_s(true)[1:])
    ours, theirs = (
        names == names[:, None]
        for names in (truth.labels_at(one, times_s, "") for one in (pd.DataFrame(sections), true))
    )
    return 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())


def report(title: str, labelled: list[tuple[LeadSheet, Track]], *, calibration: bool = False) -> None:
    def each(judge, labels: str, kind: str, **options) -> list:
        return [judge(getattr(sheet, labels), track.truth(kind), **options) for sheet, track in labelled]

    def by_time(compare) -> float:
        right, seconds = map(
            np.concatenate, zip(*each(truth.chords_right, "chords", "chord", compare=compare), strict=True)
        )
        return right @ seconds / seconds.sum()

    print(
        f"{title}, {len(labelled)} tracks: chords {by_time(mir_eval.chord.majmin):.1%},",
        f"with sevenths {by_time(mir_eval.chord.sevenths):.1%},",
        f"and bass notes {by_time(mir_eval.chord.sevenths_inv):.1%};",
        f"downbeats {np.mean(each(downbeat_f, 'beats', 'bar')):.3f};",
        f"tonic {np.mean(each(tonic_right, 'keys', 'tonic')):.1%};",
        f"sections {np.mean(each(section_f, 'sections', 'section')):.3f},",
        f"their names {np.mean(each(naming_f, 'sections', 'section')):.3f}",
    )
    judges = {
        "chords": (truth.chords_right, "chord"),
        "beats": (truth.beats_right, "bar"),
        "keys": (truth.keys_right, "tonic"),
        "sections": (truth.sections_right, "section"),
    }
    for labels, (judge, kind) in judges.items() if calibration else ():
        confidence = np.array([label.confidence for sheet, _ in labelled for label in getattr(sheet, labels)])
        truth.calibration(labels, confidence, *map(np.concatenate, zip(*each(judge, labels, kind), strict=True)))


def on_charts(tracks: list[Track], work: Path) -> None:
    labelled, alone, spent_s = [], [], 0.0
    for track in tracks:
        pairs = [(load_midi(path), alignment) for path, _, alignment in track.pairs]
        alone.append((lead_sheets(track.analysis, pairs[:1])[0], track))
        started = time.process_time()
        labelled.append((sheet := lead_sheets(track.analysis, pairs)[0], track))
        spent_s += time.process_time() - started
        (folder := work / "jams" / track.analysis.track_id).mkdir(parents=True, exist_ok=True)
        (folder / "best.jams").write_text(jams_of(*pairs[0], sheet, track.analysis._asdict()))
    report("All transcriptions", labelled, calibration=True)
    report("The surest alone", alone)
    print(f"{spent_s / sum(len(track.pairs) for track in tracks):.3f} s of CPU time for each pair")


def check_files(folder: Path) -> None:
    """Validate every JAMS file but for its notes, which take long, and have mir_eval score each against itself."""
    for path in (paths := list(folder.rglob("*.jams"))):
        content = json.loads(path.read_text())
        for annotation in content["annotations"]:
            if annotation["namespace"] in ("note_midi", "onset"):
                del annotation["data"][3:]
        jam = jams.JAMS(**content)
        jam.validate(strict=True)
        found = {annotation.namespace: annotation for annotation in jam.annotations}
        assert jams.eval.chord(found["chord"], found["chord"])["root"] > 0.99
        mir_eval.beat.validate(*[found["beat"].to_event_values()[0]] * 2)
        mir_eval.util.validate_intervals(found["segment_open"].to_interval_values()[0])
        for key in found["key_mode"].data:
            mir_eval.key.validate_key(key.value.replace(":", " "))
    print(f"{len(paths)} JAMS files are valid, and mir_eval reads them")


def on_parts(title: str, paths: list[Path], *, by_name: bool) -> None:
    """The truth is the part that the lyrics fall on, or else the part named as the melody."""
    rows, basses = [], []
    for path in paths:
        try:
            midi = load_midi(path)
        except InputError:
            continue
        numbers = np.unique(midi.pitched["part"])
        named, bass = parts.named_roles(midi, numbers).T
        if (sung := named if by_name else parts.sung_parts(midi, numbers, lyrics_of(midi))).any():
            found = parts.part_roles(midi, parts.roles_of(midi, [], shipped_networks(), names=False))
            surest = int(np.argmax([part.confidence * (part.role == MELODY) for part in found]))
            rows.append((found[surest].confidence, sung[surest] and found[surest].role == MELODY, 1))
            basses += [
                (part.confidence, is_it, 1)
                for part, is_it in zip(found, bass, strict=True)
                if part.role == "bass" and bass.any()
            ]
    truth.calibration(f"{title}, {len(rows)} files", *np.array(rows, float).T)
    if basses:
        truth.calibration(f"its {len(basses)} basses, against their names", *np.array(basses, float).T)


def on_renders(tracks: list[Track], work: Path) -> None:
    found: dict[str, list] = {"Analyses": [], "Renders": [], "Clips of the renders": []}
    for track in [track for track in tracks if len(track.pairs) > 1][:RENDERS]:
        (path, _, alignment), *others = track.pairs
        notes, name = placed_notes(load_midi(path), alignment).notes, track.analysis.track_id
        samples = kept(work / f"renders/{name}.pickle", lambda notes=notes: at_level(synthesize(notes)))
        found["Analyses"].append(
            (lead_sheets(track.analysis, [(load_midi(one), its) for one, _, its in others[:2]])[0], track)
        )
        clipped = track.labels.assign(
            **{edge: (track.labels[edge] - CLIP_START_S).clip(0, CLIP_S) for edge in ("start_s", "end_s")}
        )
        clipped = clipped[
            (clipped.end_s > clipped.start_s) & ((clipped.kind != "bar") | (track.labels.start_s >= CLIP_START_S))
        ]
        clip = samples[CLIP_START_S * RATE :][: CLIP_S * RATE]
        for title, sound, labels in (("Renders", samples, track.labels), ("Clips of the renders", clip, clipped)):
            paths = {one.path for one in others[:2]}
            pairs = kept(
                work / f"renders/{name} {title}.pickle",
                lambda sound=sound, paths=paths: accepted_pairs(load_hasher(), sound, paths),
            )
            if pairs:
                sheet = lead_sheets(sound, [(load_midi(one.path), one.alignment) for one in pairs])[0]
                found[title].append((sheet, track._replace(labels=pd.DataFrame(labels))))
    for title, labelled in found.items():
        report(title, labelled, calibration=title != "Analyses")


def main(data: Path, work: Path, wanted: list[str]) -> None:
    tracks = [track for track in chart_tracks(load_hasher(), data, work, "test") if track.pairs]
    if "charts" in wanted:
        on_charts(tracks, work)
        check_files(work / "jams")
    if "parts" in wanted:
        on_parts("Karaoke files", unpacked(data / "songs/test.tar.xz", work), by_name=False)
        on_parts("POP909", sorted(data.glob("pop909/test/*.mid")), by_name=True)
    if "renders" in wanted:
        on_renders(tracks, work)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="mir_eval|jsonschema")
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or ["charts", "parts", "renders"])
