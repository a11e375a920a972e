"""The report in a browser, used with a mouse and keys as a person would."""

import json
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from tables import rows

from midimatch_spark.cli import main
from midimatch_spark.media.text import read_table
from midimatch_spark.report.page import render_page

NAME = '<img src=x onerror=alert(1)> "$x" <!--<script>.mid'
LAPTOP, PHONE = {"width": 1280, "height": 620}, {"width": 360, "height": 640}


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def project(collection, tmp_path_factory):
    """A `store` of two matches and a MIDI file with none, and its `report`, which has previews of the matches."""
    project = tmp_path_factory.mktemp("project")
    (project / "in</script>").mkdir(parents=True)
    copies = {"midi/song-1.mid": f"script>/{NAME}", "midi/song-2.mid": "second.mid", "midi/song-6.mid": "lonely.mid"}
    for source, target in (copies | {"audio/take-1.ogg": "a.ogg", "audio/take-2.ogg": "b.ogg"}).items():
        shutil.copy(collection / source, project / "in<" / target)
    (project / "in</bad.mid").write_text("<b>")
    assert main(["match", "--midi", f"{project}/in<", "--audio", f"{project}/in<", "--out", f"{project}/store"]) == 0
    assert main(["report", f"{project}/store", "--out", f"{project}/report", "--sample", "2"]) == 0
    return project


@pytest.fixture(scope="module")
def served(project):
    """The report's address under the server of `python -m http.server`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=project)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/report/"
        server.shutdown()


@pytest.fixture
def visit(browser, project):
    """Open tabs of one browser. None may have an error or a dialog, or ask anything of another host."""
    problems = []

    def new_tab(address=None, size=LAPTOP):
        page = context.new_page()
        page.set_viewport_size(size)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog))
        page.on("requestfailed", lambda request: "ABORTED" in request.failure or problems.append(request))
        page.on("request", lambda one: one.url.startswith(("file:", "blob:", "http://127.")) or problems.append(one))
        page.goto(address or (project / "report/index.html").as_uri())
        return page

    with browser.new_context() as context:
        context.set_default_timeout(20_000)
        yield new_tab
    assert not problems


def column(page, title):
    place = page.locator("#columns th").all_text_contents().index(title) + 1
    return page.locator(f"#matches td:nth-child({place})").all_text_contents()


def ratings(page):
    return {
        name: rating for name, rating in zip(column(page, "MIDI file"), column(page, "Rating"), strict=True) if rating
    }


def choose(page, name):
    page.get_by_role("cell", name=name, exact=True).click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def until(page, condition):
    """The page's policy forbids the `eval` with which Playwright itself waits."""
    for _ in range(400):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(50)
    pytest.fail(f"never came true: {condition}")


def saved(page, file):
    with page.expect_download() as download:
        press(page, "Save ratings as CSV")
    download.value.save_as(file)
    return {row["midi"].rpartition("/")[2]: row["rating"] for row in read_table(file, ("midi", "rating"))}


def with_data(project, folder, change):
    """Write the report's page again, with other data and no previews."""
    text = (project / "report/index.html").read_text()
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1]) | {"previews": {}}
    change(data)
    (folder / "index.html").write_text(render_page(data))
    return (folder / "index.html").as_uri()


def test_the_page_shows_and_explains_the_store_and_keeps_names_as_text(visit):
    page = visit()
    statuses = dict(zip(column(page, "MIDI file"), column(page, "Status"), strict=True))
    assert statuses == {NAME: "accepted", "second.mid": "accepted", "lonely.mid": "unlikely"}
    choose(page, NAME)
    until(page, "picture.naturalWidth === 1200 && strip.naturalWidth > 1000")
    assert "Fingered Bass" in page.inner_text("#parts")
    assert "1 in hash-midi: not a MIDI file" in page.inner_text("#rejects")
    assert "3 distinct and usable" in page.inner_text("#stages")
    assert "2 accepted\nmidimatch takes it for right" in page.inner_text("#statuses")
    assert page.inner_text("#above").startswith("2 of 3")
    page.locator("#threshold").fill("0")
    assert page.inner_text("#above").startswith("3 of 3")
    press(page, "Confidence")
    assert column(page, "MIDI file")[0] == "lonely.mid"
    page.fill("#search", "LONELY")
    choose(page, "lonely.mid")
    assert column(page, "MIDI file") == ["lonely.mid"]
    assert "has no preview" in page.inner_text("#problem")


def test_the_keys_work_after_each_click_of_the_mouse(visit):
    page = visit()
    first, second, _ = column(page, "MIDI file")
    for rating, control in enumerate(("#play", "#seek", "#fade", "#mute", "#sheet"), 1):
        page.click(control)
        page.keyboard.press(str(rating))
        assert ratings(page) == {first: str(rating)}
    page.keyboard.press("c")
    until(page, "recording.currentSrc.endsWith('-clicks.mp3') && !recording.paused")
    page.get_by_role("button", name="Wrong song").click()
    page.keyboard.type("j4 ", delay=20)
    assert ratings(page) == {first: "1", second: "4"}
    until(page, "recording.paused && synthesis.paused && play.textContent === 'Play'")


