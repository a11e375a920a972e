import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from midimatch_spark.labels.sheet import Beat, LeadSheet, Span, SungSyllable
from midimatch_spark.report.parts import part_rows
from midimatch_spark.report.strip import strip, with_clicks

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


def test_the_report_works_in_a_browser_and_its_ratings_can_be_evaluated(run, collection, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    name, folder = '<img src=x onerror=alert(1)> "$x" <!--<script>.mid', tmp_path / "in<"
    (folder / "script>").mkdir(parents=True)
    for source, target in (
        ("midi/song-1.mid", f"script>/{name}"),
        ("midi/song-6.mid", "lonely.mid"),
        ("audio/take-1.ogg", "a.ogg"),
    ):
        shutil.copy(collection / source, folder / target)
    (folder / "bad.mid").write_text("<b>")
    run("match", "--midi", folder, "--audio", folder, "--out", tmp_path / "store")
    run("report", tmp_path / "store", "--out", tmp_path / "report")

    with sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=chromium).new_page(), []
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(
                event,
                lambda problem: (
                    problems.append(problem) if "ABORTED" not in str(getattr(problem, "failure", "")) else None
                ),
            )
        page.on(
            "request",
            lambda request: None if request.url.startswith(("file:", "data:", "blob:")) else problems.append(request),
        )
        page.goto((tmp_path / "report/index.html").as_uri())
        names = page.locator("#matches td:nth-child(2)")
        assert names.all_inner_texts() == [name, "lonely.mid"]
        assert page.evaluate("picture.naturalWidth") == 1200
        assert page.evaluate("strip.naturalWidth") > 1000
        assert "Fingered Bass" in page.inner_text("#parts")
        assert "1 in hash-midi: not a MIDI file" in page.inner_text("#rejects")
        page.keyboard.press("5")
        page.evaluate("document.getElementById('recording').play()")
        page.locator("#fade").fill("1")
        page.evaluate(
            "new Promise((moved, stuck) => { synthesis.ontimeupdate = moved; setTimeout(stuck, 20000) }).then(() => 0)"
        )
        assert page.evaluate("[...document.querySelectorAll('audio')].map(a => Math.round(a.volume))") == [0, 1]
        page.keyboard.press("c")
        page.evaluate(
            "new Promise((done) => (recording.readyState > 2 ? done() : (recording.oncanplay = () => done())))"
        )
        page.evaluate("recording.pause()")
        assert page.evaluate("recording.currentSrc").endswith("-clicks.mp3")
        page.locator("#strip").click(position={"x": 900, "y": 60})
        page.evaluate("new Promise((done) => setTimeout(done, 200))")
        assert page.evaluate("recording.currentTime") == pytest.approx(9, abs=0.05)
        assert page.evaluate("playhead.offsetLeft - sheet.scrollLeft - sheet.clientWidth / 3") == pytest.approx(
            0, abs=3
        )
        page.get_by_role("button", name="Confidence").click()
        assert names.all_inner_texts() == ["lonely.mid", name]
        page.fill("#search", "LONELY")
        names.click()
        page.get_by_role("button", name="1 Wrong song").click()
        assert page.inner_text("#above").startswith("1 of 2")
        page.locator("#threshold").fill("0")
        assert page.inner_text("#above").startswith("2 of 2")
        with page.expect_download() as download:
            page.click("#save")
        download.value.save_as(tmp_path / "ratings.csv")
    assert not problems
    [result] = run("evaluate", tmp_path / "store", "--ratings", tmp_path / "ratings.csv", "--format", "json")
    assert (result["rated"], result["auroc"], result["precision"]) == (2, 1, 1)
