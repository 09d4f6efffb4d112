-- Written against release 2.2.0. Never edit it to suit a later one. The proxies are stand-ins.

local ketama = require("ketama")

for _, path in ipairs(arg) do
  local pool = assert(ketama.open(path, 0))
  local ring, problem = pool:ring()
  print(pool:fingerprint(), ring:fingerprint(), problem, #pool:warnings())
  print(pool:lookup("a"), pool:lookup("a", { "z0", "127.0.0.1:1" }), table.concat(pool:replicas("a", 3), " "))
  for _, server in ipairs(pool:servers()) do
    print(server.address, server.weight, server.zone, server.host, server.port, server.socket)
  end
end
print((ketama.open("missing")))

local function nothing() end

package.loaded["ngx.balancer"] = {
  get_last_failure = nothing,
  set_more_tries = nothing,
  set_current_peer = function(host, port)
    print(host, port)
    return true
  end,
}
_G.ngx = { ctx = {}, log = nothing, now = os.time }
local nginx = require("ketama.nginx")
nginx.load(arg[1], { max_fails = 2, fail_timeout = 5, hosts = { ["127.0.0.1"] = "127.0.0.9" } })
for key in ("abcdefgh"):gmatch(".") do
  nginx.balance(arg[1], key)
end

local servers, convert = {}, nil
for port = 1, 6 do
  servers["s" .. port] = {
    get_addr = function()
      return "127.0.0.1:" .. port
    end,
    get_stats = function()
      return { status = "UP", weight = 1, uweight = 1 }
    end,
  }
end
_G.core = {
  backends = { pool = { servers = servers } },
  now = function()
    return { sec = 1, usec = 0 }
  end,
  register_converters = function(_, converter)
    convert = converter
  end,
  register_init = function(start)
    start()
  end,
  register_task = nothing,
}
require("ketama.haproxy").follow("pool", arg[1], { chroot = "", names = { ["127.0.0.1:1"] = "s2" } })
for key in ("abcdefgh"):gmatch(".") do
  print(convert(key, "pool"))
end

local memcached = require("ketama.memcached")
print(type(memcached.pools), type(memcached.route))
