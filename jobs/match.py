"""spark-submit [its options] jobs/match.py [the flags of `midimatch match`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["match", *sys.argv[1:]]))
