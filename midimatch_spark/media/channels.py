"""The state of each channel over time, as a General MIDI, GS or XG synthesizer keeps it.

Many messages mean something only after others: a data entry after its parameter's number, a program after its bank, a
reset after whatever it undoes. They are followed here, once, into plain changes of one setting each. The notes, the
synthesis and the retimed file all read those.

Channels count from 0. Where two ports play notes on the same channel, the second port's is 16 higher, and so on.
"""

from dataclasses import dataclass

import numpy as np

from midimatch_spark.jit import kernel
from midimatch_spark.media import smf
from midimatch_spark.media.mpe import spread_over_zones
from midimatch_spark.media.system_exclusive import (
    BANK,
    BEND_RANGE,
    CENTRE,
    COARSE_TUNING,
    DRUMS,
    EVERY_CHANNEL,
    FINE_TUNING,
    GM2,
    KEY_SHIFT,
    MASTER_SHIFT,
    PROGRAM,
    RESET,
    WHEEL,
    XG,
    commands_of,
)

# A channel message that needs no other to be understood. Its channel is 16 * port + (status & 15).
CONTROL = np.dtype([("time_s", "f8"), ("status", "u1"), ("a", "u1"), ("b", "u1"), ("port", "u1")])
# `event` is the index of the cause among the sequence's events.
CHANGE = np.dtype([("time_s", "f8"), ("channel", "i2"), ("setting", "i2"), ("value", "i4"), ("event", "i8")])
DRUM_CHANNEL = 9
MOST_PORTS = 16  # FluidSynth plays 256 channels

_MODULATION, _DATA, _VOLUME, _PAN, _EXPRESSION, _BANK_FINE, _DATA_FINE = 1, 6, 7, 10, 11, 32, 38
_SUSTAIN, _PORTAMENTO, _SOSTENUTO, _SOFT = 64, 65, 66, 67
_DATA_UP, _NRPN_FINE, _NRPN, _RPN_FINE, _RPN, _SOUND_OFF, _RESET_CONTROLLERS = 96, 98, 99, 100, 101, 120, 121
_NO_PARAMETER = 127
_MIDDLE = 8192  # of a 14-bit value
_WIDEST_SHIFT = 24  # semitones: GS and XG take no wider transposition
_WIDEST_BEND = 96  # semitones, as MPE has it
_GM2_KIT, _GM2_VOICE, _XG_KITS = 120, 121, 126  # banks. XG has two, 126 and 127.
_MOST_COMMANDS = 100_000  # from system-exclusive messages; real files have a few hundred

_BY_CONTROLLER_RESET = (_MODULATION, _EXPRESSION, _SUSTAIN, _PORTAMENTO, _SOSTENUTO, _SOFT, WHEEL)
_DEFAULTS = dict.fromkeys((*_BY_CONTROLLER_RESET, PROGRAM, DRUMS), 0)
_DEFAULTS |= {_VOLUME: 100, _PAN: CENTRE, _EXPRESSION: 127, WHEEL: _MIDDLE, FINE_TUNING: _MIDDLE, BEND_RANGE: 2}
_DEFAULTS |= dict.fromkeys((COARSE_TUNING, KEY_SHIFT, MASTER_SHIFT), CENTRE)
_BY_SYSTEM_RESET = tuple(_DEFAULTS)  # it begins with those of the other reset
# Channels by settings, at the start. -1 is "whatever the synthesizer likes".
_INITIAL = np.tile(np.array([_DEFAULTS.get(setting, -1) for setting in range(RESET)], np.int32), (16 * MOST_PORTS, 1))
_INITIAL[DRUM_CHANNEL::16, DRUMS] = 1


