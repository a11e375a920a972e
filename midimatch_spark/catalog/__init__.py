"""Pairing MIDI files with a catalog of recordings by artist and title."""
