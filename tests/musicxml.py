"""Small scores in MusicXML, written as text. A duration is in quarter notes."""

import io
import re
import zipfile

DIVISIONS = 48
OPEN = '<barline location="left"><repeat direction="forward"/></barline>'
CLOSE = '<barline><repeat direction="backward"/></barline>'


def note(name, quarters=1, more="", *, first=""):
    """`name` is such as "F#4", or "r" for a rest. `first` and `more` are XML that goes before and after."""
    duration = f"<duration>{round(quarters * DIVISIONS)}</duration>" if quarters else ""
    if name == "r":
        return f"<note><rest/>{duration}</note>"
    step, sharp, octave = re.fullmatch(r"([A-G])(#?)(\d)", name).groups()
    pitch = f"<pitch><step>{step}</step><alter>{len(sharp)}</alter><octave>{octave}</octave></pitch>"
    return f"<note>{first}{pitch}{duration}{more}</note>"


def words(text, sound=""):
    return f"<direction><direction-type><words>{text}</words></direction-type><sound {sound}/></direction>"


def ending(number, bar):
    start, stop = (f'<ending number="{number}" type="{kind}"/>' for kind in ("start", "stop"))
    return f'<barline location="left">{start}</barline>{bar}<barline>{stop}</barline>'


def score(*parts, time=(4, 4), entries=(), attributes=()):
    """Each part is a list of its bars' XML. `entries` and `attributes` have more XML for the first parts."""
    listed = body = ""
    for n, bars in enumerate(parts):
        entry, own = (extra[n] if n < len(extra) else "" for extra in (entries, attributes))
        listed += f'<score-part id="P{n}">{entry or "<part-name>Piano</part-name>"}</score-part>\n'
        signature = f"<time><beats>{time[0]}</beats><beat-type>{time[1]}</beat-type></time>"
        bars = [f"<attributes><divisions>{DIVISIONS}</divisions>{signature}{own}</attributes>{bars[0]}", *bars[1:]]
        measures = "\n".join(f'<measure number="{number}">{bar}</measure>' for number, bar in enumerate(bars, 1))
        body += f'<part id="P{n}">\n{measures}\n</part>\n'
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE score-partwise PUBLIC '
        '"-//Recordare//DTD MusicXML 4.0 Partwise//EN" "partwise.dtd">\n'
        f"<score-partwise>\n<part-list>\n{listed}</part-list>\n{body}</score-partwise>\n"
    ).encode()


def zipped(xml, name="score.xml"):
    """As an .mxl file."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        listing = f'<container><rootfiles><rootfile full-path="{name}"/></rootfiles></container>'
        archive.writestr("META-INF/container.xml", listing)
        archive.writestr(name, xml)
    return file.getvalue()


def engraved(midi):
    """A MIDI file of one tempo in 4/4 as a score, without its drums. Each note is placed by itself in its bar."""
    names = "C C# D D# E F F# G G# A A# B".split()  # noqa: SIM905
    notes, per_tick = midi.pitched, DIVISIONS / midi.sequence.ticks_per_beat
    starts, ends = ((midi.ticks(notes[edge]) * per_tick).round().astype(int) for edge in ("start_s", "end_s"))
    parts, entries = [], []
    for part in sorted(set(notes["part"].tolist())):
        bars = [""] * (starts.max() // (4 * DIVISIONS) + 1)
        mine = notes["part"] == part
        for start, end, pitch in zip(starts[mine], ends[mine], notes["pitch"][mine], strict=True):
            number, offset = divmod(start, 4 * DIVISIONS)
            length = min(max(end - start, 1), 4 * DIVISIONS - offset)
            bars[number] += f"<forward><duration>{offset}</duration></forward>" * bool(offset)
            bars[number] += note(f"{names[pitch % 12]}{pitch // 12 - 1}", length / DIVISIONS)
            bars[number] += f"<backup><duration>{offset + length}</duration></backup>"
        parts.append([bar + note("r", 4) for bar in bars])
        program = notes["program"][mine][0] + 1
        entries.append(f"<midi-instrument><midi-program>{program}</midi-program></midi-instrument>")
    parts[0][0] = f'<sound tempo="{60 / midi.seconds(midi.sequence.ticks_per_beat)}"/>' + parts[0][0]
    return score(*parts, entries=entries)
