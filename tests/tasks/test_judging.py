from midimatch_spark import Settings, load_hasher
from midimatch_spark.media.audio import stream_audio
from midimatch_spark.media.midi import read_midi
from midimatch_spark.tasks.child import isolated
from midimatch_spark.tasks.judging import Case, Docket, Kept


def test_a_child_that_was_started_again_is_sent_the_midi_files_that_it_lacks(collection):
    file, settings, data = load_hasher(), Settings(), (collection / "midi/song-1.mid").read_bytes()
    midi = file.hasher.hash_midi(read_midi(data))
    heard = file.hasher.hash_audio(stream_audio(str(collection / "audio/take-1.ogg")))
    docket, case = Docket(file, settings), Case("song", file.searcher().place(midi, heard), 0.0)
    docket.midis["song"] = Kept(data, midi.embedding)
    [first] = docket.verified("take", Kept(heard.features, b""), [case])
    assert first["confidence"] > 0.9

    child = isolated(file, settings.hash.timeout_s)
    child.close()
    assert docket.verified("take", Kept(heard.features, b""), [case]) == [first]
    child.close()
