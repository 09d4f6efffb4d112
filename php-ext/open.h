#ifndef PHP_KETAMA_OPEN_H
#define PHP_KETAMA_OPEN_H

#include "common.h"

/* Returns the ring, or throws and returns NULL. */
ketama_ring *php_ketama_open(const char *filename);

#endif