@dataclass(frozen=True)
class Channels:
    """`changes` are sorted by time. `of_track[track, status & 15]` is the channel that a message goes to."""

    changes: np.ndarray
    of_track: np.ndarray

    def apply(self, notes: np.ndarray, longest_pedal_s: float) -> None:
        """Fill in what the channel gives to `notes`, which come with their keys, times and channels.

        A transposition is added to `pitch`. The wheel and the fine tuning make up `bend`.
        """
        channel, start_s, end_s = (np.ascontiguousarray(notes[name]) for name in ("channel", "start_s", "end_s"))
        program, drum, *shifts = self._at(channel, start_s, (PROGRAM, DRUMS, COARSE_TUNING, KEY_SHIFT, MASTER_SHIFT))
        pitch = notes["pitch"] + (np.sum(shifts, axis=0) - len(shifts) * CENTRE) * (1 - drum)
        notes["pitch"] = np.where(pitch < 0, pitch % 12, np.where(pitch > 127, 116 + (pitch - 116) % 12, pitch))
        notes["program"], notes["drum"] = program, drum

        settled_s = np.minimum((start_s + end_s) / 2, start_s + 0.5)  # after a scoop or a swell, and before a fall
        volume, expression, wheel, reach, fine = self._at(
            channel, settled_s, (_VOLUME, _EXPRESSION, WHEEL, BEND_RANGE, FINE_TUNING)
        )
        notes["volume"] = volume * expression / 127**2
        notes["bend"] = ((wheel - _MIDDLE) * reach + fine - _MIDDLE) / _MIDDLE

        release_s = end_s.copy()
        for pedal in (_SUSTAIN, _SOSTENUTO):
            moves = self.changes[np.flatnonzero(self.changes["setting"] == pedal)]
            for pedalled in np.unique(moves["channel"]):
                # Presses and lifts take turns, so the pedal is down after an odd number of moves.
                moves_s = np.append(moves["time_s"][moves["channel"] == pedalled], np.inf)
                mine = np.flatnonzero(channel == pedalled)
                made = np.searchsorted(moves_s, end_s[mine])
                caught = (made % 2 == 1) & ((pedal == _SUSTAIN) | (moves_s[made - 1] > start_s[mine]))
                lifted_s = np.minimum(moves_s[made], start_s[mine] + longest_pedal_s)
                release_s[mine] = np.maximum(release_s[mine], lifted_s * caught)
        notes["release_s"] = release_s

    def controls(self, until_s: float) -> np.ndarray:
        """List `CONTROL` rows that play the changes. Programs, kits and transpositions are left to the notes."""
        return _as_controls(self.changes[: np.searchsorted(self.changes["time_s"], until_s, side="right")])

    def leap(self, from_s: float, to_s: float) -> np.ndarray:
        """List `CONTROL` rows that take a synthesizer from its state just before one time to that before another."""
        before, after = _INITIAL.copy(), _INITIAL.copy()
        for state, time_s in ((before, from_s), (after, to_s)):
            past = self.changes[: np.searchsorted(self.changes["time_s"], time_s)]
            state[past["channel"], past["setting"]] = past["value"]  # the last assignment wins
        channel, setting = np.nonzero((before != after) & (after >= 0) & (np.arange(RESET) != _SOUND_OFF))
        changes = np.zeros(len(channel), CHANGE)
        changes["channel"], changes["setting"], changes["value"] = channel, setting, after[channel, setting]
        return _as_controls(changes)

    def coarse_tunings(self) -> np.ndarray:
        """List the indices of the events that set a channel's coarse tuning."""
        return self.changes["event"][self.changes["setting"] == COARSE_TUNING]

    def keeps_drum_channel(self) -> bool:
        """Say whether channel 10 is drums throughout."""
        is_tenth = self.changes["channel"] % 16 == DRUM_CHANNEL
        return not (is_tenth & (self.changes["setting"] == DRUMS)).any()

    def _at(self, channel: np.ndarray, times_s: np.ndarray, settings: tuple[int, ...]) -> np.ndarray:
        """Settings by times. A change at the very time counts."""
        order = np.argsort(times_s, kind="stable")
        return _look_up(self.changes, _INITIAL.copy(), channel, times_s, order, np.array(settings))


