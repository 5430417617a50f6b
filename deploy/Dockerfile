# One image for the scheduler, the workers and the command line. Build it in the repository's root:
#   docker build -f deploy/Dockerfile -t dkmeans .
FROM python:3.12-slim

# rasterio's wheel needs this library, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*

COPY . /tmp/dkmeans
# Bokeh draws the dashboard.
RUN pip install --no-cache-dir "/tmp/dkmeans[delta,geotiff,hdf5,lance,plot,s3,xarray]" "bokeh>=3.1" \
    && useradd --uid 1000 --create-home dkmeans \
    && install -d -m 1777 /var/cache/dkmeans /scratch

# Dask supplies the threads, so every library gets one.
ENV OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/var/cache/dkmeans \
    TMPDIR=/scratch

USER 1000
WORKDIR /home/dkmeans
# The kernels are for the CPU that builds the image. On another model of CPU they are ignored, and each new
# container compiles its own on first use, with the same results. Any user may add those to the folder.
RUN dkmeans compile && chmod -R a+rwX /var/cache/dkmeans/*

CMD ["dkmeans", "--help"]
