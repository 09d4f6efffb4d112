#ifndef PHP_KETAMA_ATTACH_H
#define PHP_KETAMA_ATTACH_H

#include "libmemcached.h"

/* Returns why a ring will not do, or NULL. */
typedef const char *php_ketama_objection(const ketama_ring *ring, const char *path);

/* Returns the ring that the client now follows, or NULL and a reason that lasts until the library
 * is next called. `objection` may be NULL. */
const ketama_ring *php_ketama_attach(memcached_st *client, const char *filename, php_ketama_objection *objection,
                                     const char **reason);

/* As a destructor of the table of followed files. */
void php_ketama_free_followed(zval *entry);

/* `type` is the module's, as MINIT gets it. */
void php_ketama_start_attaching(int type);
void php_ketama_stop_attaching(void);

#endif
