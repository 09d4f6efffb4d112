-- Pools and a route for memcached's proxy.

local Follower = require("ketama.follower")
local core = require("ketama.core")

-- By path. The proxy keeps its configuration's Lua state from one reload to the next.
local followers = {}

local function log(line)
  io.stderr:write(line, "\n")
end

---@return {label: string, host: string, port: integer}[]
local function backends_of(ring)
  local backends = {}
  for place, server in ipairs(ring:servers()) do
    if not server.host or #server.address > 250 then
      error(("the proxy cannot connect to %q; it needs host:port"):format(server.shown_address), 0)
    end
    backends[place] = { label = server.address, host = server.host, port = server.port or 11211 }
  end
  return backends
end

--- The proxy builds its pools only when it loads its configuration.
local function reload_on_change(path, follower, ring)
  mcp.register_cron("ketama " .. path, {
    every = 1,
    func = function()
      if follower:current() ~= ring then
        mcp.schedule_config_reload()
      end
    end,
  })
end

local memcached = {}

--- For mcp_config_pools. The first pool gives each key to its owner, the second to its next replica,
--- and so on.
---@param path string
---@param options {tries: integer?, backend: table?}? `backend` has more settings for mcp.backend.
---@return userdata[]
function memcached.pools(path, options)
  options = Follower.options(options, { tries = 1, backend = {} })
  followers[path] = followers[path] or Follower.start(path, { log = log, prepare = backends_of, interval = 0 })
  local ring, wanted = followers[path]:current()
  reload_on_change(path, followers[path], ring)
  local backends, pools = {}, {}
  for place, backend in ipairs(wanted) do
    backends[place] = mcp.backend(setmetatable(backend, { __index = options.backend }))
  end
  for rank = 1, #ring:replicas("", options.tries) do
    local distribution = {
      new = function()
        return core.selector(ring, rank)
      end,
    }
    pools[rank] = mcp.pool(backends, { dist = distribution, hash = core.key_hash })
  end
  return pools
end

--- For mcp_config_pools, after `pools`: the fingerprint of their ring, and why a newer file was not taken.
---@param path string
---@return string fingerprint
---@return string? problem
function memcached.status(path)
  return (followers[path] or error(("ketama: pools was not called for %s"):format(path), 0)):status()
end

local function wants_no_reply(request)
  local count = request:ntokens()
  -- raw_line came with 1.6.40.
  local last = count > 2 and (request.raw_line and request:raw_line() or request:token(count))
  return last and last:find("noreply%s*$")
end

--- For mcp_config_routes: a route that asks each pool in turn, until a server answers.
---@param pools userdata[]
---@return userdata
function memcached.route(pools)
  local route, handles = mcp.funcgen_new(), {}
  for rank, pool in ipairs(pools) do
    handles[rank] = route:new_handle(pool)
  end
  route:ready({
    n = "ketama",
    f = function(context)
      local function ask(request)
        local response
        for _, handle in ipairs(handles) do
          response = context:enqueue_and_wait(request, handle)
          -- A server's own error, such as for a value that is too large, is an answer too.
          if response:ok() or (response.raw_string and (response:raw_string() or "") ~= "") then
            break
          end
        end
        return response
      end
      return function(request)
        -- The proxy passes this on as "noreplY", which a server's delete refuses, keeping the item.
        if request:command() == mcp.CMD_DELETE and wants_no_reply(request) then
          ask(mcp.request("delete " .. request:key() .. "\r\n"))
          return ""
        end
        return ask(request)
      end
    end,
  })
  return route
end

return memcached
