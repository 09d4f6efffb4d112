#ifndef PHP_KETAMA_GUARDS_H
#define PHP_KETAMA_GUARDS_H

#include "libmemcached.h"

typedef void php_ketama_attacher(memcached_st *client, const char *path);

bool php_ketama_install_guards(zend_class_entry *memcached_class, php_ketama_attacher *attacher);

/* For an object that has just been attached. */
void php_ketama_guard(zend_object *object, zend_string *path);

/* Attaches an attached object again, at most once a second. Each of its operations starts with this. */
void php_ketama_follow_file(zend_object *object);

/* At the end of a request. */
void php_ketama_relieve_guards(void);

#endif
