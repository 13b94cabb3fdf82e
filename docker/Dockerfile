# docker build --tag dolfinx-oneshot --file docker/Dockerfile .
ARG BASE=debian:13-slim
FROM ${BASE}

# Forms are compiled at run time, so the compiler stays in the image. Without OpenBLAS, Debian
# would bring the reference BLAS, which is many times slower.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev libopenblas0-pthread make openmpi-bin python3-dev \
        python3-dolfinx python3-matplotlib python3-psutil python3-scipy python3-threadpoolctl \
        python3-tqdm python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/oneshot/
COPY dolfinx_oneshot /opt/oneshot/dolfinx_oneshot
COPY demos /work/demos
RUN python3 -m venv --system-site-packages /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir /opt/oneshot \
    && rm -rf /opt/oneshot \
    && useradd --create-home --uid 1000 oneshot \
    && install -d -m 1777 /work/output

# Eight ranks may share fewer cores, and a container's shared memory is small and closed to
# cross-process copies. The caches go where any --user can write.
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_btl=self,sm \
    OMPI_MCA_pml=ob1 \
    OMPI_MCA_smsc=^cma \
    OMPI_MCA_btl_sm_backing_directory=/tmp \
    HOME=/tmp \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib

USER oneshot
WORKDIR /work
CMD ["mpirun", "-n", "8", "python", "demos/poisson2d.py"]
