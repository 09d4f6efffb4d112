#ifndef LUA_KETAMA_CORE_H
#define LUA_KETAMA_CORE_H

#include <lauxlib.h>
#include <lua.h>

#include <ketama_ring.h>

#define RING_TYPE "ketama.ring"

/* Raises an error unless the argument is a ring. */
ketama_ring *lua_ketama_ring(lua_State *lua, int index);

/* selector(ring, rank) is what memcached's proxy wants from a distribution's `new`. */
int lua_ketama_selector(lua_State *lua);

/* The `hash` of a pool that has such a selector. */
void lua_ketama_push_key_hash(lua_State *lua);

#endif
