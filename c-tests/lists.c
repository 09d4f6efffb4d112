/* A list in memory is remembered, never mistaken for another, and not for ever. */

#include "check.h"

#include <ketama_ring.h>

/* Handles of one ring share its text. */
static int are_one(const ketama_ring *a, const ketama_ring *b)
{
    CHECK(a && b);
    return ketama_ring_address(a, 0) == ketama_ring_address(b, 0);
}

int main(void)
{
    char address[32] = "a:1";
    const char *addresses[] = {address, "b:1"};
    uint64_t weights[] = {40, 41};
    ketama_ring *first = ketama_ring_new(addresses, weights, 2, "stable");
    CHECK(are_one(first, ketama_ring_new(addresses, weights, 2, "stable hash=md5")));

    CHECK(!are_one(first, ketama_ring_new(addresses, weights, 2, "stable hash=xxh3")));
    CHECK(!are_one(first, ketama_ring_new(addresses, weights, 2, NULL)));
    CHECK(!are_one(first, ketama_ring_new(addresses, weights, 1, "stable")));
    CHECK(!are_one(first, ketama_ring_new(addresses, NULL, 2, "stable")));
    CHECK(!are_one(first, ketama_ring_new((const char *[]){"b:1", "a:1"}, weights, 2, "stable")));
    CHECK(!are_one(first, ketama_ring_new((const char *[]){"a:1b", ":1"}, weights, 2, "stable")));
    weights[1] += 1 << 8;
    CHECK(ketama_ring_weight(ketama_ring_new(addresses, weights, 2, "stable"), 1) == weights[1]);

    /* Unbounded, these would take 100 MiB; 64 of them, 6 MiB. */
    long before = memory_kib("VmRSS:");
    weights[1] = 2500;
    for (int round = 0; round < 1000; round++) {
        sprintf(address, "a:%d", round);
        ketama_ring *ring = ketama_ring_new(addresses, weights, 2, "stable");
        CHECK(ring && strcmp(ketama_ring_address(ring, 0), address) == 0);
        ketama_ring_free(ring);
    }
    CHECK(memory_kib("VmRSS:") - before < 4 * 1024);

    /* Lists that are asked for in turn come to be kept, though there are many. */
    enum { LISTS = 100 };
    ketama_ring *held[LISTS];
    weights[1] = 40;
    for (int round = 0; round < 4 * LISTS; round++) {
        sprintf(address, "c:%d", round % LISTS);
        ketama_ring *ring = ketama_ring_new(addresses, weights, 2, "stable");
        CHECK(round < 3 * LISTS || are_one(ring, held[round % LISTS]));
        held[round % LISTS] = ring;
    }
    return 0;
}
