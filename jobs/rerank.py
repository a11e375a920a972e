"""spark-submit [its options] jobs/rerank.py [the flags of `midimatch rerank`]"""

import sys

from midimatch_spark.cli import main

sys.exit(main(["rerank", *sys.argv[1:]]))
