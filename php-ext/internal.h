/* What the module and its class share. */

#ifndef PHP_KETAMA_INTERNAL_H
#define PHP_KETAMA_INTERNAL_H

#ifdef HAVE_CONFIG_H
#include "config.h"
#endif

#include <php.h>
#include <zend_exceptions.h>

#include <ketama_ring.h>

#include "php_ketama.h"

extern zend_class_entry *php_ketama_exception_ce;

/* Returns the ring, or throws and returns NULL. */
ketama_ring *php_ketama_open(const char *filename);

/* Records the reason for ketama_error(), and throws it unless it is empty. */
void php_ketama_set_error(const char *reason);

void php_ketama_init_ring_class(zend_class_entry *ce);

#endif
