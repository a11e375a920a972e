"""The networks that turn MIDI files and recordings into comparable hashes."""
