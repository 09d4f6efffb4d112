#ifndef PHP_KETAMA_OPEN_H
#define PHP_KETAMA_OPEN_H

#include "common.h"

extern const char php_ketama_outside_basedir[];

zend_string *php_ketama_absolute_path(const char *filename);

/* Returns the ring, or NULL and a reason that lasts until the library is next called. */
ketama_ring *php_ketama_try_open(const char *filename, const char **reason);

/* Returns the ring, or throws and returns NULL. */
ketama_ring *php_ketama_open(const char *filename);

#endif
