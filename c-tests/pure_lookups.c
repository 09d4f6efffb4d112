/* A look-up allocates nothing and makes no system call. */

#include "check.h"

#include <ketama_ring.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

void *__libc_malloc(size_t size);

static volatile int allocations;

void *malloc(size_t size)
{
    allocations++;
    return __libc_malloc(size);
}

int main(void)
{
    static char key[300];
    const char *keys[100];
    size_t lens[100];
    uint32_t servers[100];
    write_file("pool", TWO_SERVERS);
    allocations = 0;
    ketama_continuum rolled = roll("pool");
    ketama_ring *ring = ketama_ring_open("pool");
    CHECK(allocations > 0);

    allocations = 0;
    /* From here on, any system call but read, write and exit kills the process. */
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0);
    for (size_t i = 0; i < 100; i++) {
        memset(key, 'k', 3 * i);
        keys[i] = key;
        lens[i] = 3 * i;
        CHECK(strcmp(ketama_get_server(key, rolled)->ip,
                     ketama_ring_address(ring, ketama_ring_lookup(ring, key, 3 * i))) == 0);
    }
    ketama_ring_lookup_many(ring, keys, lens, 100, servers);
    return syscall(SYS_exit, allocations != 0);
}
