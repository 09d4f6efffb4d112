/* What the functions and the class both stand on. */

#ifndef PHP_KETAMA_OPEN_H
#define PHP_KETAMA_OPEN_H

#ifdef HAVE_CONFIG_H
#include "config.h"
#endif

#include <php.h>
#include <zend_exceptions.h>

#include <ketama_ring.h>

#include "php_ketama.h"

ZEND_BEGIN_MODULE_GLOBALS(ketama)
    /* Not the library's own text, which would outlive the request and miss open_basedir. */
    char error[255];
ZEND_END_MODULE_GLOBALS(ketama)

ZEND_EXTERN_MODULE_GLOBALS(ketama)
#define KETAMA_G(member) ZEND_MODULE_GLOBALS_ACCESSOR(ketama, member)

extern zend_class_entry *php_ketama_exception_ce;

/* Returns the ring, or throws and returns NULL. */
ketama_ring *php_ketama_open(const char *filename);

/* Once in a process for each list. */
void php_ketama_log_warnings(const ketama_ring *ring);

/* Records the reason for ketama_error(), and throws it unless it is empty. */
void php_ketama_set_error(const char *reason);

#endif
