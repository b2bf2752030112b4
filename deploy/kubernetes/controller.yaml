# A leader and a standby on PostgreSQL. docs/deployment.md says how to make the secrets.
apiVersion: v1
kind: ConfigMap
metadata:
  name: airlease-controller
data:
  controller.toml: |
    zones = ["default"]

    [broker]
    host = "airlease-broker"
    port = 8884
    ca_file = "pki/controller/service-ca.pem"
    certificate_file = "pki/controller/certificate.pem"
    key_file = "pki/controller/key.pem"

    [http]
    host = "0.0.0.0"

    [market]
    shadow = true
    reserve_per_hour = 0.20

    # Buy only where a sector's load calls for it. These costs are assumed: put in your own.
    [cells]
    cost_per_gb = [[0, 0.02], [0.7, 1.0], [0.85, 2.0]]

    [welcome]
    rate_per_hour = 0.05

    [enrolment]
    host = "0.0.0.0"
    # Change these to the names of the two load balancers.
    public_host = "enrol.example.net"
    broker_host = "mqtt.example.net"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: airlease-controller
spec:
  replicas: 2
  # A new controller listens for one epoch before it can lead.
  minReadySeconds: 45
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app: airlease-controller}
  template:
    metadata:
      labels: {app: airlease-controller}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        fsGroup: 1883
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: airlease-controller}
      containers:
        - name: controller
          image: airlease:VERSION # Built from deploy/Dockerfile, and tagged by you.
          envFrom:
            - secretRef: {name: airlease-environment}
          ports:
            - {name: http, containerPort: 8470}
            - {name: enrolment, containerPort: 8471}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "2", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/airlease/controller.toml, subPath: controller.toml}
            - {name: identity, mountPath: /etc/airlease/pki/controller}
            - {name: ap-ca, mountPath: /etc/airlease/pki/ap-ca}
            - {name: service-ca, mountPath: /etc/airlease/pki/service-ca}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: airlease-controller}}
        - {name: identity, secret: {secretName: airlease-controller, defaultMode: 0440}}
        - {name: ap-ca, secret: {secretName: airlease-ap-ca, defaultMode: 0440}}
        - {name: service-ca, configMap: {name: airlease-service-ca}}
        - {name: scratch, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: airlease-controller
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: airlease-controller}
---
apiVersion: v1
kind: Service
metadata:
  name: airlease-controller
spec:
  selector: {app: airlease-controller}
  ports:
    - {name: http, port: 8470, targetPort: http}
---
# TLS must pass through, since a token names the controller's own certificate.
apiVersion: v1
kind: Service
metadata:
  name: airlease-enrolment
spec:
  type: LoadBalancer
  selector: {app: airlease-controller}
  ports:
    - {name: enrolment, port: 8471, targetPort: enrolment}
