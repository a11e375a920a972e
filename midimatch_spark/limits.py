"""The most that one input may hold. Each is well above what real collections bring."""

MIDI_BYTES = 32 << 20
MIDI_EVENTS = 3_000_000
MIDI_NOTES = 500_000
MIDI_DURATION_S = 4 * 3600
SCORE_TAGS = 3_000_000  # of its XML, which may have `MIDI_BYTES`
SCORE_SIGNS = 200_000  # the bars of all parts, and their notes, rests and directions
SCORE_SIGNS_IN_A_BAR = 5_000  # of one part
SCORE_BARS = 10_000
SCORE_PARTS = 200
AUDIO_BYTES = 16 << 30
HDF5_BYTES = 1 << 40  # an aggregate is read a track at a time, and the whole data set has 280 GB
AUDIO_DURATION_S = 6 * 3600
SHORTEST_S = 2.0
HADOOP_FILE_BYTES = 1 << 30  # a file that only Hadoop can read passes whole through the JVM
INNER_ARCHIVE_BYTES = 256 << 20  # an archive inside another is held whole
ARCHIVE_EXPANSION = 500  # times the archive's own size
JSON_BYTES = 64 << 20  # an analysis of four minutes has half a megabyte
ANALYSIS_SEGMENTS = 250_000  # of one track: more than ten a second for six hours
ANALYSIS_TRACKS = 1_100_000  # in one HDF5 file: the whole data set
LONGEST_SEGMENT_S = 120.0
