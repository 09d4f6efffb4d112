/* Rolls each file named, and prints its continuum or the error between lines of its own. */

#include "check.h"

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++) {
        ketama_continuum ring;
        printf("begin\n");
        if (ketama_roll(&ring, argv[i])) {
            CHECK(*ketama_error() == '\0');
            ketama_print_continuum(ring);
            ketama_smoke(ring);
        } else {
            printf("error: %s\n", ketama_error());
        }
        printf("end\n");
    }
    return 0;
}
