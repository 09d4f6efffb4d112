/* A look-up allocates nothing and makes no system call. */

#include "check.h"

#include <ketama_ring.h>
#include <linux/filter.h>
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

/* A filter, since strict mode is refused inside a container that has one already. */
static void allow_only_exit(void)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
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
    const char *text = "#ketama dialect=stable\na zone=x\nb zone=x\nc zone=y\nd zone=z\n";
    ketama_ring *zoned = ketama_ring_parse(text, strlen(text));
    CHECK(allocations > 0);

    allocations = 0;
    allow_only_exit();
    for (size_t i = 0; i < 100; i++) {
        memset(key, 'k', 3 * i);
        keys[i] = key;
        lens[i] = 3 * i;
        CHECK(strcmp(ketama_get_server(key, rolled)->ip,
                     ketama_ring_address(ring, ketama_ring_lookup(ring, key, 3 * i))) == 0);
        CHECK(ketama_ring_replicas(ring, key, 3 * i, servers, 3) == 2);
        CHECK(ketama_ring_replicas(zoned, key, 3 * i, servers, 3) == 3);
        CHECK(ketama_ring_lookup_bounded(zoned, key, 3 * i, (uint32_t[]){9, 0, 9, 9}, 27, 100) == 1);
    }
    ketama_ring_lookup_many(ring, keys, lens, 100, servers);
    return syscall(SYS_exit, allocations != 0);
}