@pytest.mark.parametrize("is_served", [False, True])
def test_both_sounds_seek_together_and_mute_together(visit, served, is_served):
    page = visit(served if is_served else None)
    press(page, "Play")
    until(page, "synthesis.currentTime > 0")
    press(page, "Pause")
    page.click("#strip", position={"x": 1500, "y": 60})
    until(page, "!recording.seeking")
    assert page.evaluate("recording.currentTime") == pytest.approx(15, abs=0.05)
    until(page, "Math.abs(synthesis.currentTime - 15) < 0.1")
    press(page, "Play")
    until(page, "synthesis.currentTime > 15.2 && Math.abs(synthesis.currentTime - recording.currentTime) < 0.1")
    press(page, "Pause")
    assert page.evaluate("playhead.offsetLeft - sheet.scrollLeft - sheet.clientWidth / 3") == pytest.approx(0, abs=3)
    page.locator("#fade").fill("1")
    assert page.evaluate("[recording, synthesis].map((one) => Math.round(one.volume))") == [0, 1]
    page.locator("#fade").fill("0.5")
    page.get_by_label("Mute").click()
    assert page.evaluate("recording.muted && synthesis.muted")


def test_tabs_share_their_ratings_and_one_can_be_removed(visit, tmp_path):
    one, other = visit(), visit()
    for page, name, rating in ((one, NAME, "5"), (other, "second.mid", "2"), (one, "lonely.mid", "1")):
        choose(page, name)
        page.keyboard.press(rating)
    press(one, "0 No rating")
    until(other, "count.textContent === '2 rated.'")
    assert ratings(visit()) == ratings(other) == {NAME: "5", "second.mid": "2"}
    assert saved(other, tmp_path / "a.csv") == {NAME: "5", "second.mid": "2", "lonely.mid": ""}


def test_sorted_by_rating_each_pair_is_rated_in_turn(visit):
    page = visit()
    press(page, "Rating")
    names = column(page, "MIDI file")
    choose(page, names[0])
    page.keyboard.type("5j4j3")
    assert ratings(page) == dict(zip(names, "543", strict=True))


def test_a_rating_is_saved_after_its_pair_has_left_the_list(visit, project, tmp_path):
    page = visit()
    choose(page, "lonely.mid")
    page.keyboard.press("1")
    page.goto(with_data(project, tmp_path, lambda data: data.update(pairs={name: [] for name in data["pairs"]})))
    assert saved(page, tmp_path / "a.csv") == {"lonely.mid": "1"}


@pytest.mark.parametrize("size", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_play_and_the_ratings_are_on_the_first_screen_and_nothing_overflows(visit, size):
    page = visit(size=size)
    for name in ("Play", "5 Perfect"):
        box = page.get_by_role("button", name=name).bounding_box()
        assert box["y"] + box["height"] < size["height"] - 50
    choose(page, NAME)
    assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]


@pytest.mark.ci_only
def test_a_hundred_thousand_pairs_are_searched_and_walked_through_a_page_at_a_time(visit, project, tmp_path):
    def many(data):
        numbers = range(100_000)
        data["pairs"] = {name: values[:1] * len(numbers) for name, values in data["pairs"].items()}
        data["pairs"]["midi"] = list(numbers)
        data["midi"] = {"id": [f"{n:032}" for n in numbers], "path": [f"Bj\u00f6rk/{n}.mid" for n in numbers]}

    page = visit(with_data(project, tmp_path, many))
    assert len(column(page, "MIDI file")) == 100
    choose(page, "99.mid")
    page.keyboard.type("j3")
    assert (ratings(page), page.inner_text("#range")) == ({"100.mid": "3"}, "101 to 200 of 100,000")
    page.fill("#search", "bjork 99999")
    assert column(page, "MIDI file") == ["99999.mid"]


@pytest.mark.ci_only
def test_a_decision_made_in_the_browser_is_in_the_export_after_files_are_added(
    visit, run, project, collection, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(project / "store", "store")
    page = visit()
    for name, button in ((NAME, "5 Perfect"), ("lonely.mid", "1 Wrong song")):
        choose(page, name)
        press(page, button)
    saved(page, tmp_path / "ratings.csv")
    [result] = run("evaluate", "store", "--ratings", "ratings.csv", "--format", "json")
    assert (result["rated"], result["auroc"], result["precision"]) == (2, 1, 1)
    choose(page, "second.mid")
    press(page, "2 Alignment failed")
    saved(page, tmp_path / "ratings.csv")

    run(*page.inner_text("#command").split()[1:])
    run("match", "--midi", collection / "midi/song-3.mid", "--audio", collection / "audio/take-3.ogg", "--out", "store")
    run("export", "store", "--out", "dataset")
    assert {row["midi_name"] for row in read_table("dataset/manifest.csv", ("midi_name",))} == {NAME, "song-3.mid"}
    assert sum(row["reviewed"] for row in rows(tmp_path / "store", "matches")) == 3
