-- A server file that is read again when it changes.

local core = require("ketama.core")

local Pool = {}
Pool.__index = Pool

--- The ring of the file's last good content, which never changes, and why the last reading failed.
---@return userdata ring
---@return string? problem
function Pool:ring()
  local changes, problem = self._watch:poll()
  if changes ~= self._changes then
    self._ring = self._watch:ring()
    self._changes = changes
  end
  return self._ring, problem
end

for _, method in ipairs({ "lookup", "replicas", "servers", "fingerprint", "warnings" }) do
  Pool[method] = function(self, ...)
    local ring = self:ring()
    return ring[method](ring, ...)
  end
end

local ketama = {}

---@param path string
---@param interval number? The least number of seconds between two readings; 1 by default.
---@return table? pool
---@return string? problem
function ketama.open(path, interval)
  local watch, problem = core.watch(path, interval or 1)
  if not watch then
    return nil, problem
  end
  return setmetatable({ _watch = watch }, Pool)
end

--- The original binding's one function. The continuum has its methods too.
---@type fun(path: string): userdata?, string?
ketama.roll = core.roll

-- In Lua 5.1 the original also set this global, and its scripts may use it.
if _VERSION == "Lua 5.1" and rawget(_G, "ketama") == nil then
  rawset(_G, "ketama", ketama)
end

return ketama
