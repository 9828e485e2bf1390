# Three linked nodes. Build and push the image, put its name below, and make the secrets:
#
#     kubectl create secret generic zmesh --from-literal=requirepass=... --from-literal=peer-secret=...
#     kubectl apply -f zmesh.yaml
#
# Clients connect to the service "zmesh". To join regions, give a pod in each an address that the others can reach, as
# with a LoadBalancer service, add those to ZMESH_PEER, and turn TLS on with the ZMESH_TLS_* variables.
apiVersion: v1
kind: Service
metadata:
  name: zmesh-peers
spec:
  clusterIP: None
  # A node becomes ready by reaching its peers, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: {app: zmesh}
  ports:
    - {name: redis, port: 6379}
    - {name: metrics, port: 9121}
---
apiVersion: v1
kind: Service
metadata:
  name: zmesh
spec:
  # A client that stays on one node reads its own writes.
  sessionAffinity: ClientIP
  selector: {app: zmesh}
  ports:
    - {name: redis, port: 6379}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: zmesh
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: zmesh}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: zmesh
spec:
  serviceName: zmesh-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: zmesh}
  template:
    metadata:
      labels: {app: zmesh}
    spec:
      # The service's variables would begin with ZMESH_ too.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: zmesh
          image: zmesh
          imagePullPolicy: IfNotPresent
          env:
            # Node ids must differ across regions too, so change the prefix in each.
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: ZMESH_NODE_ID, value: "eu-$(POD)"}
            - {name: ZMESH_PEER, value: "zmesh-0.zmesh-peers:6379 zmesh-1.zmesh-peers:6379 zmesh-2.zmesh-peers:6379"}
            - {name: ZMESH_REQUIREPASS_FILE, value: /secrets/requirepass}
            - {name: ZMESH_PEER_SECRET_FILE, value: /secrets/peer-secret}
            - {name: ZMESH_METRICS_PORT, value: "9121"}
            - {name: ZMESH_LOG_FORMAT, value: json}
            # A state merge holds a second copy of the data.
            - {name: ZMESH_MAXMEMORY, value: 800mb}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: zmesh}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
