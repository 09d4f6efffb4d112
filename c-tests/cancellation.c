/* A thread that is cancelled while in the library ends after the call, and the process lives. */

#include "check.h"

#include <pthread.h>

static int finished_calls;

static void *cancelled_from_the_start(void *unused)
{
    ketama_continuum ring;
    pthread_cancel(pthread_self());
    if (ketama_roll(&ring, "pool")) {
        ketama_print_continuum(ring);
        ketama_smoke(ring);
        finished_calls = 1;
    }
    pthread_testcancel();
    return unused;
}

int main(void)
{
    pthread_t thread;
    void *result;
    write_file("pool", "a:1 600\nb:1 300");
    CHECK(pthread_create(&thread, NULL, cancelled_from_the_start, NULL) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED && finished_calls);
    return 0;
}
