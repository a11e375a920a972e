import sys

from midimatch_spark.cli import main

sys.exit(main())
