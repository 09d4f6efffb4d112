#include "original.h"

#include <stdio.h>

#include <ketama.h>

static ketama_continuum check_continuum(lua_State *lua)
{
    ketama_continuum continuum = *(ketama_continuum *)luaL_checkudata(lua, 1, CONTINUUM_TYPE);
    luaL_argcheck(lua, continuum, 1, "the continuum has been smoked");
    return continuum;
}

/* ketama.h has no const, but writes to no string. */
static char *check_text(lua_State *lua, int index)
{
    return (char *)luaL_checkstring(lua, index);
}

int lua_ketama_roll(lua_State *lua)
{
    char *path = check_text(lua, 1);
    ketama_continuum *box = lua_newuserdata(lua, sizeof *box);
    *box = NULL;
    luaL_getmetatable(lua, CONTINUUM_TYPE);
    lua_setmetatable(lua, -2);
    if (ketama_roll(box, path))
        return 1;
    lua_pushnil(lua);
    lua_pushstring(lua, ketama_error());
    lua_pushinteger(lua, 0);
    return 3;
}

int lua_ketama_smoke(lua_State *lua)
{
    ketama_continuum *box = luaL_checkudata(lua, 1, CONTINUUM_TYPE);
    ketama_smoke(*box);
    *box = NULL;
    return 0;
}

static int get_server(lua_State *lua)
{
    ketama_continuum continuum = check_continuum(lua);
    const mcs *point = ketama_get_server(check_text(lua, 2), continuum);
    lua_pushstring(lua, point->ip);
    lua_pushinteger(lua, (lua_Integer)point->point);
    return 2;
}

/* Compares the points that own two keys. */
static int compare(lua_State *lua)
{
    ketama_continuum continuum = check_continuum(lua);
    mcs *first = ketama_get_server(check_text(lua, 2), continuum);
    mcs *second = ketama_get_server(check_text(lua, 3), continuum);
    lua_pushinteger(lua, ketama_compare(first, second));
    return 1;
}

static int hashi(lua_State *lua)
{
    lua_pushinteger(lua, (lua_Integer)ketama_hashi(check_text(lua, 2)));
    return 1;
}

/* In hexadecimal. The original returned its buffer's address by mistake. */
static int md5digest(lua_State *lua)
{
    unsigned char digest[16];
    char text[2 * sizeof digest + 1];
    ketama_md5_digest(check_text(lua, 2), digest);
    for (size_t i = 0; i < sizeof digest; i++)
        snprintf(text + 2 * i, 3, "%02x", digest[i]);
    lua_pushstring(lua, text);
    return 1;
}

static int print_continuum(lua_State *lua)
{
    ketama_print_continuum(check_continuum(lua));
    return 0;
}

const luaL_Reg lua_ketama_continuum_methods[] = {
    {"get_server", get_server},
    {"hashi", hashi},
    {"md5digest", md5digest},
    {"compare", compare},
    {"print_continuum", print_continuum},
    {"smoke", lua_ketama_smoke},
    {NULL, NULL},
};
