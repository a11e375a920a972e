"""spark-submit [its options] jobs/hash_audio.py [the flags of `midimatch hash-audio`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["hash-audio", *sys.argv[1:]]))
