require("ketama.haproxy").follow("pool", "/etc/ketama/pool.servers")
