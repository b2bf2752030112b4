# One Mosquitto, which keeps no state. Two replicas would be two brokers that do not talk to each other.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: airlease-broker
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: airlease-broker}
  template:
    metadata:
      labels: {app: airlease-broker}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        fsGroup: 1883
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.0.22
          command: [mosquitto, -c, /etc/airlease/mosquitto/mosquitto.conf]
          ports:
            - {name: aps, containerPort: 8883}
            - {name: services, containerPort: 8884}
          readinessProbe:
            tcpSocket: {port: services}
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # File by file, since a whole ConfigMap is symbolic links, and from 2.1 an acl_file must not be one.
            - {name: settings, mountPath: /etc/airlease/mosquitto/mosquitto.conf, subPath: mosquitto.conf}
            - {name: settings, mountPath: /etc/airlease/mosquitto/aps.acl, subPath: aps.acl}
            - {name: settings, mountPath: /etc/airlease/mosquitto/services.acl, subPath: services.acl}
            - {name: identity, mountPath: /etc/airlease/pki/broker}
      volumes:
        - {name: settings, configMap: {name: airlease-broker}}
        - {name: identity, secret: {secretName: airlease-broker, defaultMode: 0440}}
---
apiVersion: v1
kind: Service
metadata:
  name: airlease-broker
spec:
  selector: {app: airlease-broker}
  ports:
    - {name: services, port: 8884, targetPort: services}
---
apiVersion: v1
kind: Service
metadata:
  name: airlease-aps
spec:
  type: LoadBalancer
  selector: {app: airlease-broker}
  ports:
    - {name: aps, port: 8883, targetPort: aps}
