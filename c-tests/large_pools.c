/* Pools that crash the original, checked against a plain search of the array. */

#include "check.h"

static void check_pool(int servers)
{
    write_pool("pool", servers, 1);
    ketama_continuum ring = roll("pool"), again = roll("pool");
    mcs *points = ring->array;
    CHECK(again->array == points);
    CHECK(ring->numpoints == servers * 160 || ring->numpoints == servers * 156);
    for (int i = 1; i < ring->numpoints; i++)
        CHECK(points[i - 1].point <= points[i].point);
    for (int number = 0; number < 100; number++) {
        char key[16];
        sprintf(key, "key%d", number);
        unsigned hash = ketama_hashi(key);
        int first = 0;
        while (first < ring->numpoints && points[first].point < hash)
            first++;
        CHECK(ketama_get_server(key, ring) == &points[first % ring->numpoints]);
    }
    ketama_smoke(ring);
    ketama_smoke(again);
}

int main(void)
{
    check_pool(118);
    check_pool(1000);
    check_pool(10000);
    /* Too large for the cache to keep, but still shared between live handles. */
    check_pool(20000);
    return 0;
}
