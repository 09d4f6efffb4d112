/* A host that has reused descriptor 2 before it loads the library gets no warning in that file. */

#include "check.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/stat.h>

int main(void)
{
    struct stat status;
    ketama_continuum ring;
    write_file("misread", "a:1 600\nb:1 300");
    close(STDERR_FILENO);
    CHECK(open("data", O_WRONLY | O_CREAT, 0600) == STDERR_FILENO);
    void *library = dlopen("libketama.so.1", RTLD_NOW);
    CHECK(library);
    int (*late_roll)(ketama_continuum *, char *) = dlsym(library, "ketama_roll");
    CHECK(late_roll(&ring, "misread"));
    CHECK(stat("data", &status) == 0 && status.st_size == 0);
    return 0;
}
