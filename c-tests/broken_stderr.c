/* A warning written to a broken pipe does not kill the host. */

#include "check.h"

#include <signal.h>

int main(void)
{
    int ends[2];
    sigset_t blocked;
    signal(SIGPIPE, SIG_DFL);
    write_file("pool", "a:1 600\nb:1 300");
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], STDERR_FILENO) >= 0);
    ketama_smoke(roll("pool"));
    CHECK(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGPIPE));
    return 0;
}
