# One fit on a cluster of its own, which the Dask Kubernetes operator removes afterwards. It needs the same
# image and claim as cluster.yaml. `kubectl logs dkmeans-fit-runner` tells how it ended.
#   kubectl apply -f deploy/kubernetes/network-policy.yaml -f deploy/kubernetes/job.yaml
#
# To resume a job that has failed, `kubectl delete daskjob dkmeans-fit` and apply it again.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dkmeans-fit
spec:
  job:
    spec:
      # The operator removes the cluster when this pod has succeeded or failed. One that is restarted never fails.
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      automountServiceAccountToken: false
      containers:
        - name: fit
          image: dkmeans:latest
          imagePullPolicy: IfNotPresent
          # Status 1, as for a lost scheduler, gets two more tries from the checkpoint. Bad input gets none.
          command:
            - sh
            - -c
            - |
              trap 'kill $!; wait $!; exit $?' TERM
              for try in 1 2 3; do
                "$@" &
                wait $!
                status=$?
                [ $status = 1 ] || break
              done
              exit $status
            - retry
          # The operator sets DASK_SCHEDULER_ADDRESS.
          args:
            - dkmeans
            - fit
            - /data/events.parquet
            - --n-clusters=32
            - --checkpoint=/data/checkpoint
            - --model=/data/model.json
            - --labels=/data/labels.parquet
            - --overwrite
          env:
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 5m}
            - {name: DASK_DKMEANS__WORKER_TIMEOUT, value: 30m}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: dkmeans-data}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: dkmeans:latest
              imagePullPolicy: IfNotPresent
              args: [dask, scheduler, --host=$(POD_IP), --port=8786, "--dashboard-address=$(POD_IP):8787"]
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef:
                      fieldPath: status.podIP
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dkmeans-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 4
        spec:
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: dkmeans:latest
              imagePullPolicy: IfNotPresent
              # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
              args:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --nthreads=4
                - --memory-limit=15GiB
                - --dashboard-address=$(POD_IP):8788
                - --death-timeout=60
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef:
                      fieldPath: status.podIP
              readinessProbe:
                httpGet: {port: 8788, path: /health}
                periodSeconds: 10
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: scratch, mountPath: /scratch}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: dkmeans-data}
            - name: scratch
              emptyDir: {}
