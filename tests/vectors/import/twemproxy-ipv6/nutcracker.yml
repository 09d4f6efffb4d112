pool:
  listen: 127.62.0.1:22999
  redis: true
  servers:
   - "::1:28003:2"
   - 127.62.5.1:8000:1
