/* Layouts, NULL arguments, and the independence of handles. */

#include "check.h"

#include <pthread.h>
#include <stddef.h>
#include <utime.h>

static void layouts_are_the_originals(void)
{
    CHECK(sizeof(mcs) == 28 && offsetof(mcs, ip) == 4 && sizeof(((mcs *)0)->ip) == 22);
    CHECK(sizeof(serverinfo) == 24 + sizeof(long) && offsetof(serverinfo, memory) == 24);
    CHECK(sizeof(continuum) == 3 * sizeof(void *) &&
          offsetof(continuum, array) == 2 * sizeof(void *));
    CHECK(MC_SHMSIZE == 524288 && sizeof(union semun) == sizeof(void *));
}

static void hashes_are_md5(void)
{
    unsigned char digest[16];
    ketama_md5_digest("abc", digest);
    CHECK(memcmp(digest, "\x90\x01\x50\x98\x3c\xd2\x4f\xb0\xd6\x96\x3f\x7d\x28\xe1\x7f\x72", 16) ==
          0);
    CHECK(ketama_hashi("test") == 3446378249u);
}

static void handles_are_independent(void)
{
    struct utimbuf times = {1, 1234567890};
    CHECK(utime("pool", &times) == 0);
    ketama_continuum first = roll("pool"), second = roll("pool");
    CHECK(first != second && first->array == second->array);
    ketama_smoke(first);
    write_pool("pool", 3, 7);
    ketama_smoke(roll("pool"));

    mcs *points = second->array, *found = ketama_get_server("test", second);
    CHECK(second->numpoints == 320 && *(time_t *)second->modtime == 1234567890);
    CHECK(found >= points && found < points + 320);
    CHECK(found->point == TEST_POINT && strcmp(found->ip, "127.0.0.1:11211") == 0);
    for (int i = 1; i < 320; i++)
        CHECK(ketama_compare(&points[i - 1], &points[i]) == -1 &&
              ketama_compare(&points[i], &points[i - 1]) == 1);
    ketama_smoke(second);
}

static void null_is_harmless(void)
{
    ketama_continuum ring = roll("pool");
    unsigned char digest[16] = {42};
    mcs point = {0, ""};
    CHECK(ketama_roll(NULL, "pool") == 0);
    CHECK_ERROR("NULL");
    CHECK(ketama_roll(&ring, NULL) == 0);
    CHECK_ERROR("NULL");
    CHECK(!ketama_get_server(NULL, ring) && !ketama_get_server("key", NULL));
    CHECK(ketama_hashi(NULL) == 0);
    CHECK(ketama_compare(NULL, &point) == -1 && ketama_compare(&point, NULL) == 1 &&
          ketama_compare(NULL, NULL) == 0);
    ketama_md5_digest(NULL, digest);
    ketama_md5_digest("key", NULL);
    CHECK(digest[0] == 42);
    ketama_print_continuum(NULL);
    ketama_smoke(NULL);
    ketama_smoke(ring);
}

static void *error_is_empty(void *unused)
{
    CHECK(*ketama_error() == '\0');
    return unused;
}

static void failed_roll_keeps_the_handle(void)
{
    pthread_t other;
    ketama_continuum ring = roll("pool"), before = ring;
    write_file("bad%n", "a:1 1\nb:1 %s%n\n");
    CHECK(ketama_roll(&ring, "bad%n") == 0 && ring == before);
    CHECK_ERROR("line 2 in bad");
    CHECK(!strchr(ketama_error(), '%'));
    CHECK(generation_of(ring) == 7);
    CHECK(pthread_create(&other, NULL, error_is_empty, NULL) == 0 &&
          pthread_join(other, NULL) == 0);

    CHECK(ketama_roll(&ring, "pool") == 1 && ring != before && *ketama_error() == '\0');
    ketama_smoke(before);
    ketama_smoke(ring);
}

static void addresses_come_back_whole(void)
{
    for (int length = 21; length <= 24; length++) {
        char address[32], line[40];
        ketama_continuum ring;
        sprintf(address, "%.*s", length, "abcdefghijklmnopqrstuvwxyz");
        sprintf(line, "%s 1\n", address);
        write_file("long", line);
        CHECK(ketama_roll(&ring, "long") == (length < 24));
        if (length == 24) {
            CHECK_ERROR("ketama_ring.h");
            continue;
        }
        CHECK(strcmp((char *)ketama_get_server("key", ring) + offsetof(mcs, ip), address) == 0);
        ketama_smoke(ring);
    }
}

int main(void)
{
    write_file("pool", TWO_SERVERS);
    layouts_are_the_originals();
    hashes_are_md5();
    handles_are_independent();
    null_is_harmless();
    failed_roll_keeps_the_handle();
    addresses_come_back_whole();
    return 0;
}
