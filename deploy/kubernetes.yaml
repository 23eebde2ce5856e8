# One large run, on a cluster that the Dask operator starts for it and removes afterwards.
# For the nightly run, see cronjob.yaml.
#
# Push the image where the cluster can pull it, put the AWS_* variables in the secret
# bsdtw-storage, and edit the image and the two URLs. Then: kubectl apply -f deploy/kubernetes.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bsdtw
spec:
  job:
    spec:
      # The operator removes the cluster only once this pod has succeeded or failed, and a pod that
      # restarts never fails. After a failure, delete the DaskJob and apply it again to resume.
      restartPolicy: Never
      activeDeadlineSeconds: 259200  # or it would wait for ever for workers that never start
      securityContext: &unprivileged
        runAsNonRoot: true
        runAsUser: 1000
      containers:
        - name: job
          image: &image bsdtw-dask:latest
          # The operator sets DASK_SCHEDULER_ADDRESS. Status 1 means finished, with some recordings failed.
          args: [sh, -c, "bsdtw run s3://archive/recordings -o s3://archive/results.zarr || test $? = 1"]
          envFrom: &storage
            - secretRef: {name: bsdtw-storage}
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          securityContext: *unprivileged
          containers:
            - name: worker
              image: *image
              # Unless told, Dask takes the container's limit divided by the node's cores.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB]
              envFrom: *storage
              resources:
                requests: {cpu: "1", memory: 1Gi}
                limits: {memory: 2Gi}
      scheduler:
        spec:
          securityContext: *unprivileged
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]  # it unpacks tasks, so it needs the package too
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bsdtw
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
