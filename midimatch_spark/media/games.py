"""The charts of singing and rhythm games, such as Rock Band, Guitar Hero and Clone Hero.

A chart is a MIDI file whose tracks have fixed names. Only the singers' tracks and one of the keyboard's hold pitches.
Every other key is a *marker*: a button's lane, a phrase, a light or a camera. Signs in the lyrics tell how to score.
"""

import re

import numpy as np

from midimatch_spark.media import smf
from midimatch_spark.media.parts import Part

_PLAYED = re.compile(r"PART (REAL[_ ])?(VOCALS|GUITAR|BASS|RHYTHM|LEAD|DRUMS?|KEYS|DANCE)([_ ][A-Z\d_]+)?|T1 GEMS")
_SUNG = re.compile(r"PART VOCALS|(PART )?HARM[1-3]")
_STAGE = re.compile(r"BEAT|EVENTS|VENUE|ANIM|TRIGGERS|BAND[_ ](BASS|DRUMS?|SINGER|KEYS)")
_FULL_KEYBOARD = "PART REAL_KEYS_X"  # the easier levels are the same music with notes left out
# Singers have 36 to 84, and the keyboard 48 to 72. A retimed chart may lie half an octave off, where no marker is.
_PITCHES = range(30, 91)
_PHRASES = (105, 106)

_DIRECTION = re.compile(r"\[[^\]]*\]?|</?[a-z][^>]*>")  # to a character on the stage, or about the style of the text
_SIGNS = str.maketrans("§", " ", "+#^*%$")
_SPOKEN = re.compile(r"[^\W\d]{2}-?[#^]$")  # two letters, for "F#" is a chord
_FEWEST_SIGNS = 3  # by which lyrics are known for a game's when their track is not


def is_chart(names: dict[int, list[str]], parts: list[Part] | None = None) -> bool:
    """Say whether a file is a game's, by its `track_names`. Any file may have a "BEAT" or a "HARM1"."""
    if any(_PLAYED.fullmatch(own[0]) for own in names.values()):
        return True
    return any(is_sung(part.names) and part.counts[_PHRASES[0]] for part in parts or ())


def is_sung(names: list[str]) -> bool:
    """Say whether a chart's track of these names is a singer's."""
    return bool(names and _SUNG.fullmatch(names[0].upper()))


def is_own(names: list[str]) -> bool:
    """Say whether a chart's track of these names is one that the game reads."""
    return is_sung(names) or bool(names and (_PLAYED.fullmatch(names[0]) or _STAGE.fullmatch(names[0])))


def markers(notes: np.ndarray, names: dict[int, list[str]]) -> np.ndarray:
    """Say of each note of a chart whether it is a marker."""
    with_pitches = [track for track, own in names.items() if is_sung(own) or own[0] == _FULL_KEYBOARD]
    of_game = [track for track, own in names.items() if is_own(own)]
    track = notes["part"] // 16
    is_pitch = np.isin(track, with_pitches) & np.isin(notes["pitch"], _PITCHES)
    return np.isin(track, of_game) & ~is_pitch


def phrase_ticks(sequence: smf.Sequence, track: int) -> np.ndarray:
    """List the ticks at which a singer's phrases start."""
    events = sequence.events[sequence.events["track"] == track]
    is_struck = (events["status"] & 0xF0 == smf.NOTE_ON) & (events["b"] > 0)
    return events["tick"][is_struck & np.isin(events["a"], _PHRASES)]


def has_signs(texts: list[str]) -> bool:
    """Say whether some syllables have a game's signs for slides or for speech."""
    return sum(text.strip() == "+" or bool(_SPOKEN.search(text.strip())) for text in texts) >= _FEWEST_SIGNS


def without_signs(text: str) -> str:
    """Give a syllable with no sign but "=", which is a hyphen that belongs to the word. A slide leaves nothing."""
    plain = _DIRECTION.sub("", text).translate(_SIGNS)
    return plain if plain == text or plain.strip(" -") else ""
