/* A ring as a distribution for memcached's proxy. */

#ifndef LUA_KETAMA_SELECTOR_H
#define LUA_KETAMA_SELECTOR_H

#include <lua.h>

/* selector(ring, rank) is what memcached's proxy wants from a distribution's `new`. */
int lua_ketama_selector(lua_State *lua);

/* The `hash` of a pool that has such a selector. */
void lua_ketama_push_key_hash(lua_State *lua);

#endif
