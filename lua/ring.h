/* What core.c and selector.c share. The first calls the second, and never the other way. */

#ifndef LUA_KETAMA_CORE_H
#define LUA_KETAMA_CORE_H

#include <lauxlib.h>
#include <lua.h>

#include <ketama_ring.h>

#define RING_TYPE "ketama.ring"

/* Raises an error unless the argument is a ring. */
static inline ketama_ring *lua_ketama_ring(lua_State *lua, int index)
{
    ketama_ring *ring = *(ketama_ring **)luaL_checkudata(lua, index, RING_TYPE);
    luaL_argcheck(lua, ring, index, "the ring has been freed");
    return ring;
}

/* selector(ring, rank) is what memcached's proxy wants from a distribution's `new`. */
int lua_ketama_selector(lua_State *lua);

/* The `hash` of a pool that has such a selector. */
void lua_ketama_push_key_hash(lua_State *lua);

#endif
