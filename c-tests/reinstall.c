/* Runs its argument, a command that installs over the mapped library, and carries on. */

#include "check.h"

int main(int argc, char **argv)
{
    write_file("pool", TWO_SERVERS);
    ketama_continuum ring = roll("pool");
    CHECK(argc == 2 && system(argv[1]) == 0);
    CHECK(ketama_get_server("test", ring)->point == TEST_POINT);
    write_pool("pool", 3, 7);
    CHECK(generation_of(roll("pool")) == 7);
    return 0;
}
