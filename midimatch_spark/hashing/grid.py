"""The grid that every tower's outputs lie on: frames by 12 pitch classes by channels.

One frame, which gives one hash, is four CQT frames or two score frames: 186 ms. Stores hold these sizes, so a change
to them would need a migration.
"""

from midimatch_spark.features import cqt

CQT_FRAMES = 4  # for each hash
ROLL_FRAMES = 2
HASH_S = CQT_FRAMES * cqt.FRAME_S
ROLL_FRAME_S = HASH_S / ROLL_FRAMES
COARSE_FRAMES = 8  # hashes for each coarse one
BITS = 4  # of a hash, for each pitch class
EMBEDDING = 8  # channels of the real-valued output, for each pitch class
PHASES = 4  # times within a frame for which the note tower gives its detail: one every 46 ms
CONTEXT = 16  # frames; no output depends on inputs further away

INTERVALS = (-12, -1, 0, 1, 7, 12, 19, 24)  # the neighbours and harmonics that a CQT bin reads, in semitones
OCTAVES = cqt.BINS // 12
TYPICAL_LEVEL = 0.8  # of `cqt.log_levels`; taking it off centres the input
