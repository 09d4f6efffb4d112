/* A ring as a distribution for memcached's proxy.
 *
 * The proxy calls a pool's hash function, which has the key but no context, and straight afterwards
 * on the same thread its selector, which has a context but no key. So the first leaves the key for
 * the second. */

#include "selector.h"

#include "ring.h"

enum { LAST_RANK = 16 };

/* The first two members are the proxy's `struct proxy_hash_caller`. */
typedef struct {
    uint32_t (*select)(uint64_t hash, void *context);
    void *context;
    const ketama_ring *ring;
    size_t rank;
} selector;

static __thread const char *last_key;

static uint64_t keep_key(const void *key, size_t length, uint64_t seed)
{
    (void)seed;
    last_key = key;
    return length;
}

static uint32_t select_server(uint64_t length, void *context)
{
    const selector *self = context;
    uint32_t servers[LAST_RANK];
    if (self->rank == 1)
        return ketama_ring_lookup(self->ring, last_key, length);
    size_t found = ketama_ring_replicas(self->ring, last_key, length, servers, self->rank);
    return found ? servers[found - 1] : KETAMA_NO_SERVER;
}

int lua_ketama_selector(lua_State *lua)
{
    const ketama_ring *ring = lua_ketama_ring(lua, 1);
    lua_Integer rank = luaL_checkinteger(lua, 2);
    luaL_argcheck(lua, rank >= 1 && rank <= LAST_RANK, 2, "must be from 1 to 16");
    selector *self = lua_newuserdata(lua, sizeof *self);
    *self = (selector){select_server, self, ring, (size_t)rank};
    /* The proxy keeps the selector while any thread uses the pool, and the selector keeps the ring. */
    lua_newtable(lua);
    lua_pushvalue(lua, 1);
    lua_setfield(lua, -2, "ring");
    lua_setmetatable(lua, -2);
    lua_pushlightuserdata(lua, self);
    return 2;
}

void lua_ketama_push_key_hash(lua_State *lua)
{
    /* The proxy's `struct proxy_hash_func`. */
    static struct {
        uint64_t (*hash)(const void *key, size_t length, uint64_t seed);
    } key_hash = {keep_key};
    lua_pushlightuserdata(lua, &key_hash);
}
