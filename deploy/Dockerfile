# From the repository's root: docker build -f deploy/Dockerfile -t sendgate:0.1.0 .

FROM python:3.11-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/sendgate \
    && /opt/sendgate/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/sendgate/bin/pip uninstall --yes pip setuptools

FROM python:3.11-slim
COPY --from=build /opt/sendgate /opt/sendgate
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/sendgate
ENV PATH=/opt/sendgate/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/sendgate
EXPOSE 8080 9090
HEALTHCHECK --interval=10s --timeout=5s \
    CMD ["python", "-c", "from urllib.request import urlopen; urlopen('http://127.0.0.1:9090/readyz')"]
ENTRYPOINT ["sendgate"]
CMD ["serve", "/etc/sendgate/sendgate.yaml"]
