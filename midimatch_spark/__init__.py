"""Match MIDI files to recordings by content alone."""
