/* The original libketama's Lua binding. */

#ifndef LUA_KETAMA_ORIGINAL_H
#define LUA_KETAMA_ORIGINAL_H

#include <lauxlib.h>
#include <lua.h>

#define CONTINUUM_TYPE "ketama.continuum"

extern const luaL_Reg lua_ketama_continuum_methods[];

int lua_ketama_roll(lua_State *lua);
int lua_ketama_smoke(lua_State *lua);

#endif
