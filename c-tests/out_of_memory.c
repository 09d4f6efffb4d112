/* Wherever memory runs out, the result is a failure and not an abort. */

#include "check.h"

#include <ketama_ring.h>
#include <malloc.h>
#include <sys/resource.h>

enum { SERVERS = 20000, SUCCEEDED = 10, FAILED = 11 };

static char long_names[SERVERS][1000];
static const char *addresses[SERVERS];
static ketama_ring *warned;

static int roll_pool(void)
{
    ketama_continuum ring;
    return ketama_roll(&ring, "pool") || (CHECK_ERROR("not enough memory"), 0);
}

static int make_from_arrays(void)
{
    return ketama_ring_new(addresses, NULL, SERVERS, "haproxy") ||
           (CHECK_ERROR("not enough memory"), 0);
}

static int add_a_server(void)
{
    return ketama_ring_with_server(warned, "new:1", 1) || (CHECK_ERROR("not enough memory"), 0);
}

static int examine(void)
{
    ketama_diff diff;
    int successes = ketama_ring_diff(warned, warned, &diff) + !!ketama_ring_warning(warned, 0);
    ketama_ring_transfers(warned, warned, NULL, 0);
    return successes + !!ketama_ring_shares(warned, NULL, 0) == 3;
}

/* Runs `action` with more and more room, until it succeeds. */
static void starve(int (*action)(void))
{
    int outcome = FAILED, failures = -1;
    for (long spare_kib = 64; outcome == FAILED; spare_kib += spare_kib / 8, failures++) {
        pid_t child = fork();
        if (child == 0) {
            rlim_t bytes = (rlim_t)(memory_kib("VmSize:") + spare_kib) * 1024;
            struct rlimit limit = {bytes, bytes};
            CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
            _exit(action() ? SUCCEEDED : FAILED);
        }
        outcome = wait_for(child);
    }
    CHECK(outcome == SUCCEEDED && failures > 0);
}

int main(void)
{
    /* Freed arrays must go back to the system, or they would be room that no limit counts. */
#ifdef M_MMAP_THRESHOLD
    mallopt(M_MMAP_THRESHOLD, 128 * 1024);
#endif
    write_pool("pool", SERVERS, 1);
    starve(roll_pool);

    FILE *file = fopen("warned", "w");
    CHECK(file && fputs("#ketama dialect=haproxy\n", file) >= 0);
    for (int i = 0; i < SERVERS; i++) {
        sprintf(long_names[i], "%0990d", i);
        addresses[i] = long_names[i];
        fprintf(file, "host%d:1 1\n", i / 2);
    }
    CHECK(fclose(file) == 0);
    starve(make_from_arrays);
    CHECK(warned = ketama_ring_open("warned"));
    starve(add_a_server);
    starve(examine);
    return 0;
}
