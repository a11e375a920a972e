from midimatch_spark import Settings, load_hasher
from midimatch_spark.media.audio import stream_audio
from midimatch_spark.media.midi import read_midi
from midimatch_spark.stages.child import isolated
from midimatch_spark.stages.judging import Candidate, Features, Verifier


def test_a_child_that_was_started_again_is_sent_the_midi_files_that_it_lacks(collection):
    file, settings, data = load_hasher(), Settings(), (collection / "midi/song-1.mid").read_bytes()
    midi = file.hasher.hash_midi(read_midi(data))
    audio = file.hasher.hash_audio(stream_audio(str(collection / "audio/take-1.ogg")))
    verifier, case = Verifier(file, settings), Candidate("song", file.searcher().place(midi, audio), 0.0)
    verifier.midis["song"] = Features(data, midi.embedding)
    [first] = verifier.verified("take", Features(audio.features, b""), [case])
    assert first["confidence"] > 0.9

    child = isolated(file, settings.hash.timeout_s)
    child.close()
    assert verifier.verified("take", Features(audio.features, b""), [case]) == [first]
    child.close()
