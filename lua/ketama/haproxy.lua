-- The converter lua.ketama(BACKEND) for HAProxy: a key to the name of its server, for use-server.

local Follower = require("ketama.follower")

-- Asking HAProxy for a server's state is slow, so the answer is kept for this many microseconds.
local STATE_LIFETIME = 20000
-- And the backend is searched for a server that it lacks this often.
local SEARCH_INTERVAL = 1000000

local backends = {}

local function log(line)
  core.Alert(line)
end

--- The backend's servers by address. From HAProxy 2.8 on, those that were added at run time are among them.
---@return table<string, string>
local function names_by_address(proxy)
  local names = {}
  for name, server in pairs(proxy.servers) do
    local address = server:get_addr()
    if address and (not names[address] or name < names[address]) then
      names[address] = name
    end
  end
  return names
end

local function bind(entry, proxy, by_address)
  entry.name = entry.given_name or by_address[entry.endpoint]
  entry.server = entry.name and proxy.servers[entry.name]
end

--- Each of the ring's addresses, with the server of the backend that has it.
local function servers_of(ring, backend, names)
  local proxy = core.backends[backend] or error(("there is no backend %q"):format(backend), 0)
  local by_address, found = names_by_address(proxy), {}
  for _, server in ipairs(ring:servers()) do
    local entry = { endpoint = Follower.endpoint_of(server), asked_at = 0, searched_at = 0 }
    entry.given_name = Follower.entry_for(names, server)
    bind(entry, proxy, by_address)
    if not entry.server and server.weight > 0 then
      error(("backend %q has no server at %q; add one and reload, "
        .. "or give its name in follow's option `names`: [%q] = \"NAME\"")
        :format(backend, server.shown_address, server.shown_address), 0)
    end
    found[server.address] = entry
  end
  return found
end

--- Nil if the server has been deleted, or given another address.
local function stats_of(entry)
  local is_there = entry.server and (entry.given_name or entry.server:get_addr() == entry.endpoint)
  return is_there and entry.server:get_stats() or nil
end

local function is_usable(entry, backend, now)
  if math.abs(now - entry.asked_at) > STATE_LIFETIME then
    local stats = stats_of(entry)
    if not stats and math.abs(now - entry.searched_at) > SEARCH_INTERVAL then
      bind(entry, core.backends[backend], names_by_address(core.backends[backend]))
      stats, entry.searched_at = stats_of(entry), now
    end
    -- A weight of 0 drains a server, but leaves its status as it was.
    entry.is_up = stats and (stats.status:find("^UP") or stats.status == "no check") and stats.uweight ~= 0
    entry.asked_at = now
  end
  return entry.is_up
end

local function follower_of(name)
  local backend = backends[name] or error(("ketama: follow was not called for the backend %q"):format(name), 0)
  if backend.path_in_chroot then
    backend.follower:move(backend.path_in_chroot)
    backend.path_in_chroot = nil
  end
  return backend.follower
end

---@param key string
---@param name string The backend's.
---@return string # Empty if every server is down, which leaves the choice to HAProxy.
local function convert(key, name)
  local ring, servers = follower_of(name):current()
  local time, down = core.now(), nil
  local address = ring:lookup(key)
  while address and not is_usable(servers[address], name, time.sec * 1000000 + time.usec) do
    down = down or {}
    down[#down + 1] = address
    address = ring:lookup(key, down)
  end
  return address and servers[address].name or ""
end

--- The chroot, user and group in HAProxy's configuration. Lua has no other way to ask for them.
---@return {chroot: string?, user: string?, group: string?}
local function read_confinement()
  local settings, is_global = {}, false
  for path in (os.getenv("HAPROXY_CFGFILES") or ""):gmatch("[^;]+") do
    for line in Follower.text_of(path):gmatch("[^\n]+") do
      local keyword, value = line:gsub("#.*", ""):match("^%s*(%S+)%s*(%S*)")
      -- Only a userlist has lines that look like these.
      is_global = keyword == "global" or (is_global and keyword ~= "userlist" and keyword ~= "program")
      if is_global and keyword then
        settings[keyword] = value:gsub("[\"']", ""):gsub("%${?([%w_]+)}?", os.getenv)
      end
    end
  end
  return { chroot = settings.chroot, user = settings.user or settings.uid, group = settings.group or settings.gid }
end

local function start(backend, path, options)
  local follower = Follower.start(path, {
    log = log,
    prepare = function(ring)
      return servers_of(ring, backend, options.names)
    end,
  })
  local confinement = read_confinement()
  local root = (options.chroot ~= "" and options.chroot or confinement.chroot or ""):gsub("/+$", "")
  confinement.chroot = root ~= "" and root or nil
  follower:require_access(confinement)
  return { follower = follower, path_in_chroot = root ~= "" and path:sub(#root + 1) }
end

local haproxy = {}

--- For a file that lua-load-per-thread or lua-load reads.
---@param backend string
---@param path string
---@param options {chroot: string?, names: table<string, string>?}?
function haproxy.follow(backend, path, options)
  options = Follower.options(options, { chroot = "", names = {} })
  if not next(backends) then
    core.register_converters("ketama", convert)
  end
  backends[backend] = {}
  -- The backends exist by then, and HAProxy has not yet entered its chroot.
  core.register_init(function()
    backends[backend] = start(backend, path, options)
  end)
end

--- The fingerprint of the ring that this thread uses, and why a newer file was not taken.
---@param backend string
---@return string fingerprint
---@return string? problem
function haproxy.status(backend)
  local follower = follower_of(backend)
  follower:current()
  return follower:status()
end

return haproxy
