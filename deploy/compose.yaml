# The wind tunnel behind a virtual PLC, and its controller, with the page at http://127.0.0.1:8080
#
#   docker compose --file deploy/compose.yaml up --build
#   docker compose --file deploy/compose.yaml exec controller cat loop.state/token

x-mimoloop: &mimoloop
  build: { context: .., dockerfile: deploy/Dockerfile }
  volumes: ["loop:/loop"]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  tune:
    <<: *mimoloop
    entrypoint: [sh, -ec]
    command:
      - |
        test -e loop.toml || mimoloop init wind-tunnel -o loop.toml
        test -e controller.json || mimoloop tune loop.toml -o controller.json
        sed -i s/127.0.0.1:5020/plc:5020/ loop.toml

  plc:
    <<: *mimoloop
    command: [serve, loop.toml, --host, 0.0.0.0]
    restart: unless-stopped
    depends_on:
      tune: { condition: service_completed_successfully }

  controller:
    <<: *mimoloop
    command: [run, loop.toml, -c, controller.json, --auto, --listen, "0.0.0.0:8080"]
    ports: ["127.0.0.1:8080:8080"]
    stop_grace_period: 2m  # a stop writes `safe`, however slow the link
    restart: unless-stopped
    depends_on: [plc]
    healthcheck:
      test: [CMD, mimoloop, status, loop.toml]
      interval: 30s

volumes:
  loop:
