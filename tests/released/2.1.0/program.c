/* Written against release 2.1.0, and compiled with its headers. Never edit it to suit a later one. */

#include <ketama_ring.h>
#include <stdio.h>
#include <string.h>

static void place(const ketama_ring *ring, const ketama_ring *other, const char *key)
{
    uint8_t down[16] = {1};
    uint32_t servers[4], loads[16] = {9, 1, 7};
    size_t len = strlen(key), count = ketama_ring_replicas_skipping(ring, key, len, down, servers, 4);
    for (size_t i = 0; i < count; i++)
        printf("%u ", servers[i]);
    printf("b%u m%d; ", ketama_ring_lookup_bounded(ring, key, len, loads, 17, 125),
           ketama_ring_key_moves(ring, other, key, len));
}

static void count_requests(const ketama_ring *ring)
{
    ketama_traffic *traffic = ketama_traffic_new(ring);
    ketama_hot_key hot[2];
    ketama_traffic_add(traffic, "home", 4, 900);
    ketama_traffic_add(traffic, "about", 5, 100);
    for (size_t i = 0, count = ketama_traffic_hottest(traffic, hot, 2); i < count; i++)
        printf("%.*s %lu %u %lu\n", (int)hot[i].len, hot[i].key, (unsigned long)hot[i].requests,
               hot[i].server, (unsigned long)ketama_traffic_load(traffic, hot[i].server));
    ketama_traffic_free(traffic);
}

int main(int argc, char **argv)
{
    const char *keys[] = {"a", "b", "user:1", "x{tag}y", ""};
    ketama_ring *first = ketama_ring_open(argv[1]);
    for (int file = 1; file < argc; file++) {
        ketama_watch *watch = ketama_watch_open(argv[file], 0);
        ketama_ring *ring = ketama_watch_ring(watch);
        const char *zone = ketama_ring_zone(ring, 0);
        printf("%lu %d %s\n", (unsigned long)ketama_watch_changes(watch), !ketama_watch_error(watch),
               zone ? zone : "-");
        for (int i = 0; i < 5; i++)
            place(ring, first, keys[i]);
        count_requests(ring);
        ketama_ring_free(ring);
        ketama_watch_free(watch);
    }
    ketama_ring_free(first);
    return 0;
}
