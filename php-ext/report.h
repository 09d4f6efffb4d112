#ifndef PHP_KETAMA_REPORT_H
#define PHP_KETAMA_REPORT_H

#include "common.h"

extern zend_class_entry *php_ketama_exception_ce;

/* Once in a process for each list. */
void php_ketama_log_warnings(const ketama_ring *ring);

/* Records the reason for ketama_error(), and throws it unless it is empty. */
void php_ketama_set_error(const char *reason);

#endif
