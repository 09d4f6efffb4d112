/* Threads roll, look up and smoke while the file is replaced and the process forks. */

#include "check.h"

#include <pthread.h>
#include <stdatomic.h>

enum { THREADS = 4, GENERATIONS = 400, SERVERS = 8 };

static atomic_int finished;

static void check_one_roll(void)
{
    ketama_continuum ring = roll("pool");
    int generation = generation_of(ring);
    CHECK(ring->numpoints == SERVERS * 160);
    CHECK(atoi(((mcs *)ring->array)[0].ip) == generation &&
          atoi(ketama_get_server("other", ring)->ip) == generation);
    ketama_smoke(ring);
}

static void *keep_rolling(void *unused)
{
    while (!finished)
        check_one_roll();
    return unused;
}

/* A megabyte of comment keeps the cache's lock held long enough for forks to catch it. */
static void replace_pool(int generation)
{
    write_pool("next", SERVERS, generation);
    FILE *file = fopen("next", "a");
    CHECK(file && fprintf(file, "#%*s\n", generation % 2 ? 1 << 20 : 1, "x") > 0 &&
          fclose(file) == 0);
    CHECK(rename("next", "pool") == 0);
}

int main(void)
{
    pthread_t threads[THREADS];
    replace_pool(0);
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_create(&threads[i], NULL, keep_rolling, NULL) == 0);
    for (int generation = 1; generation <= GENERATIONS; generation++) {
        replace_pool(generation);
        ketama_smoke(roll("pool"));
        usleep(2000);
        pid_t child = fork();
        if (child == 0) {
            alarm(30);
            ketama_continuum ring = roll("pool");
            CHECK(generation_of(ring) == generation && roll("pool")->array == ring->array);
            _exit(0);
        }
        CHECK(wait_for(child) == 0);
    }
    finished = 1;
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    return 0;
}
