"""Drums that a file has off channel 10, with no message to say so.

Their author sent that channel to a drum machine or a sampler. A General MIDI player would sound them as a piano.
"""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from midimatch_spark.media import smf
from midimatch_spark.media.channels import DRUM_CHANNEL
from midimatch_spark.media.parts import Part

# Each of these matches one word of a name, in lower case and without accents.
_KIT = re.compile(
    r"\w*drum(s|z|set|kit|mer|track|machine|loop)?|drms?|kit|percs?|percus+(ion|ao|ie)[eis]?s?|perkus+(ion|ja)"
    r"|schlag(zeug|werk)|slag(werk|verk)|bat+eri[ae]s?|trum(mor|set)|trommer|rummut|bici|ударные|барабаны|перкуссия"
    r"|トラム(ス|セット)?|ハーカッション|드럼|(架子|爵士)?鼓组?|打[击擊][乐樂]"
)
_PIECE = re.compile(
    r"(kick|kik|snare|hi?hat|highhat|hat|tom|tomtom|cymbal|crash|ride|splash|clap|handclap|rim|rimshot|stick|sidestick"
    r"|shaker|tambourine|tamb|cowbell|conga|bongo|cabasa|maraca|clave|guiro|triangle|cajon|cym|hh|bd|sd)s?"
    r"|becken|cassa|rullante|caisse|charleston|bombo|caja"
)
_FILLER = re.compile(
    r"\w|set|track|trk|ch|channel|midi|gm|gs|xg|and|the|main|aux|extra|fills?|loop|machine|standard|std|room|power|rock"
    r"|jazz|brush|latin|acoustic|electric|electronic|bass|open|closed|pedal|hi|high|mid|low|lo|floor|hand|side|claire"
)
_PITCHED = re.compile(
    r"steel|taiko|t[iy]mp|kettle|pauke|melod|\bpitched|\btuned|chromatic|mallet|marimba|xylo|vibes|vibraph|glock|chime"
    r"|\bhang\b|handpan|tongue|organ|piano|guit|vocal|voice|string|\bbass(?! ?(dr|kick|tromm))"
)

# The keys of General MIDI's drums.
KICKS, SNARES, TOMS = (35, 36), (37, 38, 39, 40), (41, 43, 45, 47, 48, 50)
HI_HATS, RIDES, CRASHES, SHAKERS = (42, 44, 46), (51, 53, 59), (49, 52, 55, 57), (54, 69, 70)
_CYMBALS = (*HI_HATS, RIDES[0])  # those that keep time
_CORE = slice(35, 60)  # the keys of a rock kit. Latin percussion lies above.
_KIT_PROGRAMS = (8, 16, 24, 25, 32, 40, 48)  # GS kits, which off channel 10 are a celesta, an organ and so on
_LOW_PROGRAMS = (*range(32, 40), 43, 47, 58)  # basses, timpani and tuba, whose own range is the kit's
_FIRST_PERCUSSIVE = 112  # from this program on, a part already sounds as its author meant
_OPEN_INTERVALS = (5, 7, 12)  # semitones: all that a pitched instrument strikes together so low
_FEWEST_STROKES = 24
_TOGETHER_S = 0.03
_TAP_S = 0.035  # too short for a low pitch to be heard
_LONGEST_STROKE_S = 0.55  # a score gives a drum its written length


def kit_parts(parts: list[Part], sequence: smf.Sequence) -> list[Part]:
    """Choose the parts that are drums, by their names or by what they play."""
    return [
        part
        for part in parts
        if (_is_named_so(part, sequence) or _plays_a_beat(part, sequence))
        and not _PITCHED.search(" ".join(_words(" ".join(part.names))))
    ]


def on_drum_channel(sequence: smf.Sequence, kits: list[Part], full_volume: float) -> smf.Sequence:
    """Move the notes of some parts to channel 10, where every reader takes them for drums.

    Their other messages would change each drum that is there, so they are left out. How far a part's volume is from
    `full_volume` goes into its velocities instead.
    """
    events = sequence.events.copy()
    kind, channel = events["status"] & 0xF0, events["status"] & 0xF
    is_note = kind <= smf.NOTE_ON
    is_setting = ~is_note & (kind < smf.SYSEX)
    has_kit = (is_note & (channel == DRUM_CHANNEL)).any()
    left_out = is_setting & (channel == DRUM_CHANNEL) & ~has_kit  # an unused channel may have been silenced
    part_of_event = 16 * events["track"] + channel
    for kit in kits:
        is_own = part_of_event == kit.number
        left_out |= is_own & is_setting
        events["status"][is_own & is_note] = kind[is_own & is_note] | DRUM_CHANNEL
        struck = is_own & (kind == smf.NOTE_ON) & (events["b"] > 0)
        gain = float(np.median(kit.notes["volume"])) / full_volume
        events["b"][struck] = np.rint(events["b"][struck] * gain).clip(1, 127)
    return replace(sequence, events=events[~left_out])


