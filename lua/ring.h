/* A ring as a Lua value. */

#ifndef LUA_KETAMA_RING_H
#define LUA_KETAMA_RING_H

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

#endif