def follow_channels(sequence: smf.Sequence, times_s: np.ndarray) -> Channels:
    """Play all but the notes. `times_s` is the time of each of the sequence's events."""
    events, of_track = sequence.events, _channels_of_tracks(sequence)
    status = np.ascontiguousarray(events["status"])
    kinds = status & 0xF0
    index = np.flatnonzero((kinds == smf.CONTROL) | (kinds == smf.PROGRAM) | (kinds == smf.BEND))
    kinds, a, b = kinds[index], events["a"][index].astype(np.int64), events["b"][index].astype(np.int64)
    setting = np.where(kinds == smf.CONTROL, a, np.where(kinds == smf.PROGRAM, PROGRAM, WHEEL))
    value = np.where(kinds == smf.CONTROL, b, a + 128 * b)
    channel = of_track[events["track"][index], status[index] & 0xF]
    messages = np.concatenate([np.column_stack([index, channel, setting, value]), _commands(sequence, of_track)])

    # Tracks are played side by side. A reset goes first in its tick, for it is never meant to undo that tick's set-up.
    index, is_reset = messages[:, 0], messages[:, 2] == RESET
    messages = spread_over_zones(messages[np.lexsort((index, 2 * events["tick"][index] + ~is_reset))])
    changes = np.empty(4 * len(messages), CHANGE)  # a message changes at most two settings, which a reset may undo
    # For each channel: a bank that waits for a program change, a parameter's two numbers, and whether it is an RPN.
    choices = np.tile([-1, _NO_PARAMETER, _NO_PARAMETER, True], (len(_INITIAL), 1))
    scratch = np.empty((2, len(_BY_SYSTEM_RESET)), np.int64)
    count = _follow(messages, times_s, _INITIAL, _INITIAL.copy(), choices, scratch, changes)
    return Channels(changes[:count], of_track)


def _channels_of_tracks(sequence: smf.Sequence) -> np.ndarray:
    """Tracks by 16. A track plays on the port that it names first, or else on the file's lowest."""
    events = sequence.events
    of_track = np.tile(np.arange(16), (int(events["track"].max(initial=0)) + 1, 1))
    named: dict[int, bytes] = {}
    for kind in (smf.PORT, smf.DEVICE_NAME):
        if len(set(named.values())) < 2:
            found = sequence.metas(kind)[::-1]
            named = {int(event["track"]): sequence.payload(event) for event in found if event["size"]}
    ports = sorted(set(named.values()))
    if len(ports) > 1:
        port = np.zeros(len(of_track), np.int64)
        port[list(named)] = np.searchsorted(np.array(ports, object), np.array(list(named.values()), object))
        struck = (events["status"] & 0xF0) == smf.NOTE_ON
        plays = np.zeros((len(ports), 16), np.bool_)
        plays[port[events["track"][struck]], events["status"][struck] & 0xF] = True
        # A port with no notes on a channel holds only set-up, and that is meant for the port that has them.
        rank = np.minimum((np.cumsum(plays, axis=0) - 1) * plays, MOST_PORTS - 1)
        of_track += 16 * rank[port]
    return of_track


def _commands(sequence: smf.Sequence, of_track: np.ndarray) -> np.ndarray:
    """Rows of (event, channel, setting, value) for the system-exclusive messages."""
    index = np.flatnonzero(sequence.events["status"] == smf.SYSEX)[:_MOST_COMMANDS]
    places = sequence.events[index][["track", "offset", "size"]].tolist()
    every, rows = np.unique(of_track).tolist(), list[tuple[int, int, int, int]]()
    for event, (track, offset, size) in zip(index.tolist(), places, strict=True):
        for channel, setting, value, _ in commands_of(sequence.data[offset : offset + size]):
            reached = every if channel == EVERY_CHANNEL else [of_track[track, channel]]
            rows += [(event, one, setting, value) for one in reached]
        if len(rows) > _MOST_COMMANDS:
            break
    return np.array(rows, np.int64).reshape(-1, 4)


