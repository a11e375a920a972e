"""spark-submit [its options] jobs/hash_midi.py [the flags of `midimatch hash-midi`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["hash-midi", *sys.argv[1:]]))
