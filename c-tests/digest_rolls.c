/* Reads server files from standard input, each after a four-byte length, and prints a line for
 * each: "rolled" and a digest of the whole continuum, "refused" or "crashed". Each roll is in a
 * process of its own, since the original may crash or hang. */

#include "check.h"

#include <fcntl.h>
#include <stdint.h>
#include <sys/shm.h>

static void print_digest(void)
{
    ketama_continuum ring;
    uint64_t digest = 0;
    if (!ketama_roll(&ring, "pool")) {
        dprintf(STDOUT_FILENO, "refused\n");
        return;
    }
    for (mcs *point = ring->array; point < (mcs *)ring->array + ring->numpoints; point++) {
        digest = digest * 1099511628211u + point->point;
        for (size_t i = 0; i < strnlen(point->ip, sizeof point->ip); i++)
            digest = digest * 1099511628211u + (unsigned char)point->ip[i];
    }
    dprintf(STDOUT_FILENO, "rolled %d %llx\n", ring->numpoints, (unsigned long long)digest);
}

int main(void)
{
    static char text[1 << 20];
    uint32_t length;
    int file = open("pool", O_WRONLY | O_CREAT, 0600);
    key_t key = ftok("pool", 'R');
    /* The original's System V objects for our file are removed below; they must be nobody else's.
     */
    CHECK(file >= 0 && shmget(key, 0, 0) < 0 && semget(key, 0, 0) < 0);
    while (fread(&length, sizeof length, 1, stdin) == 1) {
        CHECK(length <= sizeof text && fread(text, 1, length, stdin) == length);
        CHECK(pwrite(file, text, length, 0) == (ssize_t)length && ftruncate(file, length) == 0);
        pid_t child = fork();
        if (child == 0) {
            alarm(20);
            print_digest();
            _exit(0);
        }
        if (wait_for(child) != 0)
            dprintf(STDOUT_FILENO, "crashed\n");
        shmctl(shmget(key, 0, 0), IPC_RMID, NULL);
        semctl(semget(key, 0, 0), 0, IPC_RMID);
    }
    return 0;
}
