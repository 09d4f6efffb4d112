/* Finding php-memcached's libmemcached, and its clients. */

#include "libmemcached.h"

#include <dlfcn.h>
#include <unistd.h>
#include <zend_interfaces.h>

#define DEFINE(result, name, parameters) result(*name) parameters;
LIBMEMCACHED_FUNCTIONS(DEFINE)

char php_ketama_memcached_obstacle[256];

#define REFUSE(...) \
    do { \
        snprintf(php_ketama_memcached_obstacle, sizeof php_ketama_memcached_obstacle, __VA_ARGS__); \
        return; \
    } while (0)

void php_ketama_find_libmemcached(void)
{
    const zend_module_entry *module = zend_hash_str_find_ptr(&module_registry, ZEND_STRL("memcached"));
    if (!module)
        REFUSE("the memcached extension is not loaded");
    if (!module->version || strncmp(module->version, "3.", 2) != 0)
        REFUSE("php-memcached %.20s is not supported; 3.x is", module->version ? module->version : "?");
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

/* In every version that we know, it is the first member of the struct around the object. */
memcached_st *php_ketama_client_of(const zend_object *object)
{
    size_t offset = (size_t)object->handlers->offset;
    return offset < sizeof(void *) ? NULL : *(memcached_st *const *)((const char *)object - offset);
}

#define UNKNOWN_LAYOUT "this version of php-memcached keeps its client where the ketama extension does not look; upgrade that too"

/* Larger than a memcached_st. */
typedef struct {
    _Alignas(16) char bytes[2048];
} client_copy;

/* Through a pipe, where a bad address is an error and no crash. What cannot be read is zero. */
static bool copy_client(const void *client, client_copy *copy)
{
    enum { PIECE = 16 };
    int ends[2];
    memset(copy, 0, sizeof *copy);
    if (pipe(ends) != 0)
        return false;
    for (size_t at = 0; client && at < sizeof *copy; at += PIECE) {
        if (write(ends[1], (const char *)client + at, PIECE) != PIECE || read(ends[0], copy->bytes + at, PIECE) != PIECE)
            break;
    }
    close(ends[0]);
    close(ends[1]);
    return true;
}

/* An option that is set through PHP must show where libmemcached keeps it. */
const char *php_ketama_check_objects(zend_class_entry *memcached_class)
{
    if (KETAMA_G(knows_objects))
        return NULL;
    zval probe, option, value;
    client_copy copy;
    if (object_init_ex(&probe, memcached_class) != SUCCESS)
        return UNKNOWN_LAYOUT;
    ZVAL_LONG(&option, MEMCACHED_BEHAVIOR_CONNECT_TIMEOUT);
    ZVAL_LONG(&value, 0x6b657461);
    zend_call_method_with_0_params(Z_OBJ(probe), memcached_class, NULL, "__construct", NULL);
    zend_call_method_with_2_params(Z_OBJ(probe), memcached_class, NULL, "setoption", NULL, &option, &value);
    bool has_copy = copy_client(php_ketama_client_of(Z_OBJ(probe)), &copy);
    zval_ptr_dtor(&probe);
    KETAMA_G(knows_objects) = memcached_behavior_get((memcached_st *)&copy, MEMCACHED_BEHAVIOR_CONNECT_TIMEOUT) == (uint64_t)Z_LVAL(value);
    return KETAMA_G(knows_objects) ? NULL : has_copy ? UNKNOWN_LAYOUT : "too many open files";
}

/* The handler has just given its client one server, and no dead timeout. */
const char *php_ketama_check_session_data(const void *data)
{
    client_copy copy;
    if (KETAMA_G(knows_sessions))
        return NULL;
    if (!copy_client(data, &copy))
        return "too many open files";
    memcached_st *client = (memcached_st *)&copy;
    KETAMA_G(knows_sessions) = memcached_server_count(client) == 1 && memcached_behavior_get(client, MEMCACHED_BEHAVIOR_RETRY_TIMEOUT) != 0 &&
                               memcached_behavior_get(client, MEMCACHED_BEHAVIOR_DEAD_TIMEOUT) == 0;
    return KETAMA_G(knows_sessions) ? NULL : UNKNOWN_LAYOUT;
}
