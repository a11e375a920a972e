"""spark-submit [its options] jobs/export.py [the flags of `midimatch export`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["export", *sys.argv[1:]]))
