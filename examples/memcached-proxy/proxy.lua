local ketama = require("ketama.memcached")

function mcp_config_pools()
  return ketama.pools("/etc/ketama/pool.servers")
end

function mcp_config_routes(pools)
  mcp.attach(mcp.CMD_ANY_STORAGE, ketama.route(pools))
end
