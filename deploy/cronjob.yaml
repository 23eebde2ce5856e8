# The nightly run, in one pod with a worker for each of its cores. It needs Kubernetes 1.27 or later.
#
# Push the image where the cluster can pull it, put the AWS_* variables in the secret
# bsdtw-storage, and edit the image, the time zone, the layout and the three URLs. Then:
#     kubectl apply -f deploy/cronjob.yaml
# The pod's log ends with the outcome, as JSON. Its paths may name patients.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: bsdtw-nightly
spec:
  schedule: "20 4 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600  # a night that is missed is made up by the next
  jobTemplate:
    spec:
      backoffLimit: 2  # each new pod resumes the run; after the third, the Job has failed
      activeDeadlineSeconds: 72000
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
          containers:
            - name: run
              image: bsdtw-dask:latest
              # Status 1 means that the store is whole, though some files failed. Trying again would
              # not help those. The pause lets the lock of a pod that was killed run out.
              args:
                - sh
                - -c
                - >-
                  sleep 60;
                  bsdtw run s3://archive/waves -o s3://archive/results.zarr
                  --layout '{date}/{bed}/*' --join --admissions s3://archive/admissions.csv
                  --workers 4 --json || test $? = 1
              envFrom:
                - secretRef: {name: bsdtw-storage}
              resources:
                requests: {cpu: "4", memory: 6Gi}
                limits: {memory: 8Gi}
