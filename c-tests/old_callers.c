/* Leased files, error text and modtime, as old programs meet them. This passes on the original too. */

#include "check.h"

#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <utime.h>

static void waits_for_a_lease_to_break(void)
{
    int ready[2], signal_number;
    char byte;
    write_file("leased", TWO_SERVERS);
    CHECK(pipe(ready) == 0);
    pid_t holder = fork();
    if (holder == 0) {
        sigset_t notice;
        sigemptyset(&notice);
        sigaddset(&notice, SIGIO);
        sigprocmask(SIG_BLOCK, &notice, NULL);
        alarm(60);
        int file = open("leased", O_RDWR);
        CHECK(fcntl(file, F_SETLEASE, F_WRLCK) == 0 && write(ready[1], "", 1) == 1);
        CHECK(sigwait(&notice, &signal_number) == 0);
        usleep(200000);
        _exit(fcntl(file, F_SETLEASE, F_UNLCK));
    }
    CHECK(close(ready[1]) == 0 && read(ready[0], &byte, 1) == 1);
    ketama_continuum ring = roll("leased");
    CHECK(ketama_get_server("test", ring)->point == TEST_POINT && wait_for(holder) == 0);
    ketama_smoke(ring);
}

static void fails_in_ascii(char *path, const char *text)
{
    ketama_continuum ring = NULL;
    write_file(path, text);
    CHECK(!ketama_roll(&ring, path) && *ketama_error());
    for (const char *at = ketama_error(); *at; at++)
        CHECK(*at >= ' ' && *at <= '~');
    if (ring)
        ketama_smoke(ring);
}

static void modtime_reads_at_either_width(void)
{
    int64_t wide;
    write_file("dated", TWO_SERVERS);
    CHECK(utime("dated", &(struct utimbuf){1234567890, 1234567890}) == 0);
    ketama_continuum ring = roll("dated");
    CHECK(*(time_t *)ring->modtime == 1234567890);
    memcpy(&wide, ring->modtime, sizeof wide);
    CHECK(wide == 1234567890 || __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__);
    ketama_smoke(ring);
}

int main(void)
{
    /* The original shifts modtime by the time zone. */
    setenv("TZ", "UTC", 1);
    waits_for_a_lease_to_break();
    fails_in_ascii("pool", "a:1\t1\nb:1\tzw\xc3\xb6lf\n");
    modtime_reads_at_either_width();
    return 0;
}
