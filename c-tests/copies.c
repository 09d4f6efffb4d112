/* Only a continuum's public fields count. This passes on the original too. */

#include "check.h"

#include <sys/mman.h>
#include <time.h>

static const mcs *owner(char *key, const continuum *ring)
{
    const mcs *points = ring->array;
    for (int i = 0; i < ring->numpoints; i++)
        if (points[i].point >= ketama_hashi(key))
            return &points[i];
    return points;
}

static void check_lookups(continuum *ring)
{
    char key[16];
    for (int i = 0; i < 300; i++) {
        sprintf(key, "%d", i);
        CHECK(ketama_get_server(key, ring) == owner(key, ring));
    }
}

int main(void)
{
    static mcs own[] = {{1000000000u, "a:1"}, {2000000000u, "b:1"}, {2000000000u, "c:1"}};
    write_file("pool", TWO_SERVERS);
    ketama_continuum handle = roll("pool");

    /* At the end of a page, so that reading past the struct would fault. */
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(pages != MAP_FAILED && mprotect(pages + page, page, PROT_NONE) == 0);
    continuum *copy = (continuum *)(pages + page) - 1;
    *copy = *handle;
    CHECK(ketama_get_server("test", copy)->point == TEST_POINT);
    check_lookups(copy);
    copy->numpoints = 7;
    check_lookups(copy);
    *copy = (continuum){3, pages + page + 512, own};
    check_lookups(copy);

    /* A caller's time_t may lie just where a handle keeps its own. */
    struct { continuum ring; time_t times[16]; } holder = {{3, NULL, own}, {0}};
    for (int i = 0; i < 16; i++) {
        holder.ring.modtime = &holder.times[i];
        check_lookups(&holder.ring);
    }

    continuum saved = *handle;
    handle->numpoints = 3;
    handle->array = own;
    check_lookups(handle);
    ketama_print_continuum(handle);
    ketama_print_continuum(copy);
    ketama_print_continuum(&(continuum){0, NULL, NULL});
    *handle = saved;
    ketama_smoke(handle);
    return 0;
}
