/* Written against release 2.2.0, and compiled with its headers. Never edit it to suit a later one. */

#include <ketama_memcached.h>

int main(int argc, char **argv)
{
    const char *addresses[] = {"a:1", "[::1]:2", "/run/c"}, *zones[] = {"x", "y", "x"};
    const uint64_t weights[] = {2, 1, 1};
    ketama_ring *ring = ketama_ring_new_in_zones(addresses, weights, zones, 3, "stable");
    uint8_t down[3] = {0};
    printf("%s %zu\n", ketama_ring_fingerprint(ring), ketama_ring_mark_down(ring, "x", 1, down));
    for (uint32_t server = 0; server < 3; server++) {
        ketama_endpoint endpoint;
        int is_known = ketama_ring_endpoint(ring, server, &endpoint);
        printf("%d %s %u %u\n", is_known, endpoint.host, endpoint.port, down[server]);
    }
    ketama_ring_free(ring);

    memcached_st *client = memcached_create(NULL);
    for (int file = 1; file < argc; file++) {
        printf("%d", ketama_memcached_attach(client, argv[file]));
        for (char key = 'a'; key <= 'p'; key++)
            printf(" %u", memcached_generate_hash(client, &key, 1));
        printf("\n");
    }
    printf("%d\n", ketama_memcached_attach(client, "missing"));
    memcached_free(client);
    return 0;
}
