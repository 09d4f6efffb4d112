std = "min"
include_files = { "lua/**/*.lua", "lua/*.rockspec", "examples/**/*.lua" }
files["lua/ketama/nginx.lua"] = { std = "ngx_lua" }
files["lua/ketama/haproxy.lua"] = { std = "lua53", read_globals = { "core" } }
files["lua/ketama/memcached.lua"] = { std = "lua54", read_globals = { "mcp" } }
files["examples/memcached-proxy"] = { read_globals = { "mcp" }, globals = { "mcp_config_pools", "mcp_config_routes" } }
