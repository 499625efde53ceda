x-service: &service
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
    target: runtime
  init: true
  user: ${MPLNFA_USER:-1000:1000}
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    # MPLNFA_USER need not have a home in the image.
    HOME: /tmp
  volumes:
    # Workers read the counts themselves, so all services see them at the same path.
    - ${MPLNFA_DATA:?set it to the absolute path of the folder with your counts}:/data
    - kernels:/cache

services:
  scheduler:
    <<: *service
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    ports:
      - 127.0.0.1:8787:8787

  worker:
    <<: *service
    command: [dask, worker, --nthreads, "1", --memory-limit, "${MPLNFA_WORKER_MEMORY:-2GiB}"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  jupyter:
    <<: *service
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
      target: jupyter
    depends_on: [scheduler]
    ports:
      - 127.0.0.1:8888:8888

volumes:
  kernels:
