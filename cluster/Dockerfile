# The image for aws.yaml, kuberay.yaml and Apptainer. In gadray's checkout: docker build -f cluster/Dockerfile .
# This file has never been built. One image serves CPU and GPU nodes: on Linux, PyPI's torch brings CUDA.
FROM python:3.14-slim-bookworm

# LightGBM needs libgomp1, Ray's autoscaler rsync and ssh, and KubeRay's health probes wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgomp1 openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

# By name, so that no recording or store that lies in the checkout gets into the image.
WORKDIR /opt/gadray
COPY pyproject.toml constraints.txt README.md ./
COPY gadray gadray
COPY jobs/*.yaml jobs/
COPY cluster cluster
RUN pip install --no-cache-dir --constraint constraints.txt '.[cloud]'

# GKE mounts NVIDIA's driver and nvidia-smi here. Ray starts in a login shell, which sets PATH anew.
ENV PATH=/usr/local/nvidia/bin:$PATH \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64
RUN echo 'export PATH=/usr/local/nvidia/bin:$PATH' > /etc/profile.d/nvidia.sh
# `ray up` only selects NVIDIA's runtime, which without these gives a container no GPU. Kubernetes replaces the first.
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

RUN useradd --create-home --uid 1000 ray
USER ray
WORKDIR /home/ray
# `ray up` reads the image's HOME to place the token and the cluster's file, and otherwise assumes /root.
ENV HOME=/home/ray

# Without this file a Ray head asks the cloud metadata addresses who hosts it. `ray up` replaces it.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_DATA_USAGE_DISABLED=1
