-- Usage: pool.lua FILE ANSWERS, in an empty directory. ANSWERS has lines of a key and its address.

local ketama = require("ketama")

local continuum = assert(ketama.roll(arg[1]))
local pool, count = assert(ketama.open(arg[1])), 0
for line in io.lines(arg[2]) do
  local key, address = line:match("^([^\t]*)\t([^\t]*)")
  assert(pool:lookup(key) == address and continuum:get_server(key) == address, key)
  count = count + 1
end
assert(count > 0)

local function write(text)
  local file = assert(io.open("next", "w"))
  assert(file:write(text) and file:close() and os.rename("next", "pool"))
end

local function fails_with(part, ...)
  local is_fine, message = pcall(...)
  assert(not is_fine and message:find(part, 1, true), message)
end

local nothing, problem = ketama.open("pool")
assert(nothing == nil and problem:find("pool"))
write("#ketama dialect=stable\na:1 40 zone=x\n[::1] 50 zone=x\n/run/c 60 zone=y\n")
pool = assert(ketama.open("pool", 0))
local servers = pool:servers()
assert(#servers == 3 and servers[1].port == 1 and servers[1].zone == "x" and servers[2].weight == 50)
assert(servers[2].host == "::1" and servers[2].port == nil and servers[3].socket == "/run/c")
for number = 1, 200 do
  local key = "a\0" .. number
  local replicas = pool:replicas(key, 9)
  assert(#replicas == 3 and replicas[1] == pool:lookup(key) and (replicas[1] == "/run/c" or replicas[2] == "/run/c"))
  assert(pool:lookup(key, { "x" }) == "/run/c" and pool:lookup(key, { "zone=y", "a:1", "unknown" }) == "[::1]")
  assert(#pool:replicas(key, 3, { "y" }) == 2)
end
assert(select(2, pool:lookup("key", { "x", "y" })) == "every server is down")
fails_with("list of addresses", pool.lookup, pool, "key", { ["a:1"] = true })
fails_with("string expected", pool.lookup, pool)
fails_with("at least 1", pool.replicas, pool, "key", 0)
fails_with("NUL", ketama.open, "pool\0")

-- The numbers are the original binding's answers.
write("127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n")
continuum = ketama.roll("pool")
assert(select(2, continuum:get_server("test")) == 3454255383 and continuum:hashi("test") == 3446378249)
assert(continuum:compare("foo", "bar") == 1 and continuum:compare("foo", "foo") == 0)
assert(continuum:md5digest("abc") == "900150983cd24fb0d6963f7d28e17f72" and continuum.print_continuum)
continuum:smoke()
continuum:smoke()
fails_with("smoked", continuum.get_server, continuum, "test")
assert(select(2, ketama.roll("missing")):find("missing"))

local fingerprint, ring = pool:fingerprint(), pool:ring()
write("#ketama dialect=nonsense\n")
assert(pool:fingerprint() == fingerprint and select(2, pool:ring()):find("nonsense"))
write("b:1 1\n")
collectgarbage()
assert(pool:lookup("key") == "b:1" and select(2, pool:ring()) == nil and ring:fingerprint() == fingerprint)
print(assert(ketama.open(arg[1])):fingerprint())
