# docker build -t dolfinx_sl_ma .
# docker run --rm -v "$PWD/results:/results" dolfinx_sl_ma
ARG BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY . /opt/dolfinx_sl_ma
WORKDIR /opt/dolfinx_sl_ma
# For base images with Open MPI.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
RUN python3 -m pip install --no-cache-dir ".[plot,files]"
# A small run checks the installation and leaves the compiled kernels in the image.
RUN make demo RESULTS=/tmp/check ARGS="--refinements 3" && rm -r /tmp/check

VOLUME /results
ENTRYPOINT []
CMD ["make", "demo", "RESULTS=/results"]
