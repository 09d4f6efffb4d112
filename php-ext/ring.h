#ifndef PHP_KETAMA_RING_H
#define PHP_KETAMA_RING_H

#include "common.h"

void php_ketama_init_ring_class(zend_class_entry *ce);

#endif
