/* Prints the server for each key, through the original libketama's interface. */

#include <stdio.h>

#include <ketama.h>

int main(int argc, char **argv)
{
    ketama_continuum ring;
    int i;

    if (argc < 3) {
        fprintf(stderr, "usage: %s FILE KEY...\n", argv[0]);
        return 2;
    }
    if (!ketama_roll(&ring, argv[1])) {
        fprintf(stderr, "%s\n", ketama_error());
        return 1;
    }
    for (i = 2; i < argc; i++)
        printf("%s\t%s\n", argv[i], ketama_get_server(argv[i], ring)->ip);
    ketama_smoke(ring);
    return 0;
}
