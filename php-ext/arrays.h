#ifndef PHP_KETAMA_ARRAYS_H
#define PHP_KETAMA_ARRAYS_H

#include "common.h"

/* Returns the ring, or throws and returns NULL. */
ketama_ring *php_ketama_from_array(HashTable *servers, const char *dialect, HashTable *zones);

/* A string for a key or an address, which PHP's arrays may have made an integer. Throws and
 * returns NULL for anything else. */
zend_string *php_ketama_element_text(zval *element, uint32_t argument);

/* A flag for each server, or NULL if none is down or it threw. An unknown address is no error: its
 * server may have just left the list. */
uint8_t *php_ketama_down_flags(const ketama_ring *ring, HashTable *down, uint32_t argument);

#endif
