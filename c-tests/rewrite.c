/* A file rewritten in place, with the same size and within one timestamp tick, is always seen. */

#include "check.h"

int main(void)
{
    for (int generation = 0; generation < 500; generation++) {
        write_pool("pool", 4, generation);
        ketama_continuum ring = roll("pool");
        CHECK(generation_of(ring) == generation);
        ketama_smoke(ring);
    }
    return 0;
}
