# A lasting cluster, for the Dask Kubernetes operator. Push the image of deploy/Dockerfile, name it below,
# and make a ReadWriteMany claim called dkmeans-data (or drop that volume, and use an object store).
#   kubectl apply -f deploy/kubernetes/network-policy.yaml -f deploy/kubernetes/cluster.yaml
#   kubectl run -it --rm --restart=Never fit --image=dkmeans:latest --image-pull-policy=IfNotPresent \
#       --labels=dask.org/component=client -- \
#       dkmeans fit s3://bucket/events.parquet -k 32 --scheduler tcp://dkmeans-scheduler:8786
#
# That pod and the workers each need the store's credentials.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dkmeans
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
        dask.org/cluster-name: dkmeans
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
