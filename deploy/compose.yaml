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
    AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a password}
    AWS_ENDPOINT_URL: http://store:8333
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
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB]
    deploy: {replicas: 4}
    depends_on: [scheduler]

  store:
    image: chrislusf/seaweedfs:4.48  # its S3 gateway has conditional writes, which the lock needs
    environment:
      AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID}
      AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY}
      S3_BUCKET: beats
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["store:/data"]

  run:
    <<: *bsdtw
    profiles: [job]
    command: [bsdtw, run, /recordings, -o, "s3://beats/results.zarr", --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker, store]

volumes:
  store:
