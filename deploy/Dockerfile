# From the repository's root: docker build --file deploy/Dockerfile --tag mimoloop .
FROM python:3.11-slim AS build
COPY . /source
RUN sh /source/deploy/bundle.sh /bundle && sh /bundle/install.sh /opt/mimoloop

FROM python:3.11-slim
COPY --from=build /opt/mimoloop /opt/mimoloop
RUN useradd --system --uid 900 mimoloop && install --directory --owner mimoloop /loop
ENV PATH=/opt/mimoloop/bin:$PATH OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp
USER mimoloop
# For the loop file, the controller file and the state folder.
WORKDIR /loop
ENTRYPOINT ["mimoloop"]
CMD ["--help"]
