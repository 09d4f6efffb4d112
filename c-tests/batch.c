/* Usage: batch FILE KEY... Prints each key with its server, from one call for all of them. */

#include "check.h"

#include <ketama_ring.h>

int main(int argc, char **argv)
{
    size_t count = (size_t)argc - 2, *lens = calloc(count, sizeof *lens);
    uint32_t *servers = calloc(count, sizeof *servers);
    const char *const *keys = (const char *const *)argv + 2;
    ketama_ring *ring = ketama_ring_open(argv[1]);
    CHECK(ring && lens && servers);
    for (size_t i = 0; i < count; i++)
        lens[i] = strlen(keys[i]);
    ketama_ring_lookup_many(ring, keys, lens, count, servers);
    for (size_t i = 0; i < count; i++) {
        CHECK(servers[i] == ketama_ring_lookup(ring, keys[i], lens[i]));
        printf("%s\t%s\n", keys[i], ketama_ring_address(ring, servers[i]));
    }
    return 0;
}
