# The controller. Build from the repository's root: docker build -f deploy/Dockerfile -t airlease .
FROM python:3.13-slim

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY ap_agent /src/ap_agent
COPY controller /src/controller
# Both packages hold links to files in these.
COPY deploy/mosquitto /src/deploy/mosquitto
COPY systemd /src/systemd
# 1883 is the user in Mosquitto's image, which has to read the key that `airlease certify` makes for it.
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[postgres]' \
    && useradd --system --uid 1883 --home-dir /var/lib/airlease airlease \
    && install -d -o airlease /var/lib/airlease /etc/airlease/pki /etc/airlease/pki/broker

USER 1883
ENTRYPOINT ["airlease"]
CMD ["run"]
