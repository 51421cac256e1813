# docker build -t gpu-pnp .          (for drivers 580 and later: --build-arg CUDA=cuda13)
# docker run --rm --gpus all --user "$(id -u)" -v "$PWD:/data" gpu-pnp run case.toml -o out.zarr
#
# CUDA comes from pip and the driver from the host. Without --gpus, the cpu backend runs.
FROM python:3.12-slim-bookworm

ARG CUDA=cuda12

# Debian drops superseded versions, so a pin would only break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /source/
COPY gpu_pnp /source/gpu_pnp
COPY kernels /source/kernels
RUN pip install --no-cache-dir "/source[${CUDA}]" \
    && useradd --create-home --uid 1000 pnp \
    && install -d -o pnp /data

# Caches go where any --user can write.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    GPU_PNP_CACHE=/tmp/gpu-pnp \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib

USER 1000
WORKDIR /data
ENTRYPOINT ["gpu-pnp"]
CMD ["doctor"]
