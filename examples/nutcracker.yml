sessions:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  distribution: ketama
  servers:
   - 10.0.1.1:11211:2 cache1
   - 10.0.1.2:11211:1 cache2
   - 10.0.1.3:11211:1 cache3
