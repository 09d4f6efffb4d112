/* Memory stays flat however many rolls, contents and paths there are. */

#include "check.h"

static void same_file(int round)
{
    (void)round;
    ketama_smoke(roll("pool"));
}

static void new_content(int round)
{
    static int generation;
    (void)round;
    write_pool("pool", 8, generation++);
    ketama_smoke(roll("pool"));
}

static void new_path(int round, int servers)
{
    char path[32];
    sprintf(path, "pool-%d", round);
    write_pool(path, servers, round);
    ketama_smoke(roll(path));
    CHECK(unlink(path) == 0);
}

static void new_small_file(int round)
{
    new_path(round, 8);
}

static void new_large_file(int round)
{
    new_path(round, 1000);
}

static long growth_kib(void (*cycle)(int), int rounds)
{
    long before = memory_kib("VmRSS:");
    for (int round = 0; round < rounds; round++)
        cycle(round);
    return memory_kib("VmRSS:") - before;
}

/* A leak shows both times. An emulator may take a huge page for its own code, but only once. */
static int is_flat(void (*cycle)(int), int rounds)
{
    return growth_kib(cycle, rounds) < 512 || growth_kib(cycle, rounds) < 512;
}

int main(void)
{
    growth_kib(new_content, 10);
    CHECK(is_flat(same_file, 100000));
    CHECK(is_flat(new_content, 3000));
    /* Unbounded, these would take 150 MiB and 380 MiB. */
    CHECK(growth_kib(new_small_file, 3000) < 8 * 1024);
    CHECK(growth_kib(new_large_file, 64) < 110 * 1024);
    return 0;
}
