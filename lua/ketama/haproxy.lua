-- The converter lua.ketama(BACKEND) for HAProxy: a key to the name of its server, for use-server.

local Follower = require("ketama.follower")

-- Asking HAProxy for a server's state is slow, so the answer is kept for this many microseconds.
local STATE_LIFETIME = 20000

local backends = {}

local function log(line)
  core.Alert(line)
end

--- Each of the ring's addresses, with the server of the backend that has it.
local function servers_of(ring, backend, names)
  local proxy = core.backends[backend] or error(("there is no backend %q"):format(backend), 0)
  local by_address, found = {}, {}
  for name, server in pairs(proxy.servers) do
    local address = server:get_addr()
    by_address[address] = by_address[address] or {}
    table.insert(by_address[address], name)
  end
  for _, server in ipairs(ring:servers()) do
    local host = server.host and server.host:find(":") and "[" .. server.host .. "]" or server.host
    local candidates = by_address[("%s:%d"):format(host, server.port or 0)] or {}
    table.sort(candidates)
    local name = names[server.address] or candidates[1]
    if name and proxy.servers[name] then
      found[server.address] = { name = name, server = proxy.servers[name], asked_at = 0 }
    elseif server.weight > 0 then
      error(("backend %q has no server at %q; add one, or name it in follow's option `names`")
        :format(backend, server.address), 0)
    end
  end
  return found
end

local function is_usable(entry, now)
  if entry and math.abs(now - entry.asked_at) > STATE_LIFETIME then
    local status = entry.server:get_stats().status
    entry.is_up, entry.asked_at = status:find("^UP") or status == "no check", now
  end
  return entry and entry.is_up
end

---@param key string
---@param name string The backend's.
---@return string # Empty if every server is down, which leaves the choice to HAProxy.
local function convert(key, name)
  local backend = backends[name] or error(("ketama: follow was not called for the backend %q"):format(name), 0)
  if backend.path_in_chroot then
    backend.follower:move(backend.path_in_chroot)
    backend.path_in_chroot = nil
  end
  local ring, servers = backend.follower:current()
  local time, down = core.now(), nil
  local address = ring:lookup(key)
  while address and not is_usable(servers[address], time.sec * 1000000 + time.usec) do
    down = down or {}
    down[#down + 1] = address
    address = ring:lookup(key, down)
  end
  return address and servers[address].name or ""
end

local haproxy = {}

--- For a file that lua-load-per-thread or lua-load reads.
---@param backend string
---@param path string
---@param options {chroot: string?, names: table<string, string>?}?
function haproxy.follow(backend, path, options)
  options = Follower.options(options, { chroot = "", names = {} })
  local root = options.chroot:gsub("/+$", "")
  if root ~= "" and path:sub(1, #root + 1) ~= root .. "/" then
    error(("ketama: %s is outside the chroot, where HAProxy could not read it again"):format(path), 0)
  end
  if not next(backends) then
    core.register_converters("ketama", convert)
  end
  backends[backend] = { path_in_chroot = root ~= "" and path:sub(#root + 1) }
  -- The backends exist by then, and HAProxy has not yet entered its chroot.
  core.register_init(function()
    backends[backend].follower = Follower.start(path, {
      log = log,
      prepare = function(ring)
        return servers_of(ring, backend, options.names)
      end,
    })
  end)
end

return haproxy
