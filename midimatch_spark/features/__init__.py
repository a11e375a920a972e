"""Time-by-pitch matrices of audio and of notes. Time is always the first axis."""
