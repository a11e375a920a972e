"""Judging and aligning one MIDI file against one recording."""
