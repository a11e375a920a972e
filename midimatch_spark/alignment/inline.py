"""An alignment as HTML that holds its own picture and sound, for a notebook."""

import base64
from html import escape

import numpy as np

from midimatch_spark.alignment.aligner import Alignment
from midimatch_spark.alignment.picture import picture
from midimatch_spark.alignment.placed import placed_notes
from midimatch_spark.alignment.presentation import synthesis_of
from midimatch_spark.alignment.retime import retimed_midi
from midimatch_spark.errors import MidimatchError
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE, at_level
from midimatch_spark.media.midi import Midi
from midimatch_spark.media.mp3 import mp3_of
from midimatch_spark.media.recordings import Recording, as_tones, cut, duration_of

_MOST_S = 180  # of sound, which is saved with the notebook: about 3 MB


def inline_html(midi: Midi, alignment: Alignment, recording: Recording, soundfont: str) -> str:
    """Show the whole picture, and play from where the alignment starts. If nothing can synthesize, it says so."""
    image = _data_uri("image/png", picture(recording, placed_notes(midi, alignment).notes, alignment))
    html = f'<img src="{image}" alt="The MIDI file\'s notes over the recording, and the path" style="max-width:100%">'
    start_s = max(int(alignment.audio_s[0]), 0)
    end_s = min(start_s + _MOST_S, duration_of(recording))
    try:
        synthesis = synthesis_of(retimed_midi(midi, alignment), start_s, end_s, RATE, soundfont)
    except MidimatchError as error:
        return f"{html}<p>No sound: {escape(str(error))}</p>"
    heard = cut(recording, start_s, end_s)
    samples = at_level(as_tones(heard, RATE) if isinstance(heard, Analysis) else heard)
    length = min(len(samples), len(synthesis))
    sound = _data_uri("audio/mpeg", mp3_of(np.column_stack([samples[:length], synthesis[:length]]), RATE))
    caption = f"From {start_s} s to {end_s:.0f} s. The recording is on the left, and the MIDI file on the right."
    return f'{html}<p><audio controls src="{sound}"></audio></p><p>{caption}</p>'


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
