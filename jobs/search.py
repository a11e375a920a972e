"""spark-submit [its options] jobs/search.py [the flags of `midimatch search`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["search", *sys.argv[1:]]))
