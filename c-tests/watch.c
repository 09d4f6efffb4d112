/* A watched file: changes, failures, the interval, threads and forks. */

#include "check.h"

#include <ketama_ring.h>
#include <pthread.h>
#include <stdatomic.h>

static ketama_watch *watch;
static atomic_int finished;

static void replace(int generation)
{
    write_pool("next", 3, generation);
    CHECK(rename("next", "pool") == 0);
}

static int generation(void)
{
    ketama_ring *ring = ketama_watch_ring(watch);
    int found = atoi(ketama_ring_address(ring, ketama_ring_lookup(ring, "key", 3)));
    ketama_ring_free(ring);
    return found;
}

static void keeps_the_last_good_ring(void)
{
    CHECK(!ketama_watch_open("pool", 0) && !ketama_watch_open(NULL, 0) && !ketama_watch_ring(NULL));
    replace(1);
    watch = ketama_watch_open("pool", 0);
    ketama_ring *first = ketama_watch_ring(watch);
    replace(1);
    CHECK(generation() == 1 && ketama_watch_changes(watch) == 0 && !ketama_watch_error(watch));
    write_file("pool", "a:1 many\n");
    CHECK(generation() == 1 && strstr(ketama_watch_error(watch), "line 1"));
    CHECK(unlink("pool") == 0 && generation() == 1 && strstr(ketama_watch_error(watch), "No such"));
    replace(1);
    CHECK(!ketama_watch_error(watch) && ketama_watch_changes(watch) == 0);

    char directory[4096];
    replace(2);
    CHECK(getcwd(directory, sizeof directory) && chdir("/") == 0);
    CHECK(generation() == 2 && ketama_watch_changes(watch) == 1 && chdir(directory) == 0);
    ketama_watch_free(watch);
    CHECK(atoi(ketama_ring_address(first, 0)) == 1);
    ketama_ring_free(first);
}

static void waits_for_its_interval(void)
{
    watch = ketama_watch_open("pool", 3600 * 1000);
    replace(3);
    CHECK(generation() == 2);
    ketama_watch_free(watch);
}

static void *never_goes_back(void *unused)
{
    for (int last = 0, now; !finished; last = now)
        CHECK((now = generation()) >= last);
    return unused;
}

static void under_threads_and_forks(int rounds)
{
    pthread_t threads[3];
    watch = ketama_watch_open("pool", 1);
    for (int i = 0; i < 3; i++)
        CHECK(pthread_create(&threads[i], NULL, never_goes_back, NULL) == 0);
    for (int round = 4; round < rounds; round++) {
        pid_t child = fork();
        if (child == 0) {
            alarm(60);
            replace(round);
            while (generation() != round)
                usleep(100);
            _exit(0);
        }
        CHECK(wait_for(child) == 0);
    }
    while (generation() != rounds - 1)
        usleep(100);
    finished = 1;
    for (int i = 0; i < 3; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    ketama_watch_free(watch);
}

int main(void)
{
    alarm(300);
    keeps_the_last_good_ring();
    waits_for_its_interval();
    under_threads_and_forks(200);
    return 0;
}
