"""Notes to sound, in one FluidSynth pass with no effects."""

import ctypes
import ctypes.util
import io
import sys
from contextlib import redirect_stdout
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from midimatch_spark.errors import InputError, MidimatchError
from midimatch_spark.media import smf
from midimatch_spark.media.audio import RATE
from midimatch_spark.media.midi import CONTROL
from midimatch_spark.media.soundfonts import INSTALL, KIT_BANK
from midimatch_spark.media.soundfonts import find_soundfont as find_soundfont

_QUANTUM = 64  # FluidSynth renders this many samples at a time


def check_synthesizer(soundfont: str = "") -> None:
    """Raise now what `synthesize` would raise for want of FluidSynth or of a soundfont."""
    _synthesizer(soundfont, RATE)


@cache
def _fluidsynth() -> ModuleType:
    # pyfluidsynth asks only the system where the library is, and a packed environment brings its own.
    packed = sorted(Path(sys.prefix, "lib").glob("libfluidsynth.so*"))
    find_library = ctypes.util.find_library
    if packed:
        ctypes.util.find_library = lambda name: str(packed[0])
    try:
        with redirect_stdout(io.StringIO()):  # it prints where the library is when CI is set
            import fluidsynth
    except (ImportError, OSError):
        raise MidimatchError(f"FluidSynth is not installed. {INSTALL}") from None
    finally:
        ctypes.util.find_library = find_library
    arguments = (("level", ctypes.c_int, 1), ("function", ctypes.c_void_p, 1), ("data", ctypes.c_void_p, 1))
    set_logger = fluidsynth.cfunc("fluid_set_log_function", ctypes.c_void_p, *arguments)
    for level in range(1, 5):  # it warns of every missing instrument and stolen voice
        set_logger(level, None, None)
    return fluidsynth


@lru_cache(maxsize=4)
def _synthesizer(soundfont: str, rate: int) -> Any:
    """A synthesizer that keeps the soundfont's samples in FluidSynth's cache for those that follow."""
    return _new_synthesizer(soundfont, rate)


def _new_synthesizer(soundfont: str, rate: int, ports: int = 1) -> Any:
    options = {"synth.reverb.active": 0, "synth.chorus.active": 0, "synth.polyphony": 128, "synth.lock-memory": 0}
    synth = _fluidsynth().Synth(gain=0.3, samplerate=rate, channels=16 * ports, **options)
    path = find_soundfont(soundfont)
    synth.font = synth.sfload(path, 1)
    if synth.font < 0:
        raise InputError(f"{path}: not a soundfont that FluidSynth can load")
    return synth


def synthesize(
    notes: np.ndarray,
    controls: np.ndarray | None = None,
    *,
    start_s: float = 0.0,
    end_s: float | None = None,
    rate: int = RATE,
    soundfont: str = "",
) -> np.ndarray:
    """Play the stretch from `start_s` to `end_s` as mono samples. Notes that sound at its start are struck there."""
    end_s = float(notes["end_s"].max(initial=0)) + 0.5 if end_s is None else end_s
    notes = notes[(notes["end_s"] >= start_s) & (notes["start_s"] < end_s) & (notes["pitch"] >= 0)]
    messages = _messages(notes, np.zeros(0, CONTROL) if controls is None else controls[controls["time_s"] < end_s])
    length = max(round((end_s - start_s) * rate), 0)
    # Sound starts about one quantum after its message.
    positions = np.clip(np.rint((messages["time_s"] - start_s) * rate / _QUANTUM - 1) * _QUANTUM, 0, length).astype(int)

    _synthesizer(soundfont, rate)
    # A used synthesizer would make the samples depend on what it played before.
    synth = _new_synthesizer(soundfont, rate, int(messages["port"].max(initial=0)) + 1)
    stereo = np.zeros((length, 2), np.float32)
    write, address, done = _float_writer(), stereo.ctypes.data, 0
    for position, (_, status, a, b, port) in zip(
        [*positions.tolist(), length], [*messages.tolist(), (0, 0, 0, 0, 0)], strict=True
    ):
        if position > done:
            write(synth.synth, position - done, address, 2 * done, 2, address, 2 * done + 1, 2)
            done = position
        kind, channel = status & 0xF0, 16 * port + (status & 0xF)
        if kind == smf.NOTE_ON:
            synth.noteon(channel, a, b)
        elif kind == smf.NOTE_OFF:
            synth.noteoff(channel, a)
        elif kind == smf.CONTROL:
            synth.cc(channel, a, b)
        elif kind == smf.PROGRAM:
            # A synthesizer that lacks a kit plays the standard one.
            if synth.program_select(channel, synth.font, b, a) < 0:
                synth.program_select(channel, synth.font, b, 0)
        elif kind == smf.BEND:
            synth.pitch_bend(channel, b * 128 + a - 8192)
    synth.delete()
    return (stereo[:, 0] + stereo[:, 1]) / 2


@cache
def _float_writer() -> Any:
    """pyfluidsynth wraps only the 16-bit writer, which clips and dithers."""
    kinds = (ctypes.c_void_p, ctypes.c_int) + (ctypes.c_void_p, ctypes.c_int, ctypes.c_int) * 2
    arguments = [(f"argument{n}", kind, 1) for n, kind in enumerate(kinds)]
    return _fluidsynth().cfunc("fluid_synth_write_float", ctypes.c_int, *arguments)


def _messages(notes: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Everything to send, in order of time. Programs come from the notes, so that editing those is enough.

    A program's `b` is its bank in the soundfont.
    """
    offs, programs, ons = (np.zeros(len(notes), CONTROL) for _ in range(3))
    offs["time_s"] = np.maximum(notes["end_s"], notes["start_s"] + 0.012)
    programs["time_s"] = ons["time_s"] = notes["start_s"]
    for messages, kind in ((offs, smf.NOTE_OFF), (programs, smf.PROGRAM), (ons, smf.NOTE_ON)):
        messages["status"], messages["port"] = kind | notes["channel"] % 16, notes["channel"] // 16
    offs["a"] = ons["a"] = np.minimum(notes["pitch"], 127)
    programs["a"], programs["b"], ons["b"] = notes["program"], KIT_BANK * notes["drum"], notes["velocity"]
    order = np.lexsort((notes["start_s"], notes["channel"]))
    voice = (notes["channel"].astype(np.int64) * 2 + notes["drum"]) * 128 + notes["program"]
    changes = np.diff(voice[order], prepend=-1) != 0
    others = controls[(controls["status"] & 0xF0) != smf.PROGRAM]
    messages = np.concatenate([offs, others, programs[order][changes], ons])
    return messages[np.argsort(messages["time_s"], kind="stable")]
