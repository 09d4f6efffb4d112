/* What is not a usable list gets a clear error, without hanging and in bounded memory. */

#include "check.h"

#include <fcntl.h>
#include <sys/stat.h>

static void refused(char *path, const char *cause)
{
    ketama_continuum ring = NULL;
    CHECK(ketama_roll(&ring, path) == 0 && ring == NULL);
    CHECK_ERROR(cause);
    CHECK(strlen(ketama_error()) <= 254);
    for (const char *at = ketama_error(); *at; at++)
        CHECK(*at >= ' ' && *at <= '~');
}

static void refused_text(const char *text, const char *cause)
{
    write_file("list", text);
    refused("list", cause);
}

static void unreadable(void)
{
    write_file("secret", TWO_SERVERS);
    CHECK(chmod("secret", 0) == 0);
    pid_t child = fork();
    if (child == 0) {
        /* Root can read anything. */
        CHECK(geteuid() != 0 || setuid(65534) == 0);
        refused("secret", "Permission denied");
        _exit(0);
    }
    CHECK(wait_for(child) == 0);
}

static void long_paths(void)
{
    char path[301] = "";
    memset(path, 'x', 300);
    refused(path, "too long");
    path[150] = '\0';
    CHECK(mkdir(path, 0700) == 0);
    path[150] = '/';
    path[299] = 'z';
    write_file(path, "a:1 lots\n");
    refused(path, "is not a number");
    CHECK_ERROR("line 1 in ...");
    CHECK_ERROR("xxz)");
    write_file(path, TWO_SERVERS);
    ketama_smoke(roll(path));
}

static void text_that_is_not_ascii(void)
{
    char line[200] = "a:1 ";
    refused("caf\xc3\xa9", "caf\\xc3\\xa9");
    for (int i = 0; i < 30; i++)
        strcat(line, "\xc3\xa9");
    write_file("\xc3\xa9t\xc3\xa9", line);
    refused("\xc3\xa9t\xc3\xa9", "weight \"\\xc3\\xa9");
    CHECK_ERROR("(line 1 in ");
}

static void pipes(void)
{
    int ends[2];
    char path[32];
    CHECK(mkfifo("fifo", 0600) == 0);
    refused("fifo", "a pipe that nobody writes to");

    CHECK(pipe(ends) == 0);
    sprintf(path, "/dev/fd/%d", ends[0]);
    refused(path, "did not finish");
    CHECK(write(ends[1], TWO_SERVERS, strlen(TWO_SERVERS)) > 0 && close(ends[1]) == 0);
    CHECK(ketama_get_server("test", roll(path))->point == TEST_POINT);
}

static void limits(void)
{
    char line[1100];
    write_file("huge", "");
    CHECK(truncate("huge", 1L << 30) == 0);
    refused("huge", "16 MiB");
    write_pool("crowd", 100001, 1);
    refused("crowd", "100000 servers");
    refused_text("#ketama dialect=stable\na:1 4194305\n", "16777216 points");
    refused_text("#ketama dialect=nginx\na:1 9223372036854775807\n", "16777216 points");
    sprintf(line, "%01025d 1\n", 0);
    refused_text(line, "1024 bytes");
}

int main(void)
{
    alarm(120);
    refused("missing", "No such file");
    refused("", "No such file");
    refused(".", "a directory");
    refused("/dev/zero", "a device");
    refused("/dev/null", "a device");
    unreadable();
    long_paths();
    text_that_is_not_ascii();
    pipes();
    limits();
    CHECK(memory_kib("VmHWM:") < 64 * 1024);
    return 0;
}
