-- In this directory: luarocks make KETAMA_DIR=PREFIX, where PREFIX holds the installed library.
rockspec_format = "3.0"
package = "ketama"
version = "3.0.0-1"
source = { url = "." }
description = {
  summary = "Consistent hashing from a ketama server file, with balancers for nginx, HAProxy and memcached's proxy",
  license = "MIT",
}
dependencies = { "lua >= 5.1" }
external_dependencies = { KETAMA = { header = "ketama_ring.h", library = "ketama" } }
build = {
  type = "builtin",
  modules = {
    ["ketama"] = "ketama.lua",
    ["ketama.follower"] = "ketama/follower.lua",
    ["ketama.haproxy"] = "ketama/haproxy.lua",
    ["ketama.memcached"] = "ketama/memcached.lua",
    ["ketama.nginx"] = "ketama/nginx.lua",
    ["ketama.core"] = {
      sources = { "access.c", "core.c", "original.c", "selector.c" },
      libraries = { "ketama" },
      incdirs = { "$(KETAMA_INCDIR)" },
      libdirs = { "$(KETAMA_LIBDIR)" },
    },
  },
}
