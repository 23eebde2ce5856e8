# A scheduler, workers and an object store on one machine. See docs/clusters.md.
#
#     export AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=... RECORDINGS=/path/to/recordings
#     docker compose -f deploy/compose.yaml run --rm --build run
name: bsdtw

x-bsdtw: &bsdtw
  image: bsdtw-dask
  build: {context: .., dockerfile: deploy/Dockerfile}
  environment:
    AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose a user name for the object store}
    AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a password of 8 characters or more}
    AWS_ENDPOINT_URL: http://store:9000
    AWS_EC2_METADATA_DISABLED: "true"
  volumes:
    - ${RECORDINGS:?give the folder of recordings}:/recordings:ro

services:
  scheduler:
    <<: *bsdtw
    command: [dask, scheduler]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *bsdtw
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    deploy: {replicas: 4}
    depends_on: [scheduler]

  store:
    image: minio/minio
    entrypoint: [sh, -c, "mkdir -p /data/beats && exec minio server /data"]
    environment:
      MINIO_ROOT_USER: ${AWS_ACCESS_KEY_ID}
      MINIO_ROOT_PASSWORD: ${AWS_SECRET_ACCESS_KEY}
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["store:/data"]

  run:
    <<: *bsdtw
    profiles: [job]
    command: [bsdtw, run, /recordings, -o, "s3://beats/results.zarr", --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker, store]

volumes:
  store:
