-- A balancer for nginx's balancer_by_lua_block.

local Follower = require("ketama.follower")
local balancer = require("ngx.balancer")

-- With this, nginx answers 502 and logs "no live upstreams".
local NGX_BUSY = -3

-- By path. Each worker has its own, as it has of nginx's own count of failures.
local upstreams = {}

local function log(line)
  ngx.log(ngx.ERR, line)
end

---@return {by_address: table<string, {host: string, port: integer?}>, count: integer}
local function peers_of(ring, hosts)
  local peers = {}
  for _, server in ipairs(ring:servers()) do
    local host = hosts[server.host] or server.host or ""
    if server.socket then
      peers[server.address] = { host = "unix:" .. server.socket }
    elseif host:find("^%d+%.%d+%.%d+%.%d+$") or host:find("^[%x.]*:[%x:.]+$") then
      peers[server.address] = { host = host:find(":") and "[" .. host .. "]" or host, port = server.port or 80 }
    else
      error(("%q has no IP address, which nginx's balancer needs; give it one in load's option `hosts`")
        :format(server.address), 0)
    end
  end
  return { by_address = peers, count = #ring:replicas("", math.huge) }
end

local nginx = {}

--- For init_by_lua_block, where a bad file stops nginx from starting.
---@param path string
---@param options {max_fails: integer?, fail_timeout: number?, hosts: table<string, string>?}?
function nginx.load(path, options)
  local upstream = Follower.options(options, { max_fails = 1, fail_timeout = 10, hosts = {} })
  upstream.failures, upstream.asked_at = {}, 0
  upstream.follower = Follower.start(path, {
    log = log,
    prepare = function(ring)
      return peers_of(ring, upstream.hosts)
    end,
  })
  upstreams[path] = upstream
end

local function count_failure(upstream, address)
  local failure = upstream.failures[address]
  if not failure or failure.ends <= ngx.now() then
    failure = { count = 0, ends = ngx.now() + upstream.fail_timeout }
    upstream.failures[address] = failure
  end
  failure.count = failure.count + 1
  if failure.count == upstream.max_fails then
    failure.is_down, failure.ends = true, ngx.now() + upstream.fail_timeout
  end
end

--- The first replica that this request has not tried, and if possible that has not failed lately.
---@return string?
local function choose(upstream, ring, key, tried)
  local skipped = { unpack(tried) }
  for address, failure in pairs(upstream.failures) do
    if failure.ends <= ngx.now() then
      upstream.failures[address] = nil
    elseif failure.is_down then
      skipped[#skipped + 1] = address
    end
  end
  return ring:lookup(key, skipped) or (ring:lookup(key, tried))
end

---@param path string
---@param key string? nil, as of a header that was not sent, is the empty key.
function nginx.balance(path, key)
  if not upstreams[path] then
    nginx.load(path)
  end
  local upstream, outcome = upstreams[path], balancer.get_last_failure()
  -- nginx's clock is much cheaper to ask than the file's watch.
  if math.abs(ngx.now() - upstream.asked_at) > 0.1 then
    upstream.asked_at, upstream.ring, upstream.peers = ngx.now(), upstream.follower:current()
  end
  local ring, peers, tries = upstream.ring, upstream.peers, 1
  key = key or ""
  local address = ring:lookup(key)
  -- ngx.ctx is costly too, so a first try at the owner is not recorded there.
  if outcome or upstream.failures[address] then
    local tried = outcome and (ngx.ctx.ketama_tried or { address }) or {}
    if outcome == "failed" then
      count_failure(upstream, tried[#tried])
    end
    address = choose(upstream, ring, key, tried)
    if not address then
      return ngx.exit(NGX_BUSY)
    end
    tries = #tried + 1
    tried[tries], ngx.ctx.ketama_tried = address, tried
  end
  -- After the last server there is no further try, so that the client gets that server's own answer.
  if tries < peers.count then
    balancer.set_more_tries(1)
  end
  local peer = peers.by_address[address]
  assert(balancer.set_current_peer(peer.host, peer.port))
end

return nginx
