/* ketama.core: rings and watches for Lua 5.1 (LuaJIT), 5.3 and 5.4. The modules in this directory
 * are built on it, and programs use those. */

#include "access.h"
#include "original.h"
#include "ring.h"
#include "selector.h"

#include <string.h>

#define WATCH_TYPE "ketama.watch"

static ketama_watch *check_watch(lua_State *lua)
{
    ketama_watch *watch = *(ketama_watch **)luaL_checkudata(lua, 1, WATCH_TYPE);
    luaL_argcheck(lua, watch, 1, "the watch has been freed");
    return watch;
}

/* Made before what it will hold, since making it may raise an error. */
static void **push_box(lua_State *lua, const char *type)
{
    void **box = lua_newuserdata(lua, sizeof *box);
    *box = NULL;
    luaL_getmetatable(lua, type);
    lua_setmetatable(lua, -2);
    return box;
}

static int push_failure(lua_State *lua, const char *message)
{
    lua_pushnil(lua);
    lua_pushstring(lua, message);
    return 2;
}

/* NULL if there is no list. The flags stay on the stack, so that an error cannot leak them. */
static const uint8_t *down_flags(lua_State *lua, const ketama_ring *ring, int index)
{
    if (lua_isnoneornil(lua, index))
        return NULL;
    luaL_checktype(lua, index, LUA_TTABLE);
    uint8_t *flags = memset(lua_newuserdata(lua, ketama_ring_count(ring)), 0, ketama_ring_count(ring));
    for (lua_pushnil(lua); lua_next(lua, index); lua_pop(lua, 1)) {
        size_t length;
        luaL_argcheck(lua, lua_type(lua, -1) == LUA_TSTRING, index, "expected a list of addresses and zones");
        const char *name = lua_tolstring(lua, -1, &length);
        ketama_ring_mark_down(ring, name, length, flags);
    }
    return flags;
}

static int ring_lookup(lua_State *lua)
{
    size_t length;
    const ketama_ring *ring = lua_ketama_ring(lua, 1);
    const char *key = luaL_checklstring(lua, 2, &length);
    const uint8_t *down = down_flags(lua, ring, 3);
    uint32_t server = down ? ketama_ring_lookup_skipping(ring, key, length, down) : ketama_ring_lookup(ring, key, length);
    if (server == KETAMA_NO_SERVER)
        return push_failure(lua, "every server is down");
    lua_pushstring(lua, ketama_ring_address(ring, server));
    return 1;
}

static int ring_replicas(lua_State *lua)
{
    size_t length;
    const ketama_ring *ring = lua_ketama_ring(lua, 1);
    const char *key = luaL_checklstring(lua, 2, &length);
    lua_Number count = luaL_checknumber(lua, 3);
    luaL_argcheck(lua, count >= 1, 3, "must be at least 1");
    const uint8_t *down = down_flags(lua, ring, 4);
    size_t wanted = count < ketama_ring_count(ring) ? (size_t)count : ketama_ring_count(ring);
    uint32_t *servers = lua_newuserdata(lua, wanted * sizeof *servers);
    int found = (int)ketama_ring_replicas_skipping(ring, key, length, down, servers, wanted);
    lua_createtable(lua, found, 0);
    for (int i = 0; i < found; i++) {
        lua_pushstring(lua, ketama_ring_address(ring, servers[i]));
        lua_rawseti(lua, -2, i + 1);
    }
    return 1;
}

static void set_text(lua_State *lua, const char *field, const char *text)
{
    lua_pushstring(lua, text);
    lua_setfield(lua, -2, field);
}

static void set_number(lua_State *lua, const char *field, uint64_t number)
{
    lua_pushinteger(lua, number > INT64_MAX ? INT64_MAX : (lua_Integer)number);
    lua_setfield(lua, -2, field);
}

static int ring_servers(lua_State *lua)
{
    const ketama_ring *ring = lua_ketama_ring(lua, 1);
    ketama_endpoint endpoint;
    lua_newtable(lua);
    for (uint32_t server = 0; server < ketama_ring_count(ring); server++) {
        lua_newtable(lua);
        set_text(lua, "address", ketama_ring_address(ring, server));
        set_text(lua, "shown_address", ketama_ring_shown_address(ring, server));
        set_number(lua, "weight", ketama_ring_weight(ring, server));
        set_text(lua, "zone", ketama_ring_zone(ring, server));
        if (ketama_ring_endpoint(ring, server, &endpoint)) {
            set_text(lua, endpoint.host[0] == '/' ? "socket" : "host", endpoint.host);
            if (endpoint.port)
                set_number(lua, "port", endpoint.port);
        }
        lua_rawseti(lua, -2, (int)server + 1);
    }
    return 1;
}

