#!/usr/bin/env bash
# Run the whole job on YARN, in the environment that pack-environment.sh made. HADOOP_CONF_DIR must be set.
#
#   deploy/submit-yarn.sh environment.tar.gz --midi hdfs:///midi --audio hdfs:///audio --out hdfs:///store
set -euo pipefail

here=$(cd "$(dirname "$0")/.." && pwd)
environment=${1:?give the packed environment}
shift
exec spark-submit --master yarn --deploy-mode cluster \
  --properties-file "$here/conf/spark-defaults.conf" \
  --num-executors "${EXECUTORS:-16}" \
  --archives "$environment#environment" \
  --conf spark.pyspark.python=./environment/bin/python \
  "$here/jobs/match.py" "$@"
