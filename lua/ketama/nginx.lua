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

local function is_ip(host)
  return host:find("^%d+%.%d+%.%d+%.%d+$") or host:find("^[%x.]*:[%x.]*:[%x:.]*$")
end

--- From an IP address, with or without a port, or unix:PATH.
---@return {host: string, port: integer?}?
local function peer_at(address, default_port)
  if address:find("^unix:") then
    return { host = address }
  end
  local host, port = address:match("^%[(.*)%]:?(%d*)$")
  if not host then
    host, port = address:match("^([^:]*):(%d+)$")
  end
  host, port = host or address, tonumber(port) or default_port
  if is_ip(host) and port >= 1 and port <= 65535 then
    return { host = host:find(":") and "[" .. host .. "]" or host, port = port }
  end
end

---@return {by_address: table<string, {host: string, port: integer?}>, turns: table[], count: integer}
local function peers_of(ring, hosts)
  local peers, turns = {}, {}
  for _, server in ipairs(ring:servers()) do
    if server.weight > 0 then
      turns[#turns + 1] = { address = server.address, weight = server.weight, credit = 0 }
    end
    local given = Follower.entry_for(hosts, server)
    local address = given or server.socket and "unix:" .. server.socket or server.host or ""
    peers[server.address] = peer_at(tostring(address), server.port or 80)
    if given and not peers[server.address] then
      error(("load's option `hosts` gives %q for %q, which is no IP address"):format(given, server.shown_address), 0)
    elseif not peers[server.address] then
      error(("%q has no IP address, which nginx's balancer needs; give it in load's option `hosts`: [%q] = \"IP\"")
        :format(server.shown_address, server.shown_address), 0)
    end
  end
  return { by_address = peers, turns = turns, count = #ring:replicas("", math.huge) }
end

--- The workers' user and group, from the master's command line and its main configuration file.
---@param given string load's option `user`, for a directive that is in an included file
---@return {user: string?, group: string?, hint: string?}
local function read_confinement(given)
  local command = Follower.text_of("/proc/self/cmdline"):gsub("%z", " ")
  -- A worker has read the file as itself.
  if not command:find("^%S*nginx") and not command:find("^%S*openresty") or command:find("worker process") then
    return {}
  end
  local built = ngx.config.nginx_configure()
  local path = command:match(" %-c%s*(%S+)") or built:match("%-%-conf%-path=(%S+)") or "conf/nginx.conf"
  local text = Follower.text_of(path:find("^/") and path or ngx.config.prefix() .. path)
  local directives = (" " .. command .. "\n" .. text):gsub("#[^\n]*", ""):gsub("[\"']", "")
  if text == "" or directives:find("master_process%s+off") then
    return {}
  end
  local user, group = (" user " .. given .. ";" .. directives):match("[%s;]user%s+([^%s;]+)%s*([^%s;]*)%s*;")
  local hint = not user and ". If an included file names another user, give it in load's option `user`" or nil
  user = user or built:match("%-%-user=(%S+)") or "nobody"
  return { user = user, group = group ~= "" and group or user, hint = hint }
end

local nginx = {}

--- For init_by_lua_block, where a bad file stops nginx from starting.
---@param path string
---@param options {max_fails: integer?, fail_timeout: number?, hosts: table<string, string>?, user: string?}?
function nginx.load(path, options)
  local upstream = Follower.options(options, { max_fails = 1, fail_timeout = 10, hosts = {}, user = "" })
  upstream.failures, upstream.asked_at = {}, 0
  upstream.follower = Follower.start(path, {
    log = log,
    prepare = function(ring)
      return peers_of(ring, upstream.hosts)
    end,
  })
  upstream.follower:require_access(read_confinement(upstream.user))
  upstreams[path] = upstream
end

-- What follows keeps nginx's own books, in whole seconds as it does. A server with max_fails failures is
-- skipped, but for one request in each fail_timeout. If that request succeeds, they are forgotten.

local function count_failure(upstream, address)
  local failure = upstream.failures[address] or { count = 0 }
  failure.count, failure.checked, failure.probe = failure.count + 1, ngx.time(), nil
  upstream.failures[address] = failure
end

--- A balancer is not told of a success. But a request's ngx.ctx leaves this table when it ends.
---@return fun(): boolean
local function has_this_request_ended()
  local contexts, context = debug.getregistry().ngx_lua_ctx_tables or {}, ngx.ctx
  for place, known in pairs(contexts) do
    if known == context then
      return function()
        return contexts[place] ~= context
      end
    end
  end
  local start = ngx.time()
  return function()
    return ngx.time() > start + 1
  end
end

--- nginx's smooth weighted round robin, which its own `hash` uses for an empty key.
---@return string?
local function take_turn(turns, skipped)
  local is_skipped, best, total = {}, nil, 0
  for _, address in ipairs(skipped) do
    is_skipped[address] = true
  end
  for _, turn in ipairs(turns) do
    if not is_skipped[turn.address] then
      turn.credit = turn.credit + turn.weight
      total = total + turn.weight
      best = best and best.credit >= turn.credit and best or turn
    end
  end
  if best then
    best.credit = best.credit - total
  end
  return best and best.address
end

--- The first replica that this request has not tried, and that is not being skipped.
---@return string?
local function choose(upstream, ring, key, tried)
  local skipped, now = { unpack(tried) }, ngx.time()
  for address, failure in pairs(upstream.failures) do
    if failure.probe and failure.probe() then
      upstream.failures[address] = nil
    elseif failure.count >= upstream.max_fails and now - failure.checked <= upstream.fail_timeout then
      skipped[#skipped + 1] = address
    end
  end
  local address
  if key == "" then
    address = take_turn(upstream.peers.turns, skipped)
  else
    address = ring:lookup(key, skipped)
  end
  local failure = upstream.failures[address]
  if failure and now - failure.checked > upstream.fail_timeout then
    failure.checked, failure.probe = now, has_this_request_ended()
  end
  return address
end

local function current(path)
  if not upstreams[path] then
    nginx.load(path)
  end
  local upstream = upstreams[path]
  -- nginx's clock is much cheaper to ask than the file's watch.
  if math.abs(ngx.now() - upstream.asked_at) > 0.1 then
    upstream.asked_at, upstream.ring, upstream.peers = ngx.now(), upstream.follower:current()
  end
  return upstream
end

---@param path string
---@param key string? nil, as of a header that was not sent, is the empty key, for which the servers take turns.
function nginx.balance(path, key)
  local upstream, outcome = current(path), balancer.get_last_failure()
  local ring, peers, tries = upstream.ring, upstream.peers, 1
  key = key or ""
  local address = ring:lookup(key)
  -- ngx.ctx is costly, so a first try at the owner is not recorded there. A lone server is never
  -- skipped, and is tried again only when nginx asks that for a stale keep-alive connection.
  if (outcome or upstream.failures[address] or key == "") and peers.count > 1 then
    local tried = outcome and (ngx.ctx.ketama_tried or { address }) or {}
    if outcome == "failed" and upstream.max_fails > 0 then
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

--- The fingerprint of the ring that this worker uses, and why a newer file was not taken.
---@param path string
---@return string fingerprint
---@return string? problem
function nginx.status(path)
  return current(path).follower:status()
end

return nginx
