#ifndef PHP_KETAMA_GUARDS_H
#define PHP_KETAMA_GUARDS_H

#include "libmemcached.h"

bool php_ketama_install_guards(zend_class_entry *memcached_class);

/* For an object that has just been attached. */
void php_ketama_guard(zend_object *object);

/* At the end of a request. */
void php_ketama_relieve_guards(void);

#endif
