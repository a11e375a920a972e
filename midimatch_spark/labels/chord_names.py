"""The names of chords, in Harte's syntax. A triad's *label* is its root, from C, plus 12 times its kind."""

PITCH_NAMES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
# Each triad's name with no seventh, with a minor one and with a major one.
QUALITIES = (
    ("maj", "7", "maj7"),
    ("min", "min7", "minmaj7"),
    ("sus4", "sus4(b7)", "sus4(7)"),
    ("dim", "hdim7", "dim(7)"),
    ("aug", "aug(b7)", "aug(7)"),
)
INTERVALS = ((0, 4, 7), (0, 3, 7), (0, 5, 7), (0, 3, 6), (0, 4, 8))
TRIADS = len(QUALITIES)
NO_CHORD = 12 * TRIADS  # the label after every root's triads
DEGREES = ("", "/b2", "/2", "/b3", "/3", "/4", "/b5", "/5", "/b6", "/6", "/b7", "/7")  # of a bass note
