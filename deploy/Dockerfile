# From the checkout: docker build -f deploy/Dockerfile -t midimatch .
# Spark's own image has too old a Python, so only Spark is taken from it. Any tag from 3.5 on will do.
ARG SPARK_IMAGE=apache/spark:4.3.0-python3
FROM ${SPARK_IMAGE} AS spark

FROM python:3.11-slim-bookworm
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        openjdk-17-jre-headless tini procps gosu libnss-wrapper libfluidsynth3 timgm6mb-soundfont \
    && rm -rf /var/lib/apt/lists/* \
    && ln -s /usr/lib/jvm/java-17-openjdk-* /opt/java \
    && groupadd --gid 185 spark && useradd --uid 185 --gid spark --create-home spark
COPY --from=spark --chown=spark:spark /opt/spark /opt/spark
COPY --from=spark /opt/entrypoint.sh /opt/decom.sh /opt/
ENV SPARK_HOME=/opt/spark JAVA_HOME=/opt/java

# The S3 connector must be of the Hadoop that Spark ships. Submitting an empty job fetches it with what it needs.
RUN hadoop=$(basename /opt/spark/jars/hadoop-client-api-*.jar .jar | sed 's/.*-//') \
    && touch /tmp/empty.py \
    && /opt/spark/bin/spark-submit --packages "org.apache.hadoop:hadoop-aws:$hadoop" --conf spark.jars.ivy=/tmp/ivy /tmp/empty.py \
    && cp /tmp/ivy/jars/*.jar /opt/spark/jars/ \
    && rm -rf /tmp/ivy /tmp/empty.py

WORKDIR /opt/midimatch
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY conf conf
COPY deploy deploy
COPY jobs jobs
COPY midimatch_spark midimatch_spark
ENV PIP_NO_CACHE_DIR=1
RUN python3 -m venv .venv && .venv/bin/pip install -c constraints.txt .

ENV PYSPARK_PYTHON=/opt/midimatch/.venv/bin/python NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /opt/spark/work-dir
USER spark
ENTRYPOINT ["/opt/entrypoint.sh"]
