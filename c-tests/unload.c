/* dlopen and dlclose, while a thread that used the library lives on. */

#include "check.h"

#include <dlfcn.h>
#include <pthread.h>

static pthread_barrier_t barrier;

static void *use_then_outlive(void *library)
{
    __typeof__(ketama_roll) *roll_it = dlsym(library, "ketama_roll");
    __typeof__(ketama_get_server) *get_server = dlsym(library, "ketama_get_server");
    __typeof__(ketama_smoke) *smoke = dlsym(library, "ketama_smoke");
    ketama_continuum ring;
    CHECK(roll_it(&ring, "missing") == 0 && roll_it(&ring, "pool") == 1);
    CHECK(get_server("test", ring)->point == TEST_POINT);
    smoke(ring);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return NULL;
}

int main(void)
{
    CHECK(!dlopen("libketama.so.1", RTLD_NOW | RTLD_NOLOAD));
    write_file("pool", TWO_SERVERS);
    pthread_barrier_init(&barrier, NULL, 2);
    for (int round = 0; round < 50; round++) {
        pthread_t thread;
        void *library = dlopen("libketama.so.1", RTLD_NOW | RTLD_LOCAL);
        CHECK(library && pthread_create(&thread, NULL, use_then_outlive, library) == 0);
        pthread_barrier_wait(&barrier);
        CHECK(dlclose(library) == 0);
        pthread_barrier_wait(&barrier);
        CHECK(pthread_join(thread, NULL) == 0);
    }
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    CHECK(wait_for(child) == 0);
    return 0;
}
