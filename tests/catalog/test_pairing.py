import numpy as np
import pytest
import soundfile

from midimatch_spark.catalog.entries import Entry, read_catalog
from midimatch_spark.catalog.pairing import Pairer
from midimatch_spark.media.text import read_table

ENTRIES = [
    Entry("help", "The Beatles", "Help!"),
    Entry("yesterday", "The Beatles", "Yesterday - Remastered 2009"),
    Entry("boxer", "Simon & Garfunkel", "The Boxer"),
    Entry("joga", "Björk", "Jóga"),
    Entry("gambler", "Kenny Rogers", "The Gambler (feat. Nobody)"),
    Entry("wall", "Pink Floyd", "Another Brick in the Wall, Pt. 2"),
    Entry("satisfaction", "The Rolling Stones", "(I Can't Get No) Satisfaction"),
    Entry("take", "a-ha", "Take On Me"),
    Entry("1979", "Smashing Pumpkins", "1979"),
]


@pytest.mark.parametrize(
    ("path", "audio"),
    [
        ("Beatles, The/Help.2.mid", "help"),
        ("x/THE_BEATLES_-_YESTERDAY_(Live).MID", "yesterday"),
        ("Beatels/1965 album/02 Yesterdy.kar", "yesterday"),
        ("Simon and Garfunkel - Boxer, The.mid", "boxer"),
        ("Bjork feat. Someone/Joga.mid", "joga"),
        ("rogers_kenny/TheGambler.mid", "gambler"),
        ("Pink Floyd/Another Brick In The Wall (Part II).mid", "wall"),
        ("Satisfaction - Rolling Stones.mid", "satisfaction"),
        ("The Beatles/Help.musicxml", "help"),
        ("a-ha-take_on_me.mid", "take"),
        ("Smashing Pumpkins/1979.1.mid", "1979"),
        ("Pink Floyd/Another Brick In The Wall Part 1.mid", None),
        ("Pink Floyd/Yesterday.mid", None),
        ("The Beatles/Hell.mid", None),
        ("Help.mid", None),
    ],
)
def test_a_messy_name_finds_its_song_and_no_other(path, audio):
    assert list(Pairer(ENTRIES).pair("/music/" + path)) == ([audio] if audio else [])


def test_the_same_version_scores_above_another_and_a_typo_below_both():
    pairer = Pairer([Entry("studio", "Queen", "Innuendo"), Entry("live", "Queen", "Innuendo (Live)")])
    assert pairer.pair("Queen/Innuendo.mid") == {"studio": 1, "live": 0.98}
    assert pairer.pair("Queen/Innuendo - Live.mid") == {"studio": 0.98, "live": 1}
    assert 0.9 < pairer.pair("Queen/Inuendo.mid")["studio"] < 0.98


def test_the_three_kinds_of_catalog_read_alike(tmp_path):
    (tmp_path / "tracks.txt").write_text("TR1<SEP>SO1<SEP>Björk<SEP>Jóga\n\n")
    (tmp_path / "list.csv").write_text("Title;Artist;Audio\nJóga;Björk;TR1\n", "utf-16")
    (tmp_path / "audio").mkdir()
    for name in ("a.ogg", "b.flac", "c.mp3"):
        with soundfile.SoundFile(tmp_path / "audio" / name, "w", 22050, 1) as file:
            file.artist, file.title = "Bjork", "Joga"
            file.write(np.zeros(9000))
    assert read_catalog(f"{tmp_path}/tracks.txt") == read_catalog(f"{tmp_path}/list.csv") == [("TR1", "Björk", "Jóga")]
    assert [entry[1:] for entry in read_catalog(f"{tmp_path}/audio")] == [("Bjork", "Joga")] * 3


def test_the_command_writes_pairs_that_stay_text(run, tmp_path):
    (tmp_path / "Queen - Innuendo.mid").touch()
    (tmp_path / "list.csv").write_text("audio,artist,title\n=1+1,Queen,Innuendo\n")
    run("pair", "--midi", tmp_path, "--catalog", tmp_path / "list.csv", "--out", tmp_path / "pairs.csv")
    assert ",'=1+1," in (tmp_path / "pairs.csv").read_text()
    assert read_table(tmp_path / "pairs.csv", ("audio", "score")) == [{"audio": "=1+1", "score": "1.0"}]
