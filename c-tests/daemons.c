/* What daemons do to the original and get away with. */

#include "check.h"

#include <fcntl.h>
#include <ketama_ring.h>
#include <sys/stat.h>

static void smokes_what_a_failed_roll_left(void)
{
    ketama_continuum never_set = (ketama_continuum)0xdead0008;
    write_file("bad", "a:1\tmany\n");
    CHECK(!ketama_roll(&never_set, "bad"));
    ketama_smoke(never_set);
}

static void reuses_descriptor_2(void)
{
    struct stat status;
    write_file("misread", "a:1 600\nb:1 300");
    close(STDERR_FILENO);
    CHECK(open("data", O_WRONLY | O_CREAT, 0600) == STDERR_FILENO);
    ketama_smoke(roll("misread"));
    ketama_warn("as ketama_memcached.h logs");
    CHECK(stat("data", &status) == 0 && status.st_size == 0);
}

static void drops_its_privileges(void)
{
    write_file("private", TWO_SERVERS);
    int file = open("private", O_WRONLY | O_APPEND);
    ketama_smoke(roll("private"));
    CHECK(chmod(".", 0711) == 0 && chmod("private", 0) == 0);
    CHECK(getuid() != 0 || setuid(65534) == 0);
    CHECK(open("private", O_RDONLY) < 0);

    ketama_continuum ring = roll("private");
    CHECK(ketama_get_server("test", ring)->point == TEST_POINT);
    CHECK(write(file, "c:1 5\n", 6) == 6 && !ketama_roll(&ring, "private"));
    CHECK_ERROR("denied");
    ketama_smoke(ring);
}

int main(void)
{
    smokes_what_a_failed_roll_left();
    pid_t child = fork();
    if (child == 0) {
        reuses_descriptor_2();
        _exit(0);
    }
    CHECK(wait_for(child) == 0);
    drops_its_privileges();
    return 0;
}
