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

return ketama
