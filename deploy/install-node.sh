#!/usr/bin/env bash
# Install midimatch on one node of a cluster that has Spark already, such as by a Databricks init script. Run it as root.
#
#   deploy/install-node.sh [PYTHON]   the interpreter that Spark runs (Databricks' own)
#
# The cluster's pyspark and Java are left as they are. So are its numpy, pandas and pyarrow, which its own code is built on.
set -euo pipefail

here=$(cd "$(dirname "$0")/.." && pwd)
python=${1:-/databricks/python/bin/python}
NEEDS="fluidsynth soundfont" "$here/deploy/install-system.sh"
# Building writes beside the source, and many nodes may share this folder.
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
cp -R "$here"/{pyproject.toml,README.md,LICENSE,midimatch_spark,jobs,conf,deploy} "$source"
"$python" -m pip list --format=freeze | { grep -iE '^(numpy|pandas|pyarrow)==' || true; } >"$source/kept.txt"
"$python" -m pip install --quiet --constraint "$source/kept.txt" "$source" || {
  echo "midimatch could not be installed beside $(xargs <"$source/kept.txt"). Take a runtime with later ones." >&2
  exit 1
}
