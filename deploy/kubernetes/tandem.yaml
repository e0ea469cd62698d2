# A primary and a backup on two nodes. They use the nodes' own IPv4 network, because a phone behind
# a NAT can be reached only from the address that it wrote to, and bans need its real address.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tandem
data:
  tandem.toml: |
    [node]
    data_dir = "/var/lib/tandem/data"
    # A stopping pod answers new requests with 503 for this long, which moves phones at once.
    drain_linger = 10
    drain_timeout = 30

    [log]
    format = "json"

    [[domain]]
    name = "example.org"
    primary = "tandem-0"
    backups = ["tandem-1"]

    # Add what `tandem peer card` prints in each pod.
---
apiVersion: v1
kind: Service
metadata:
  name: tandem
  labels: { app.kubernetes.io/name: tandem }
spec:
  clusterIP: None
  # A pod catches up with its peers before it is ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: tandem }
  ports:
    - { name: federation, port: 5065 }
    - { name: http, port: 9060 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tandem
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: tandem }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tandem
spec:
  serviceName: tandem
  replicas: 2
  # The backup must be able to start while the primary cannot.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/name: tandem }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tandem }
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      # SIGTERM drains. This is above node.drain_timeout, with time to write the store.
      terminationGracePeriodSeconds: 60
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: tandem }
      securityContext:
        runAsNonRoot: true
        runAsUser: 5060
        runAsGroup: 5060
        fsGroup: 5060
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: tandem
          image: tandem:0.1.0
          args: [serve]
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: ADDRESS
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - { name: TANDEM_NODE_NAME, value: $(POD) }
            - { name: TANDEM_SIP_LISTEN, value: "udp://$(ADDRESS):5060,tcp://$(ADDRESS):5060" }
            - { name: TANDEM_HTTP_LISTEN, value: "$(ADDRESS):9060" }
            - { name: TANDEM_FEDERATION_LISTEN, value: "$(ADDRESS):5065" }
            - { name: TANDEM_FEDERATION_ADVERTISE, value: $(POD).tandem.$(NAMESPACE).svc }
          # On the host's network these also keep two pods off one node.
          ports:
            - { name: sip-udp, containerPort: 5060, protocol: UDP }
            - { name: sip-tcp, containerPort: 5060 }
            - { name: federation, containerPort: 5065 }
            - { name: http, containerPort: 9060 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # No CPU limit: throttling would delay every call.
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/tandem, readOnly: true }
            - { name: data, mountPath: /var/lib/tandem }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: tandem } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