def _words(name: str) -> list[str]:
    if not name.isascii():
        letters = (letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
        name = unicodedata.normalize("NFC", "".join(letters))
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _is_named_so(part: Part, sequence: smf.Sequence) -> bool:
    """A name that says only "drums" is believed. One such as "Tom" or "Distant Drums" needs a drum's keys too."""
    for words in map(_words, part.names):
        others = [word for word in words if not (_KIT.fullmatch(word) or _PIECE.fullmatch(word))]
        if len(others) == len(words):
            continue
        is_label = all(map(_FILLER.fullmatch, others))
        numbers = np.unique(part.all_notes["part"])
        in_track = np.count_nonzero(numbers // 16 == part.track)
        is_title = in_track == len(numbers) or (not is_label and (part.track == 0 or in_track > 1))
        if is_title:
            continue
        program = _own_program(part, sequence)
        if program == 0 and ((is_label and any(map(_KIT.fullmatch, words))) or _has_drum_keys(part)):
            return True
        if program in _KIT_PROGRAMS and is_label and sum(part.shares[_CORE]) > 0.8 and _has_drum_keys(part):
            return True
    return False


def _has_drum_keys(part: Part) -> bool:
    """Whether it keeps to a few keys, or to a few more of a rock kit's."""
    commonest = sorted(part.shares, reverse=True)
    return sum(commonest[:3]) > 0.9 or (sum(commonest[:8]) > 0.9 and sum(part.shares[_CORE]) > 0.7)


def _plays_a_beat(part: Part, sequence: smf.Sequence) -> bool:
    """A bass line may use the keys of kick, snare and hi-hat too. But it holds them, and strikes no two that clash."""
    if part.pitches[0] > max(KICKS):
        return False
    families = [sum(part.shares[key] for key in keys) for keys in (KICKS, SNARES, _CYMBALS)]
    if min(families) < 0.05 or sum(families) < 0.6 or sum(part.shares[: _CORE.start]) > 0.02:
        return False
    program = _own_program(part, sequence)
    if len(part.notes) < _FEWEST_STROKES or program in _LOW_PROGRAMS or program >= _FIRST_PERCUSSIVE:
        return False
    length_s = np.median(part.notes["end_s"] - part.notes["start_s"])
    return bool(length_s < _TAP_S or (length_s < _LONGEST_STROKE_S and _clashing_snares(part.notes) > 0.3))


def _clashing_snares(notes: np.ndarray) -> float:
    """The share of the snare's strokes that come with a kick or a cymbal, at an interval that no bass would play."""
    snares = notes[np.isin(notes["pitch"], SNARES)]
    clashes = np.zeros(len(snares), bool)
    for key in (*KICKS, *_CYMBALS):
        strokes_s = np.append(notes["start_s"][notes["pitch"] == key], np.inf)
        next_s = strokes_s[np.searchsorted(strokes_s, snares["start_s"] - _TOGETHER_S)]
        is_open = np.isin(np.abs(snares["pitch"] - key), _OPEN_INTERVALS)
        clashes |= (next_s <= snares["start_s"] + _TOGETHER_S) & ~is_open
    return float(clashes.mean())


def _own_program(part: Part, sequence: smf.Sequence) -> int:
    """Its program, or 0 if that was meant for another track: some sequencers write every track on one channel."""
    first, notes, events = part.notes[0], part.all_notes, sequence.events
    is_shared = ((notes["channel"] == first["channel"]) & (notes["part"] != part.number)).any()
    if not is_shared or first["program"] >= _FIRST_PERCUSSIVE:
        return int(first["program"])
    is_own = (events["track"] == part.track) & (events["status"] == smf.PROGRAM | part.number % 16)
    return int(events["a"][is_own][0]) if is_own.any() else 0
