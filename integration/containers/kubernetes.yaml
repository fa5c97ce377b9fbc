# nginx with evictd. Name your image, and your origin's Service in `proxy_pass`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cache
data:
  default.conf: |
    proxy_cache_path /var/cache/nginx/site keys_zone=site:10m max_size=1g inactive=7d;
    server {
        listen 80;
        location / {
            proxy_pass http://origin;
            proxy_cache site;
            proxy_cache_valid 1h;
        }
    }
  evictd.toml: |
    metrics = "0.0.0.0:9537"
---
apiVersion: v1
kind: Service
metadata:
  name: cache
spec:
  selector: { app: cache }
  ports:
    - { name: http, port: 80 }
    - { name: metrics, port: 9537 }
---
# A StatefulSet, so that each replica has a volume of its own, and its replacement finds it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cache
spec:
  serviceName: cache
  selector:
    matchLabels: { app: cache }
  template:
    metadata:
      labels: { app: cache }
    spec:
      containers:
        - name: cache
          image: evictd-nginx
          imagePullPolicy: IfNotPresent
          ports:
            - { name: http, containerPort: 80 }
            - { name: metrics, containerPort: 9537 }
          # The proxy serves without the daemon, so no probe asks evictd.
          readinessProbe:
            tcpSocket: { port: http }
          resources:
            limits: { memory: 512Mi }
          volumeMounts:
            - { name: config, mountPath: /etc/nginx/conf.d/default.conf, subPath: default.conf }
            - { name: config, mountPath: /etc/evictd/evictd.toml, subPath: evictd.toml }
            - { name: data, mountPath: /var/cache/nginx, subPath: cache }
            - { name: data, mountPath: /var/lib/evictd, subPath: state }
      volumes:
        - name: config
          configMap: { name: cache }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
