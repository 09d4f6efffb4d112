/* ketama_memcached.h on a real client. Usage: program FILE OTHER_FILE, both of live servers. */

#include "check.h"

#include <ketama_memcached.h>
#include <libmemcached/util.h>
#include <pthread.h>

static int clones, cleanups;

static memcached_return_t count_clone(memcached_st *clone, const memcached_st *source)
{
    (void)clone, (void)source;
    __atomic_add_fetch(&clones, 1, __ATOMIC_RELAXED);
    return MEMCACHED_SUCCESS;
}

static memcached_return_t count_cleanup(const memcached_st *client)
{
    (void)client;
    __atomic_add_fetch(&cleanups, 1, __ATOMIC_RELAXED);
    return MEMCACHED_SUCCESS;
}

static void check_follows(memcached_st *client, const char *path)
{
    ketama_ring *ring = ketama_ring_open(path);
    char key[32];
    CHECK(memcached_server_count(client) == ketama_ring_count(ring));
    for (int i = 0; i < 200; i++) {
        size_t length = (size_t)sprintf(key, "key:%d", i);
        CHECK(memcached_generate_hash(client, key, length) == ketama_ring_lookup(ring, key, length));
    }
    ketama_ring_free(ring);
}

static void *store(void *pool)
{
    char key[32];
    for (int i = 0; i < 300; i++) {
        memcached_return_t result;
        struct timespec patience = {.tv_sec = 60};
        memcached_st *client = memcached_pool_fetch(pool, &patience, &result);
        size_t length = (size_t)sprintf(key, "key:%d", i);
        CHECK(client && memcached_set(client, key, length, key, length, 0, 0) == MEMCACHED_SUCCESS);
        memcached_pool_release(pool, client);
    }
    return NULL;
}

static void write_list(const char *path, const char *text)
{
    char next[4200];
    sprintf(next, "%s.next", path);
    FILE *file = fopen(next, "w");
    CHECK(file && fputs(text, file) >= 0 && fclose(file) == 0 && rename(next, path) == 0);
}

/* Nothing connects to these servers. */
static void check_follows_by_itself(const char *beside)
{
    char path[4096], first[17];
    const char *problem = NULL;
    snprintf(path, sizeof path, "%s.followed", beside);
    write_list(path, "127.0.0.1:1 1\n127.0.0.1:2 1\n");
    memcached_st *client = memcached_create(NULL);
    CHECK(ketama_memcached_attach(client, path) == MEMCACHED_SUCCESS);
    strcpy(first, ketama_memcached_status(client, NULL));

    write_list(path, "127.0.0.1:1 1\n127.0.0.1:2 9\n");
    for (int tries = 0; !strcmp(ketama_memcached_status(client, NULL), first); tries++)
        CHECK(tries < 6000 && usleep(10000) == 0);
    check_follows(client, path);

    write_list(path, "127.0.0.1:1 1\n127.0.0.1:3 1\n");
    for (int tries = 0; ketama_memcached_status(client, &problem) && !problem; tries++)
        CHECK(tries < 6000 && usleep(10000) == 0);
    CHECK(strstr(problem, "call ketama_memcached_attach again"));
    CHECK(ketama_memcached_attach(client, path) == MEMCACHED_SUCCESS);
    CHECK(ketama_memcached_status(client, &problem) && !problem);
    check_follows(client, path);
    memcached_free(client);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    check_follows_by_itself(argv[1]);
    memcached_st *client = memcached_create(NULL);
    memcached_callback_set(client, MEMCACHED_CALLBACK_CLONE_FUNCTION, (void *)count_clone);
    memcached_callback_set(client, MEMCACHED_CALLBACK_CLEANUP_FUNCTION, (void *)count_cleanup);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED, 1);
    memcached_server_add(client, "127.0.0.1", 1);

    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_SORT_HOSTS, 1);
    CHECK(ketama_memcached_attach(client, argv[1]) != MEMCACHED_SUCCESS && strstr(ketama_error(), "SORT_HOSTS"));
    CHECK(memcached_server_count(client) == 1);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_SORT_HOSTS, 0);
    CHECK(ketama_memcached_attach(NULL, argv[1]) != MEMCACHED_SUCCESS);
    CHECK(ketama_memcached_attach(client, NULL) != MEMCACHED_SUCCESS);

    const char *problem;
    ketama_ring *ring = ketama_ring_open(argv[1]);
    CHECK(!ketama_memcached_status(client, &problem) && !problem && !ketama_memcached_status(NULL, NULL));
    CHECK(ketama_memcached_attach(client, argv[1]) == MEMCACHED_SUCCESS);
    CHECK(ketama_memcached_status(client, &problem) && !problem);
    CHECK(ketama_memcached_attach(client, "missing") != MEMCACHED_SUCCESS && strstr(ketama_error(), "missing"));
    CHECK(!strcmp(ketama_memcached_status(client, &problem), ketama_ring_fingerprint(ring)) && strstr(problem, "missing"));
    CHECK(!strstr(kmc_find(client)->path, "missing"));
    ketama_ring_free(ring);
    check_follows(client, argv[1]);

    memcached_pool_st *pool = memcached_pool_create(client, 1, 3);
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        CHECK(pthread_create(&threads[i], NULL, store, pool) == 0);
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    memcached_pool_destroy(pool);

    /* A clone keeps its ring when its source takes another, and outlives it. */
    memcached_st *clone = memcached_clone(NULL, client);
    CHECK(ketama_memcached_attach(client, argv[2]) == MEMCACHED_SUCCESS);
    check_follows(client, argv[2]);
    memcached_free(client);
    check_follows(clone, argv[1]);

    /* Each of these is reported once on standard error. */
    memcached_behavior_t undoing[] = {MEMCACHED_BEHAVIOR_KETAMA, MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED,
                                      MEMCACHED_BEHAVIOR_HASH, MEMCACHED_BEHAVIOR_SORT_HOSTS};
    for (int i = 0; i < 4; i++) {
        memcached_st *undone = memcached_clone(NULL, clone);
        memcached_behavior_set(undone, undoing[i], 1);
        memcached_generate_hash(undone, "a", 1);
        memcached_behavior_set(undone, MEMCACHED_BEHAVIOR_SORT_HOSTS, 0);
        CHECK(ketama_memcached_attach(undone, argv[1]) == MEMCACHED_SUCCESS);
        check_follows(undone, argv[1]);
        memcached_free(undone);
    }
    memcached_free(clone);
    CHECK(clones >= 6 && cleanups == clones + 1);
    return 0;
}
