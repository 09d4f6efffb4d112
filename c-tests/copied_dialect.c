/* A copy of a continuum follows its file's dialect, as the handle does. */

#include "check.h"

int main(void)
{
    ketama_continuum handles[3];
    const char *texts[] = {"#ketama dialect=dalli\n" TWO_SERVERS, TWO_SERVERS,
                           "#ketama dialect=haproxy\na:1\nb:1\n"};
    char key[16];
    for (int round = 0; round < 9; round++) {
        if (round >= 3)
            ketama_smoke(handles[round % 3]);
        write_file("pool", texts[round % 3]);
        handles[round % 3] = roll("pool");
        continuum copy = *handles[round % 3];
        for (int i = 0; i < 300; i++) {
            sprintf(key, "%d", i);
            CHECK(ketama_get_server(key, &copy) == ketama_get_server(key, handles[round % 3]));
        }
        /* The struct is not the library's to free. */
        ketama_smoke(&copy);
    }
    for (int i = 0; i < 3; i++)
        ketama_smoke(handles[i]);
    return 0;
}
