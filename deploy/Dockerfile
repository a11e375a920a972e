# From the checkout: docker build -f deploy/Dockerfile -t midimatch .
# The tag must be the pyspark version in constraints.txt, with Python 3.11 or later.
ARG SPARK_IMAGE=apache/spark:4.3.0-python3
FROM ${SPARK_IMAGE}

USER root
RUN apt-get update \
    && apt-get install -y --no-install-recommends libfluidsynth3 timgm6mb-soundfont python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/midimatch
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY midimatch_spark midimatch_spark
COPY jobs jobs
# The CPU build of torch is several gigabytes smaller.
RUN python3 -m venv .venv \
    && .venv/bin/pip install --no-cache-dir -c constraints.txt --extra-index-url https://download.pytorch.org/whl/cpu .

ENV PYSPARK_PYTHON=/opt/midimatch/.venv/bin/python NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /opt/spark/work-dir
USER spark
