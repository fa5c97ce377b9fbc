# nginx with evictd, in front of an origin:  docker compose up --build
services:
  cache:
    build:
      context: ../..
      dockerfile: integration/containers/nginx.Containerfile
    ports:
      - 127.0.0.1:8080:80
      - 127.0.0.1:9537:9537
    configs:
      - { source: site, target: /etc/nginx/conf.d/default.conf }
      - { source: evictd, target: /etc/evictd/evictd.toml }
    volumes:
      - cache:/var/cache/nginx
      - state:/var/lib/evictd
    depends_on: [origin]
    healthcheck:
      test: [CMD, evictd, doctor]
      start_period: 10s

  # Stands in for your own.
  origin:
    image: nginx:stable

configs:
  site:
    content: |
      proxy_cache_path /var/cache/nginx/site keys_zone=site:10m max_size=1g inactive=7d;
      server {
          listen 80;
          location / {
              proxy_pass http://origin;
              proxy_cache site;
              proxy_cache_valid 1h;
          }
      }
  evictd:
    content: |
      metrics = "0.0.0.0:9537"

volumes:
  cache:
  state:
