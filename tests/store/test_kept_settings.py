import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from midimatch_spark import Settings, load_settings
from midimatch_spark.store.kept_settings import MATCHING, keep_settings, settings_for
from midimatch_spark.store.store import Store

FROZEN = [Path(__file__).parents[1] / f"spark/store-{n}" for n in (1, 2, 3)]


@pytest.fixture
def call(tmp_path):
    """Give the settings of a call with this settings file, and what the user is told."""
    folder = shutil.copytree(FROZEN[-1], tmp_path / "store")

    def settle(text="", reset=False):
        (tmp_path / "a.toml").write_text(text)
        store, said = Store(str(folder)), []
        with store.writing():
            settings = settings_for(store, load_settings(tmp_path / "a.toml"), MATCHING, said.append, reset=reset)
            keep_settings(store, settings)
        return settings, "".join(said)

    return settle


def test_a_setting_stays_and_is_named_until_a_call_changes_or_resets_it(call):
    assert call("[Rerank]\nmax-e-value = 1e-9\ntop = 3")[1] == ""
    settings, said = call("[search]\ntop_k = 40")
    assert (settings.rerank.max_e_value, settings.rerank.top) == (1e-9, 3)
    assert "rerank.top = 3, rerank.max_e_value = 1e-09" in said
    settings = call("[rerank]\nmax_e_value = 0.01")[0]
    assert (settings.rerank.max_e_value, settings.rerank.top, settings.search.looks_deeper) == (0.01, 3, False)
    for reset in (True, False):
        settings, said = call(reset=reset)
        assert (settings, said, settings.search.looks_deeper) == (Settings(), "", True)


def test_an_e_value_that_is_given_ends_a_kept_threshold_which_would_overrule_it(call):
    call("[rerank]\nthreshold = 0.2")
    assert call("[rerank]\nmax_e_value = 1e-6")[0].rerank.threshold is None


def test_sparks_settings_are_not_kept(call, tmp_path):
    call("[spark]\nhadoop.fs.s3a.secret.key = 'hush'")
    assert "hush" not in (tmp_path / "store/midimatch.json").read_text()


def test_a_program_sets_what_differs_from_the_defaults(call, tmp_path):
    call("[rerank]\ntop = 3")
    asked = replace(Settings(), search=replace(Settings().search, top_k=40))
    settings = settings_for(Store(str(tmp_path / "store")), asked, (), print)
    assert (settings.rerank.top, settings.given("search")) == (3, {"top_k": 40})


@pytest.mark.parametrize("folder", FROZEN, ids=["52f63b1", "a1464a2", "a0e8e5b"])
def test_of_what_an_earlier_store_recorded_only_what_was_no_default_counts_as_given(folder, tmp_path):
    settings = settings_for(Store(str(folder)), Settings(), MATCHING, pytest.fail)
    assert (settings, settings.search.looks_deeper) == (Settings(), True)

    manifest = json.loads((folder / "midimatch.json").read_text())
    manifest["settings"]["rerank"]["threshold"] = 0.9
    if len(inputs := manifest["stages"]["rerank"]["inputs"]) > 5:
        inputs[5] = 0.9
    (shutil.copytree(folder, tmp_path / "store") / "midimatch.json").write_text(json.dumps(manifest))
    settings = settings_for(Store(str(tmp_path / "store")), Settings(), (), print)
    assert settings == replace(Settings(), rerank=replace(Settings().rerank, threshold=0.9))