static int ring_fingerprint(lua_State *lua)
{
    const char *fingerprint = ketama_ring_fingerprint(lua_ketama_ring(lua, 1));
    if (!fingerprint)
        return luaL_error(lua, "not enough memory");
    lua_pushstring(lua, fingerprint);
    return 1;
}

static int ring_warnings(lua_State *lua)
{
    const ketama_ring *ring = lua_ketama_ring(lua, 1);
    const char *warning;
    lua_newtable(lua);
    for (int i = 0; (warning = ketama_ring_warning(ring, (size_t)i)); i++) {
        lua_pushstring(lua, warning);
        lua_rawseti(lua, -2, i + 1);
    }
    return 1;
}

static int ring_free(lua_State *lua)
{
    ketama_ring **box = luaL_checkudata(lua, 1, RING_TYPE);
    ketama_ring_free(*box);
    *box = NULL;
    return 0;
}

static int watch_open(lua_State *lua)
{
    size_t length;
    const char *path = luaL_checklstring(lua, 1, &length);
    lua_Number seconds = luaL_checknumber(lua, 2);
    luaL_argcheck(lua, strlen(path) == length, 1, "a path cannot hold NUL");
    luaL_argcheck(lua, seconds >= 0 && seconds <= 86400, 2, "must be from 0 to 86400 seconds");
    void **box = push_box(lua, WATCH_TYPE);
    *box = ketama_watch_open(path, (uint32_t)(seconds * 1000));
    return *box ? 1 : push_failure(lua, ketama_error());
}

/* The number of changes so far, and why the last reading failed, if it did. */
static int watch_poll(lua_State *lua)
{
    ketama_watch *watch = check_watch(lua);
    lua_pushnumber(lua, (lua_Number)ketama_watch_changes(watch));
    lua_pushstring(lua, ketama_watch_error(watch));
    return 2;
}

static int watch_ring(lua_State *lua)
{
    ketama_watch *watch = check_watch(lua);
    void **box = push_box(lua, RING_TYPE);
    *box = ketama_watch_ring(watch);
    /* The collector sees only the box, so it is told of the rest, or old rings would pile up. */
    lua_gc(lua, LUA_GCSTEP, (int)(ketama_ring_points(*box, NULL, 0) / 64));
    return *box ? 1 : luaL_error(lua, "not enough memory");
}

static int watch_free(lua_State *lua)
{
    ketama_watch **box = luaL_checkudata(lua, 1, WATCH_TYPE);
    ketama_watch_free(*box);
    *box = NULL;
    return 0;
}

static void push_functions(lua_State *lua, const luaL_Reg *functions)
{
    for (lua_newtable(lua); functions->name; functions++) {
        lua_pushcfunction(lua, functions->func);
        lua_setfield(lua, -2, functions->name);
    }
}

static void define_type(lua_State *lua, const char *type, const luaL_Reg *methods, lua_CFunction release)
{
    luaL_newmetatable(lua, type);
    push_functions(lua, methods);
    lua_setfield(lua, -2, "__index");
    lua_pushcfunction(lua, release);
    lua_setfield(lua, -2, "__gc");
    lua_pop(lua, 1);
}

int luaopen_ketama_core(lua_State *lua)
{
    static const luaL_Reg ring[] = {
        {"lookup", ring_lookup},           {"replicas", ring_replicas}, {"servers", ring_servers},
        {"fingerprint", ring_fingerprint}, {"warnings", ring_warnings}, {NULL, NULL},
    };
    static const luaL_Reg watch[] = {{"poll", watch_poll}, {"ring", watch_ring}, {NULL, NULL}};
    static const luaL_Reg module[] = {
        {"watch", watch_open}, {"selector", lua_ketama_selector}, {"obstacle", lua_ketama_obstacle},
        {"roll", lua_ketama_roll}, {NULL, NULL},
    };
    define_type(lua, RING_TYPE, ring, ring_free);
    define_type(lua, WATCH_TYPE, watch, watch_free);
    define_type(lua, CONTINUUM_TYPE, lua_ketama_continuum_methods, lua_ketama_smoke);
    push_functions(lua, module);
    lua_ketama_push_key_hash(lua);
    lua_setfield(lua, -2, "key_hash");
    return 1;
}
