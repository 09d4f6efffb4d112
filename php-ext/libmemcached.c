/* Finding php-memcached's libmemcached. */

#include "libmemcached.h"

#include <dlfcn.h>

#define DEFINE(result, name, parameters) result(*name) parameters;
LIBMEMCACHED_FUNCTIONS(DEFINE)

char php_ketama_memcached_obstacle[256];

#define REFUSE(...) \
    do { \
        snprintf(php_ketama_memcached_obstacle, sizeof php_ketama_memcached_obstacle, __VA_ARGS__); \
        return; \
    } while (0)

/* We read a private struct, which is known from the source of these versions. */
static bool is_known(const char *version)
{
    return version && (!strcmp(version, "3.1.5") || !strcmp(version, "3.2.0") || !strcmp(version, "3.3.0"));
}

void php_ketama_find_libmemcached(void)
{
    const zend_module_entry *module = zend_hash_str_find_ptr(&module_registry, ZEND_STRL("memcached"));
    if (!module)
        REFUSE("the memcached extension is not loaded");
    if (!is_known(module->version))
        REFUSE("php-memcached %.20s is not supported; 3.1.5, 3.2.0 and 3.3.0 are", module->version ? module->version : "?");
    /* A module that is compiled into PHP has no handle. */
    void *handle = module->handle ? module->handle : RTLD_DEFAULT;
#define FIND(result, name, parameters) \
    if (!(*(void **)&name = dlsym(handle, #name))) \
        REFUSE("php-memcached's libmemcached has no " #name);
    LIBMEMCACHED_FUNCTIONS(FIND)
    if (strncmp(memcached_lib_version(), "1.", 2) != 0)
        REFUSE("libmemcached %.20s is not supported; 1.x is", memcached_lib_version());
    php_ketama_memcached_obstacle[0] = '\0';
}
