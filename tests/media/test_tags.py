import io
import shutil
import struct
import subprocess

import numpy as np
import pytest
import soundfile

from midimatch_spark.media.audio import RATE, read_audio
from midimatch_spark.media.tags import artist_and_title

NAMES = ("Заря ÿ Müller", "Überfahrt à Noël")
WESTERN = ("Coro São João", "Überfahrt à Noël")


def sound(kind):
    soundfile.write(data := io.BytesIO(), np.sin(np.arange(44100) / 9) / 2, 44100, format=kind)
    return data.getvalue()


def with_chunks(kind, *chunks):
    order, data = ">" if kind == "AIFF" else "<", sound(kind)
    data += b"".join(name + struct.pack(order + "I", len(body)) + body + bytes(len(body) % 2) for name, body in chunks)
    return data if kind == "RF64" else data[:4] + struct.pack(order + "I", len(data) - 8) + data[8:]


def seven_bits(number):
    return bytes(number >> shift & 0x7F for shift in (21, 14, 7, 0))


def id3(version, *, unsynchronised=False, extended=False, lengths=False):
    def stuffed(data):
        return data.replace(b"\xff", b"\xff\0") if unsynchronised else data

    body = b""
    for name, value in zip((b"TP1", b"TT2") if version == 2 else (b"TPE1", b"TIT2"), NAMES, strict=True):
        text = b"\1\xff\xfe" + value.encode("utf-16-le")
        if version == 4:
            text = seven_bits(len(text)) * lengths + stuffed(text)
            body += name + seven_bits(len(text)) + bytes([0, 2 * unsynchronised + lengths]) + text
        else:
            body += name + len(text).to_bytes(version + 1) + bytes(2 * (version - 2)) + text
    if extended:
        body = (struct.pack(">IHI", 6, 0, 0) if version == 3 else seven_bits(6) + b"\1\0") + body
    body = body if version == 4 else stuffed(body)
    return b"ID3" + bytes([version, 0, 0x80 * unsynchronised + 0x40 * extended]) + seven_bits(len(body)) + body


def info(names, code_page):
    texts = (text.encode(code_page, "replace").ljust(40, b"\0") for text in names)
    return b"LIST", b"INFO" + b"".join(
        key + b"\x28\0\0\0" + text for key, text in zip((b"IART", b"INAM"), texts, strict=True)
    )


@pytest.mark.parametrize("kind", ["MP3", "WAV", "RF64", "AIFF"])
@pytest.mark.parametrize(
    "tag",
    [
        id3(2, unsynchronised=True),
        id3(3, unsynchronised=True),
        id3(3, extended=True),
        id3(3, unsynchronised=True, extended=True),
        id3(4, lengths=True),
        id3(4, unsynchronised=True, extended=True, lengths=True),
    ],
    ids=["2.2 unsynchronised", "2.3 unsynchronised", "2.3 extended", "2.3 both", "2.4 lengths", "2.4 all"],
)
def test_every_form_of_id3_is_read_in_every_container(kind, tag):
    data = tag + sound(kind) if kind == "MP3" else with_chunks(kind, (b"ID3 " if kind == "AIFF" else b"id3 ", tag))
    assert artist_and_title(data) == NAMES


@pytest.mark.parametrize("kind", ["WAV", "RF64"])
@pytest.mark.parametrize(("names", "code_page"), [(WESTERN, "latin-1"), (NAMES, "utf-8"), (("Заря", "Звон"), "cp1251")])
def test_an_info_list_is_read_in_its_code_page(kind, names, code_page):
    assert artist_and_title(with_chunks(kind, info(names, code_page))) == names


def id3_of(names, encoding, mark):
    texts = (mark + name.encode(encoding) for name in names)
    frames = zip((b"TPE1", b"TIT2"), texts, strict=True)
    body = b"".join(key + len(text).to_bytes(4) + bytes(2) + text for key, text in frames)
    return b"ID3\3\0\0" + seven_bits(len(body)) + body


@pytest.mark.parametrize(
    ("names", "code_page"),
    [(("Кино", "Группа крови"), "cp1251"), (("Ария", "Штиль"), "cp1251"), (WESTERN, "latin-1"), (NAMES, "utf-8")],
)
def test_id3v2_that_claims_to_be_latin_1_is_read_in_its_code_page(names, code_page):
    assert artist_and_title(id3_of(names, code_page, b"\0") + sound("MP3")) == names


def test_id3v2_in_unicode_is_taken_at_its_word():
    names = ("Êèíî", "Ãðóïïà êðîâè")  # as Latin-1, these are the bytes of Russian words
    assert artist_and_title(id3_of(names, "utf-16", b"\1") + sound("MP3")) == names


@pytest.mark.parametrize("order", [1, -1])
def test_id3_is_believed_over_an_info_list(order):
    assert artist_and_title(with_chunks("WAV", *[info(NAMES, "latin-1"), (b"id3 ", id3(3))][::order])) == NAMES


def test_id3v1_fills_in_what_a_later_tag_lacks():
    only_encoder = b"ID3\3\0\0" + seven_bits(14) + b"TSSE\0\0\0\4\0\0\0abc"
    old = b"TAG" + b"".join(text.encode("latin-1").ljust(30, b"\0") for text in WESTERN[::-1]) + bytes(65)
    assert artist_and_title(only_encoder + sound("MP3") + old) == WESTERN


@pytest.mark.parametrize(
    ("name", "prefix", "options"),
    [
        *((f"a.{suffix}", "", []) for suffix in ("m4a", "wma", "opus", "flac", "mka", "wv")),
        ("a.wav", "", ["-rf64", "always"]),
        ("a.mp4", "", ["-movflags", "use_metadata_tags"]),
        ("a.mov", "com.apple.quicktime.", ["-movflags", "use_metadata_tags"]),
    ],
)
def test_each_containers_own_tags_are_read(tmp_path, name, prefix, options):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg command, to write files in other codecs")
    tags = ["-metadata", f"{prefix}artist={NAMES[0]}", "-metadata", f"{prefix}title={NAMES[1]}"]
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", "-", *tags, *options, tmp_path / name], input=sound("WAV"), check=True
    )
    assert artist_and_title(tmp_path / name) == NAMES


@pytest.mark.parametrize("name", ["a.m4a", "a.mka", "a.opus"])
def test_a_file_whose_tags_are_not_utf8_is_read_with_them(tmp_path, name):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs the ffmpeg command, to write files in other codecs")
    tags = ["-metadata", b"artist=" + "Заря".encode("cp1251"), "-metadata", b"title=" + "Звон".encode("cp1251")]
    subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", "sine=d=3", *tags, tmp_path / name], check=True)
    assert artist_and_title(tmp_path / name) == ("Заря", "Звон")
    assert len(read_audio(tmp_path / name)) / RATE == pytest.approx(3, abs=0.05)
