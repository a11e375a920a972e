import pytest
from chispa import assert_df_equality

import midimatch_spark as mm
from midimatch_spark.engines.spark.engine import literal
from midimatch_spark.settings import SearchSettings


def test_the_functions_on_dataframes_give_the_commands_tables(spark, collection, matched):
    hasher = mm.load_hasher()
    midis, recordings = (
        mm.distinct_files(
            mm.hash_files(mm.list_files(spark, [f"{collection}/{side}"], side), side, hasher).cache(), side
        )
        for side in ("midi", "audio")
    )
    matches = mm.rerank(mm.search(midis, recordings, hasher).cache(), midis, recordings, hasher)
    stored = spark.read.parquet(literal(f"{matched}/matches"))
    assert_df_equality(matches, stored, ignore_row_order=True, ignore_nullable=True)
    spark.catalog.clearCache()


@pytest.mark.parametrize("cascade_from", [0, 5000])
def test_the_size_of_tiles_changes_no_result(spark, matched, cascade_from):
    tables = [spark.read.parquet(literal(f"{matched}/{name}")) for name in ("midis", "recordings")]
    whole, tiled = (
        mm.search(
            *tables,
            mm.load_hasher(),
            mm.Settings(search=SearchSettings(3, cascade_from=cascade_from, windows_per_tile=size)),
        )
        for size in (8192, 3)
    )
    assert_df_equality(whole, tiled, ignore_row_order=True)


def test_e_values_grow_with_the_recordings_and_confidences_do_not(spark, collection):
    hasher = mm.load_hasher()
    midis, recordings = (
        mm.distinct_files(
            mm.hash_files(mm.list_files(spark, [f"{collection}/{path}"], side), side, hasher).cache(), side
        )
        for path, side in (("midi/song-1.mid", "midi"), ("audio/take-[12].ogg", "audio"))
    )
    candidates = mm.search(midis, recordings, hasher).where("rank = 1").cache()
    among, alone = (
        mm.rerank(candidates, midis, table, hasher).first()
        for table in (recordings, recordings.join(candidates, "audio_id", "semi"))
    )
    spark.catalog.clearCache()
    assert (among.confidence, among.e_value) == (alone.confidence, 2 * alone.e_value)
    assert alone.e_value > 0
