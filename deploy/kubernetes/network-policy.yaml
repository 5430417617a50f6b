# Whoever reaches a scheduler or a worker can run code on it. This admits only the Dask pods of the same
# namespace, and the operator. It takes effect only with a network plugin that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dkmeans
spec:
  podSelector:
    matchExpressions:
      - {key: dask.org/cluster-name, operator: In, values: [dkmeans, dkmeans-fit]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: dask.org/component, operator: Exists}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator  # where the operator is installed
