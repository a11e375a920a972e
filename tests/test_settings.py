from pathlib import Path

import pytest

from midimatch_spark import InputError, Settings, load_settings

TEXT = '[Search]\r\nTop_K = 7\r\n\r\n[rerank]\r\nsoundfont = "é.sf2"\r\nthreshold = 1\r\n'
TEXT += '[spark]\r\ndriver.memory = "1g"\r\n'


def test_the_example_file_holds_the_defaults():
    assert load_settings(Path(__file__).parents[1] / "conf/midimatch.toml") == Settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(TEXT.encode(encoding))
    found = load_settings(tmp_path / "a.toml")
    assert (found.search.top_k, found.rerank.soundfont, found.rerank.threshold) == (7, "é.sf2", 1.0)
    assert found.spark == {"spark.driver.memory": "1g"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[search]\ntopk = 3", "search.topk is not a setting. Did you mean top_k"),
        ('[search]\ntop_k = "3"', "search.top_k must be a whole number"),
        ("[search]\ntop_k = true", "search.top_k must be a whole number"),
        ("[search]\ntop_k = 0", "search.top_k must be from 1"),
        ("[rerank]\nthreshold = nan", "rerank.threshold must be from 0 to 1"),
        ('[align]\nnorm = "l3"', "align.norm must be one of"),
        ("search = 3", r"search must be a \[section\]"),
        ("[search", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match="a.toml: " + message):
        load_settings(tmp_path / "a.toml")
