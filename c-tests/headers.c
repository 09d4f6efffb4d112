/* Compiles as every C and C++ standard, doing what public callers of ketama.h do. */

#ifdef __cplusplus
extern "C" {
#endif
#include <ketama.h>
char *ketama_error(void);
int ketama_roll(ketama_continuum *, char *);
mcs *ketama_get_server(char *, ketama_continuum);
unsigned int ketama_hashi(char *);
void ketama_md5_digest(char *, unsigned char[16]);
#ifdef __cplusplus
}
#endif

static int ketama_init, ketama_free, ketama_add_server, ketama_get_server_count;

#include <ketama_ring.h>

int main(void)
{
    compfn unused = 0;
    int own_names = ketama_init + ketama_free + ketama_add_server + ketama_get_server_count;
    return own_names || unused || *ketama_error() ||
           ketama_ring_lookup(0, "", 0) != KETAMA_NO_SERVER;
}
