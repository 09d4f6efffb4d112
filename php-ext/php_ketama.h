#ifndef PHP_KETAMA_H
#define PHP_KETAMA_H

#define PHP_KETAMA_VERSION "3.0.0"

extern zend_module_entry ketama_module_entry;
#define phpext_ketama_ptr &ketama_module_entry

#if defined(ZTS) && defined(COMPILE_DL_KETAMA)
ZEND_TSRMLS_CACHE_EXTERN()
#endif

#endif
