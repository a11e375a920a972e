from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from tables import rows

import midimatch_spark as mm
from midimatch_spark.labels import labelling
from midimatch_spark.labels.sheet import Beat, LeadSheet, Span, SungSyllable
from midimatch_spark.report.listing import listed, to_preview
from midimatch_spark.report.parts import part_rows
from midimatch_spark.report.previews import preview
from midimatch_spark.report.strip import strip, with_clicks
from midimatch_spark.runs.pairs import verdict_of
from midimatch_spark.store import schemas

BEATS = [Beat(10 + n / 2, n // 4 + 1, n % 4 + 1, 4, 4, 0.9) for n in range(8)]


def test_the_strip_shows_its_own_stretch_and_keeps_lyrics_as_text():
    chords = [Span(0, 9, "C:maj", 0.9), Span(9, 12, "Eb:min7/b3", 0.9), Span(12, 14, "G:maj/5", 0.5)]
    lyrics = [SungSyllable(11, 12, "</text><script>&\x01", "line", 0.9), SungSyllable(15, 16, "later", "word", 0.9)]
    image = ElementTree.fromstring(strip(LeadSheet(20, 1, chords, [], BEATS, [], [], lyrics), 10, 14))
    texts = {one.text: (int(one.get("x")) // 100, "doubtful" in one.get("class")) for one in image.findall("{*}text")}
    assert texts == {
        "Ebm7/b3": (10, False),
        "G/5": (12, True),
        "bar 1": (10, False),
        "bar 2": (12, False),
        "</text><script>&": (11, False),
    }


def test_a_click_falls_on_each_beat_and_is_louder_on_a_downbeat():
    loudest = np.abs(with_clicks(np.zeros(16_000, np.float32), 8000, BEATS, 11)).reshape(-1, 400).max(axis=1)
    assert np.flatnonzero(loudest).tolist() == [0, 10, 20, 30]
    assert loudest[20] > 2 * loudest[10]


def test_the_parts_table_names_instruments_and_drops_a_name_that_all_parts_share():
    rows = part_rows(["track 1 channel 3 program 34: Song"], ["track 1 channel 1 program 74: Song"])
    assert [(row["instrument"], row["name"], row["heard"]) for row in rows] == [
        ("Flute", "", False),
        ("Fingered Bass", "", True),
    ]


def test_no_two_names_of_the_strip_overlap():
    sections = [Span(0, 10.3, "A", 0.9), Span(10.3, 20, "B", 0.9)]
    keys = [Span(0, 10.2, "C:major", 0.9), Span(10.2, 20, "F#:minor", 0.9)]
    image = ElementTree.fromstring(strip(LeadSheet(20, 1, [], keys, [], sections, [], []), 10, 14))
    baselines = {one.text: int(one.get("y")) for one in image.findall("{*}text")}
    assert set(baselines) == {"Section B", "in F# minor"}
    assert abs(baselines["Section B"] - baselines["in F# minor"]) >= 15


def test_previews_go_to_the_likeliest_mistakes_and_to_one_check_in_ten():
    def row(name, confidence, accepted, rank=1, reviewed=False):
        ids = {"midi_id": name, "audio_id": "a", "rank": rank, "accepted": accepted, "reviewed": reviewed}
        return ids | {"confidence": confidence, "log_odds": 20 * confidence - 10, "q_value": 0.5}

    rows = [row(f"sure {n:02}", 1 - n / 10_000, True) for n in range(30)]
    rows += [row("weak", 0.8, True), row("nearly", 0.6, False, 2), row("decided", 0.7, False, 3, reviewed=True)]
    rows += [row("best try", 0, False), row("hopeless", 0, False, 2)]
    pairs = listed(schemas.as_table(rows, schemas.MATCH), 0.9)
    statuses = dict(zip(pairs["midi_id"].to_pylist(), pairs["status"].to_pylist(), strict=True))
    expected = {"weak": "accepted", "nearly": "doubtful", "decided": "struck out", "best try": "unlikely"}
    assert statuses == expected | {f"sure {n:02}": "accepted" for n in range(30)}
    chosen = pairs.take(to_preview(pairs, 10))["midi_id"].to_pylist()
    assert chosen == ["nearly", "weak", *(f"sure {n}" for n in range(29, 22, -1)), "sure 00"]


def test_a_preview_listens_for_no_notes_which_it_does_not_show(collection, matched, monkeypatch):
    monkeypatch.delattr(labelling, "heard_files")
    match = next(row for row in rows(matched, "matches") if row["accepted"])
    midi = Path(match["midi_path"]).read_bytes()
    files = preview(match["audio_path"], midi, verdict_of(match), True, mm.Settings(), mm.load_hasher())
    assert b"bar 2" in files["strip"]
