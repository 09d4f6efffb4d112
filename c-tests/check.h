/* What the C tests share. Each runs in an empty directory of its own. */

#ifndef CHECK_H
#define CHECK_H

#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include <ketama.h>

#define CHECK(condition) \
    ((condition) ? (void)0 \
                 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), _exit(1)))

#define CHECK_ERROR(part) \
    (strstr(ketama_error(), part) ? (void)0 \
                                  : (fprintf(stderr, "got: %s\n", ketama_error()), CHECK(!part)))

/* The original's answers for this list: "test" goes to point 3454255383 of the first server. */
#define TWO_SERVERS "127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n"
#define TEST_POINT 3454255383u

static inline void write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");
    CHECK(file && fputs(text, file) >= 0 && fclose(file) == 0);
}

/* `count` equal servers, whose addresses differ for each `generation`. */
static inline void write_pool(const char *path, int count, int generation)
{
    FILE *file = fopen(path, "w");
    CHECK(file);
    for (int i = 0; i < count; i++)
        fprintf(file, "%05d.%d:11211\t100\n", generation, i);
    CHECK(fclose(file) == 0);
}

static inline int generation_of(ketama_continuum ring)
{
    return atoi(ketama_get_server("key", ring)->ip);
}

static inline ketama_continuum roll(char *path)
{
    ketama_continuum ring;
    if (!ketama_roll(&ring, path))
        fprintf(stderr, "%s\n", ketama_error()), _exit(1);
    return ring;
}

/* A field of /proc/self/status, in KiB. */
static inline long memory_kib(const char *field)
{
    char line[256];
    long kib = -1;
    FILE *file = fopen("/proc/self/status", "r");
    CHECK(file);
    while (fgets(line, sizeof line, file))
        if (strncmp(line, field, strlen(field)) == 0)
            kib = atol(line + strlen(field));
    fclose(file);
    CHECK(kib > 0);
    return kib;
}

/* The child's exit code, or -1 if a signal ended it. */
static inline int wait_for(pid_t child)
{
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

#endif
