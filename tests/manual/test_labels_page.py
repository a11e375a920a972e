import re
import subprocess
import sys
from pathlib import Path

import jams

from midimatch_spark.media.midi import load_midi, sounding_pitch

PAGE = Path(__file__).parents[2] / "docs/labels.md"


def test_the_recipe_scores_the_notes_that_align_writes(run, collection, tmp_path):
    run(
        "align",
        collection / "midi/song-1.mid",
        collection / "audio/take-1.ogg",
        "--out",
        tmp_path / "aligned",
        "--jams",
    )
    notes, truth = load_midi(tmp_path / "aligned/aligned.mid").notes, jams.Annotation("note_midi")
    pitched = notes[~notes["drum"]]
    for note, pitch in list(zip(pitched, sounding_pitch(pitched), strict=True))[::2]:
        truth.append(time=note["start_s"], duration=note["end_s"] - note["start_s"], value=int(pitch))
    jams.JAMS([truth], {"duration": float(notes["end_s"].max())}).save(str(tmp_path / "reference.jams"))

    [recipe] = re.findall(r"## Score the notes.*?```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    printed = subprocess.check_output([sys.executable, "-c", recipe], cwd=tmp_path)
    assert round(float(printed), 2) == 0.67  # the reference has every other note: precision 1/2, and recall 1