@kernel
def _follow(
    messages: np.ndarray,
    times_s: np.ndarray,
    initial: np.ndarray,
    state: np.ndarray,
    choices: np.ndarray,
    scratch: np.ndarray,
    changes: np.ndarray,
) -> int:
    """Write the changes that `messages` make, and return their number."""
    bank, parameter, registered = choices[:, 0], choices[:, 1:3], choices[:, 3]
    settings, values, count = scratch[0], scratch[1], 0
    gm2 = xg = False
    for n in range(len(messages)):
        event, channel, setting, value = messages[n, 0], messages[n, 1], messages[n, 2], messages[n, 3]
        settings[0], values[0], made = setting, value, 1
        if setting in (RESET, _RESET_CONTROLLERS):
            # Reset All Controllers leaves the volume, pan, program, bend range and tuning.
            made = len(_BY_SYSTEM_RESET) if setting == RESET else len(_BY_CONTROLLER_RESET)
            for k in range(made):
                settings[k], values[k] = _BY_SYSTEM_RESET[k], initial[channel, _BY_SYSTEM_RESET[k]]
            parameter[channel, 0] = parameter[channel, 1] = _NO_PARAMETER
            if setting == RESET:
                # Files greet several makes in any order, and each synthesizer heeds only its own.
                bank[channel], gm2, xg = -1, gm2 or value == GM2, xg or value == XG
        elif setting == BANK:
            bank[channel], made = value, 0
        elif setting == PROGRAM:
            chosen, bank[channel] = bank[channel], -1
            kit = chosen == _GM2_KIT or (xg and chosen >= _XG_KITS)
            # Bank 0 on channel 10 is how sequencers ask for the standard kit.
            voice = (gm2 and chosen == _GM2_VOICE) or (xg and chosen >= 0 and channel % 16 != DRUM_CHANNEL)
            if kit or voice:
                settings[1], values[1], made = DRUMS, kit, 2
        elif _NRPN_FINE <= setting <= _RPN:
            registered[channel], made = setting >= _RPN_FINE, 0
            if registered[channel]:
                parameter[channel, _RPN - setting] = value
        elif setting in (_DATA, _DATA_FINE):
            number = parameter[channel, 1] if registered[channel] and parameter[channel, 0] == 0 else _NO_PARAMETER
            if number == 1:
                fine = value * 128 if setting == _DATA else state[channel, FINE_TUNING] // 128 * 128 + value
                settings[0], values[0] = FINE_TUNING, fine
            elif number in (0, 2) and setting == _DATA:
                settings[0] = BEND_RANGE if number == 0 else COARSE_TUNING
            else:
                made = 0
        elif _SUSTAIN <= setting <= _SOFT:
            values[0] = 127 if value >= CENTRE else 0
        elif setting in (_BANK_FINE, _DATA_UP, _DATA_UP + 1) or _RESET_CONTROLLERS < setting < PROGRAM:
            made = 0

        for k in range(made):
            target, new = settings[k], values[k]
            shift = COARSE_TUNING <= target <= MASTER_SHIFT
            if (shift and abs(new - CENTRE) > _WIDEST_SHIFT) or (target == BEND_RANGE and not 0 <= new <= _WIDEST_BEND):
                new = state[channel, target]
            # Every coarse tuning is listed, so that a writer can find them all.
            if new != state[channel, target] or (made == 1 and target in (_SOUND_OFF, COARSE_TUNING)):
                state[channel, target], change = new, changes[count]
                change["time_s"], change["event"] = times_s[event], event
                change["channel"], change["setting"], change["value"] = channel, target, new
                count += 1
    return count


@kernel
def _look_up(
    changes: np.ndarray,
    state: np.ndarray,
    channel: np.ndarray,
    times_s: np.ndarray,
    order: np.ndarray,
    settings: np.ndarray,
) -> np.ndarray:
    found, done = np.empty((len(settings), len(order)), np.int32), 0
    for n in order:
        while done < len(changes) and changes[done]["time_s"] <= times_s[n]:
            state[changes[done]["channel"], changes[done]["setting"]] = changes[done]["value"]
            done += 1
        for k in range(len(settings)):
            found[k, n] = state[channel[n], settings[k]]
    return found


def _as_controls(changes: np.ndarray) -> np.ndarray:
    setting = changes["setting"]
    is_parameter = (setting == BEND_RANGE) | (setting == FINE_TUNING)
    rows = np.repeat(np.arange(len(changes)), np.where(is_parameter, 4, (setting < PROGRAM) | (setting == WHEEL)))
    channel, setting, value = changes["channel"][rows], setting[rows], changes["value"][rows]
    is_wheel, is_parameter = setting == WHEEL, is_parameter[rows]
    a, b = np.where(is_wheel, value % 128, setting), np.where(is_wheel, value // 128, value)
    # A registered parameter takes four messages. FluidSynth acts on the coarse half, so that comes last.
    number = setting[is_parameter][::4] - BEND_RANGE
    data = value[is_parameter][::4] * np.where(number == 0, 128, 1)
    a[is_parameter] = np.tile([_RPN, _RPN_FINE, _DATA_FINE, _DATA], len(number))
    b[is_parameter] = np.column_stack([np.zeros_like(number), number, data % 128, data // 128]).ravel()
    controls = np.zeros(len(rows), CONTROL)
    controls["time_s"], controls["port"] = changes["time_s"][rows], channel // 16
    controls["status"] = np.where(is_wheel, smf.BEND, smf.CONTROL) | channel % 16
    controls["a"] = a
    controls["b"] = b
    return controls
