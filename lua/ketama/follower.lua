-- What the proxies' modules share: following a file without ever failing once it has loaded.

local core = require("ketama.core")
local ketama = require("ketama")

local MOST_WARNINGS = 5

local Follower = {}
Follower.__index = Follower

---@class FollowerSettings
---@field prepare fun(ring: userdata): table What the proxy needs of a ring. It raises if the ring will not do.
---@field log fun(line: string)
---@field interval number?

function Follower:adopt(ring)
  self.prepared = self.settings.prepare(ring)
  self.ring = ring
  for place, warning in ipairs(ring:warnings()) do
    if place <= MOST_WARNINGS then
      self.settings.log(("ketama: %s: %s"):format(self.path, warning))
    end
  end
end

--- Raises if the file will not do.
---@param path string
---@param settings FollowerSettings
function Follower.start(path, settings)
  local self = setmetatable({ path = path, settings = settings }, Follower)
  local pool, problem = ketama.open(path, settings.interval)
  if not pool then
    error("ketama: " .. problem, 0)
  end
  local is_good, refusal = pcall(self.adopt, self, (pool:ring()))
  if not is_good then
    error(("ketama: %s: %s"):format(path, refusal), 0)
  end
  self.pool = pool
  return self
end

--- Raises if the proxy could not read the file again, once it has given up its privileges.
---@param confinement {chroot: string?, user: string?, group: string?, hint: string?}
function Follower:require_access(confinement)
  local obstacle = core.obstacle(self.path, confinement.chroot, confinement.user, confinement.group)
  if obstacle then
    error(("ketama: %s could not be followed, since %s%s"):format(self.path, obstacle, confinement.hint or ""), 0)
  end
end

--- Empty if the file cannot be read.
---@param path string
---@return string
function Follower.text_of(path)
  local file = io.open(path, "rb")
  local text = file and file:read("*a")
  if file then
    file:close()
  end
  return text or ""
end

--- From now on the file has another path.
---@param path string
function Follower:move(path)
  self.path, self.pool = path, nil
end

--- What failed is tried once a second: the proxy may since have been given the server that it lacked.
function Follower:is_time_to_retry()
  local now, before = os.time(), self.tried_at
  self.tried_at = now
  return now ~= before or self.settings.interval == 0
end

---@return string? problem
function Follower:refresh()
  if not self.pool and self:is_time_to_retry() then
    self.pool, self.refusal = ketama.open(self.path, self.settings.interval)
  end
  if not self.pool then
    return self.refusal
  end
  local ring, problem = self.pool:ring()
  if ring ~= self.ring and (ring ~= self.refused or self:is_time_to_retry()) then
    local is_good, refusal = pcall(self.adopt, self, ring)
    self.refused, self.refusal = not is_good and ring, not is_good and refusal
  end
  return problem or (ring ~= self.ring and self.refusal) or nil
end

--- The last good ring, and what `prepare` made of it.
---@return userdata, table
function Follower:current()
  local problem = self:refresh()
  if problem and problem ~= self.logged then
    self.settings.log(("ketama: keeping the last good ring of %s: %s"):format(self.path, problem))
  end
  self.logged = problem
  return self.ring, self.prepared
end

--- The fingerprint of the ring in use, and why the file's last content was not taken.
---@return string fingerprint
---@return string? problem
function Follower:status()
  return self.ring:fingerprint(), self.logged
end

--- The entry of an option for a server, under its address as the file or a proxy spells it, or its host.
---@param entries table<string, string>
---@param server table
---@return string?
function Follower.entry_for(entries, server)
  return entries[server.address] or entries[Follower.endpoint_of(server)] or entries[server.host]
end

---@param server table
---@return string
function Follower.endpoint_of(server)
  local host = server.host and server.host:find(":") and "[" .. server.host .. "]" or server.host
  return host and server.port and host .. ":" .. server.port or host or server.socket or server.address
end

--- Raises on a misspelt option, which would otherwise do nothing.
---@param given table?
---@param defaults table
---@return table
function Follower.options(given, defaults)
  for name, value in pairs(given or {}) do
    if type(value) ~= type(defaults[name]) then
      local wanted = defaults[name] == nil and "is unknown" or "must be a " .. type(defaults[name])
      error(("ketama: the option %q %s"):format(tostring(name), wanted), 0)
    end
    defaults[name] = value
  end
  return defaults
end

return Follower
