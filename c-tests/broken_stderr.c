/* A warning written to a broken pipe does not kill the host. The test gives it such a pipe. */

#include "check.h"

#include <signal.h>

int main(void)
{
    sigset_t blocked;
    signal(SIGPIPE, SIG_DFL);
    write_file("pool", "a:1 600\nb:1 300");
    ketama_smoke(roll("pool"));
    CHECK(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGPIPE));
    return 0;
}
