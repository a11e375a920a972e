"""What someone does in a notebook."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from tables import DEMO_MATCHES, accepted

import midimatch_spark as mm


def test_an_alignment_shows_its_picture_and_plays_both_sides(collection):
    alignment = mm.align(collection / "midi/song-2.mid", collection / "audio/take-2.ogg")
    files = dict(re.findall(r'src="data:([\w/]+);base64,([^"]+)"', alignment._repr_html_()))
    assert base64.b64decode(files["image/png"]).startswith(b"\x89PNG")
    sound, rate = soundfile.read(io.BytesIO(base64.b64decode(files["audio/mpeg"])))
    assert len(sound) / rate == pytest.approx(np.ptp(alignment.audio_s), abs=3)
    left, right = np.abs(np.fft.rfft(sound[: 50 * 2048].T.reshape(2, 50, -1))).reshape(2, -1)
    assert 0.5 < np.corrcoef(left, right)[0, 1] < 0.99


def test_a_store_has_review_report_and_songs(store, tmp_path):
    opened = mm.open_store(store)
    assert len(opened.review([{"midi": Path("song-1.mid"), "audio": "take-1.ogg", "accepted": False}])) == 1
    frame = pd.DataFrame({"midi": ["song-1.mid", "song-2.mid"], "audio": ["take-1.ogg", "take-2.ogg"]})
    assert opened.review(frame.assign(accepted=[None, 0]))["accepted"].to_pylist() == [False]
    assert accepted(store) == [DEMO_MATCHES[0], *DEMO_MATCHES[2:]]
    with pytest.raises(mm.InputError, match="add the column accepted"):
        opened.review(frame)
    assert (
        "struck out" in Path(opened.report(tmp_path / "report", sample=1)).read_text().partition('id="data"')[2][:2000]
    )
    assert len(set(opened.songs()["song_id"].to_pylist())) == 6
