/* Written against release 2.0.0, and compiled with its headers. Never edit it to suit a later one. */

#include <ketama.h>
#include <ketama_ring.h>
#include <stdio.h>

static void original_interface(char *path)
{
    ketama_continuum rolled;
    unsigned char digest[16];
    int status = ketama_roll(&rolled, path);
    printf("roll %d '%s' %d\n", status, ketama_error(), rolled->numpoints);
    mcs *found = ketama_get_server("user:1", rolled), *first = rolled->array;
    ketama_md5_digest("user:1", digest);
    printf("%s %u %d %u %u\n", found->ip, found->point, ketama_compare(first, found),
           ketama_hashi("user:1"), digest[15]);
    ketama_smoke(rolled);
    printf("missing %d\n", ketama_roll(&rolled, "missing"));
}

static void describe(const ketama_ring *ring)
{
    const char *keys[] = {"a", "b", "c", "d", "e{x}"};
    size_t lengths[] = {1, 1, 1, 1, 4};
    uint32_t servers[5];
    uint8_t down[16] = {1};
    ketama_point point;
    ketama_range range;
    double share;
    for (uint32_t i = 0; i < ketama_ring_count(ring); i++)
        printf("%s=%lu ", ketama_ring_address(ring, i), (unsigned long)ketama_ring_weight(ring, i));
    ketama_ring_lookup_many(ring, keys, lengths, 5, servers);
    for (int i = 0; i < 5; i++)
        printf("%u/%u/%u/%u/%u ", servers[i], ketama_ring_lookup(ring, keys[i], lengths[i]),
               ketama_ring_lookup_skipping(ring, keys[i], lengths[i], down),
               ketama_ring_position(ring, keys[i], lengths[i]),
               ketama_ring_lookup_point(ring, keys[i], lengths[i]).position);
    for (size_t i = 0, count = ketama_ring_replicas(ring, "a", 1, servers, 5); i < count; i++)
        printf("r%u ", servers[i]);
    printf("%zu ", ketama_ring_points(ring, &point, 1));
    printf("%zu ", ketama_ring_ranges(ring, &range, 1));
    printf("%zu ", ketama_ring_shares(ring, &share, 1));
    printf("%u %u %u %u %u %.9f %d %d\n", point.position, point.server, range.first, range.last,
           range.server, share, !ketama_ring_warning(ring, 0), !ketama_ring_first_report(ring));
}

static void change(ketama_ring *ring)
{
    ketama_ring *grown = ketama_ring_with_server(ring, "10.9.9.9:11211", 3);
    ketama_ring *shrunk = ketama_ring_without_server(grown, ketama_ring_address(ring, 0));
    ketama_diff diff;
    ketama_transfer transfer;
    describe(ring);
    describe(shrunk);
    printf("%d ", ketama_ring_diff(ring, grown, &diff));
    printf("%zu ", ketama_ring_transfers(ring, grown, &transfer, 1));
    printf("%.9f %.9f %.9f %.9f %d %u %u %u %u\n", diff.moved, diff.needless, diff.least_possible,
           diff.modulo, diff.exact, transfer.first, transfer.last, transfer.from, transfer.to);
    ketama_ring_free(shrunk);
    ketama_ring_free(grown);
    ketama_ring_free(ring);
}

int main(int argc, char **argv)
{
    const char *addresses[] = {"10.0.0.1:11211", "10.0.0.2:11212", "10.0.0.3:11211"};
    const char *dialects[] = {NULL, "stable", "libmemcached", "libmemcached-consistent", "dalli",
                              "twemproxy hash=murmur hash_tag={}", "spymemcached", "nginx", "haproxy"};
    uint64_t weights[] = {2, 1, 5};
    if (argc != 2)
        return 2;
    original_interface(argv[1]);
    change(ketama_ring_open(argv[1]));
    change(ketama_ring_parse("a:1 600\nb:1 300", 15));
    for (int i = 0; i < 9; i++) {
        change(ketama_ring_new(addresses, weights, 3, dialects[i]));
        change(ketama_ring_new(addresses, NULL, 3, dialects[i]));
    }
    printf("%c %d %d %u\n", *ketama_library_version(), ketama_jump_bucket(12345, 100),
           ketama_redis_slot("user:1", 6), KETAMA_NO_SERVER);
    return 0;
}
