/* Wherever memory runs out in a roll, the result is an error and not an abort. */

#include "check.h"

#include <sys/resource.h>

enum { ROLLED = 10, REFUSED = 11 };

static int roll_with_room(long spare_kib)
{
    pid_t child = fork();
    if (child == 0) {
        ketama_continuum ring;
        rlim_t bytes = (rlim_t)(memory_kib("VmSize:") + spare_kib) * 1024;
        struct rlimit limit = {bytes, bytes};
        CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
        if (ketama_roll(&ring, "pool"))
            _exit(ROLLED);
        CHECK_ERROR("not enough memory");
        _exit(REFUSED);
    }
    return wait_for(child);
}

int main(void)
{
    int outcome;
    long spare_kib = 64;
    write_pool("pool", 20000, 1);
    while ((outcome = roll_with_room(spare_kib)) == REFUSED)
        spare_kib += spare_kib / 8;
    CHECK(outcome == ROLLED && spare_kib > 64 * 1024);
    return 0;
}
