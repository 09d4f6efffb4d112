/* Prints the hash, point and address of the keys 0 to 999999. */

#include "check.h"

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    ketama_continuum ring = roll(argv[1]);
    for (int number = 0; number < 1000000; number++) {
        char key[16];
        sprintf(key, "%d", number);
        mcs *found = ketama_get_server(key, ring);
        printf("%u %u %s\n", ketama_hashi(key), found->point, found->ip);
    }
    ketama_smoke(ring);
    return 0;
}
