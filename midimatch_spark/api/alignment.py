"""`align`, for two files, and the `Alignment` that it gives."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from midimatch_spark.alignment import aligner
from midimatch_spark.alignment.inline import inline_html
from midimatch_spark.alignment.presentation import write_alignment
from midimatch_spark.errors import InputError, naming
from midimatch_spark.export.tables import note_columns
from midimatch_spark.labels.jams_files import jams_of
from midimatch_spark.labels.labelling import lead_sheets
from midimatch_spark.labels.sheet import Beat, LeadSheet
from midimatch_spark.labels.sheet_files import aligned_midi, lab_of
from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.audio import RATE, audition_rate, load_audio
from midimatch_spark.media.midi import Midi, load_midi
from midimatch_spark.media.recordings import Recording, as_tones, load_recording
from midimatch_spark.model.registry import HasherFile, load_hasher
from midimatch_spark.reranking.pair import align_recording
from midimatch_spark.settings import Settings

_BEAT = np.dtype(list(Beat.__annotations__.items()))


class _Files(NamedTuple):
    midi_path: Path
    audio_path: Path
    midi: Midi
    recording: Recording
    settings: Settings


@dataclass(frozen=True)
class Alignment(aligner.Alignment):
    """Where each moment of a MIDI file falls in a recording, with the pair's `confidence`, `accepted` and `semitones`.

    `midi_s` and `audio_s` are times that correspond, and `segments` holds those split at each jump. `stretches` has the
    quality of every few seconds. One that `align` gave also has `notes` and `beats`, and can `save` itself. In a
    notebook it shows its picture and plays its sound.
    """

    _files: _Files | None = field(default=None, repr=False, compare=False)

    @cached_property
    def notes(self) -> np.ndarray:
        """The notes in the recording's time, key and octave, by their starts. The fields are the table `notes`'s."""
        columns = note_columns(self._sources.midi, self, self._sheet)
        notes = np.rec.fromarrays(list(columns.values()), [(name, one.dtype) for name, one in columns.items()])
        return notes[np.argsort(columns["start_s"], kind="stable")]

    @cached_property
    def beats(self) -> np.ndarray:
        """The lead sheet's beats. The fields are the table `beats`'s, so `beat` is 1 on a downbeat."""
        return np.array(list(map(tuple, self._sheet.beats)), _BEAT).view(np.recarray)

    def save(self, folder: str | Path, *, jams: bool = False) -> None:
        """Write the files of `midimatch align` into a folder, which is made if need be."""
        folder, (midi_path, audio_path, midi, recording, settings) = Path(folder), self._sources
        for output, source in ((folder / "aligned.mid", midi_path), (folder / "audition.ogg", audio_path)):
            if output.exists() and source.exists() and output.samefile(source):
                raise InputError(f"{output}: this is an input, and would be overwritten. Choose another folder.")
        if isinstance(recording, Analysis):
            heard, rate, about = as_tones(recording, RATE), RATE, recording._asdict()
        else:
            rate, about = audition_rate(recording) if audio_path.exists() else RATE, {}
            heard = recording if rate == RATE else load_audio(audio_path, rate=rate)
        folder.mkdir(parents=True, exist_ok=True)
        write_alignment(
            folder,
            midi,
            self,
            aligned_midi(midi, self, self._sheet),
            recording,
            (heard, rate),
            settings.rerank.soundfont,
        )
        if jams:
            (folder / "alignment.jams").write_text(jams_of(midi, self, self._sheet, about))
            (folder / "alignment.lab").write_text(lab_of(self._sheet))

    def _repr_html_(self) -> str | None:
        if self._files is None or not self.segments:
            return None
        return inline_html(self._files.midi, self, self._files.recording, self._files.settings.rerank.soundfont)

    @cached_property
    def _sheet(self) -> LeadSheet:
        _, _, midi, recording, settings = self._sources
        return lead_sheets(recording, [(midi, self)], on_path=settings.align.is_published)[0]

    @property
    def _sources(self) -> _Files:
        if self._files is None:
            raise InputError("this alignment has no files: only one that `align` gave has notes and beats")
        if not self.segments:
            raise InputError("this alignment has no passage left, and so no notes or beats")
        return self._files


def align(
    midi: str | Path, audio: str | Path, settings: Settings | None = None, hasher: HasherFile | str | Path | None = None
) -> Alignment:
    """Align two files. A wrong pair still gets its best alignment, with `accepted` false.

    `audio` may be an analysis. `hasher` is what `load_hasher` takes or gives, and defaults to the shipped one.

    >>> alignment = align("song.mid", "song.ogg")
    >>> np.interp(12.5, alignment.audio_s, alignment.midi_s)  # where the score is, 12.5 s into the recording
    """
    file = hasher if isinstance(hasher, HasherFile) else load_hasher(hasher or "default")
    settings, score, recording = settings or Settings(), load_midi(midi), load_recording(audio)
    with naming(audio):
        found = align_recording(score, recording, settings, file=file)
    files = _Files(Path(midi).absolute(), Path(audio).absolute(), score, recording, settings)
    return Alignment(**vars(found), _files=files)
