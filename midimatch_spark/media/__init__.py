"""Reading and writing files: audio, MIDI, archives, text tables. And synthesis."""
